"""What any release stored opens whole, and goes on."""

import json
from functools import partial
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import numpy as np
import programs
import programs_0_2_0 as second
import programs_0_3_0 as third
import programs_0_4_0 as fourth
import pytest

import diffrax_skrock as sk

HERE = Path(__file__).parent
# The balanced method's last kick is drawn in float32, whose last bit differs between
# releases of XLA. A controller may now choose other stages.
EXACT, DRAWN, CONTROLLED = 1e-12, 1.2e-7, 0.03


def load(file, like):
    with open(HERE / f"{file}.eqx", "rb") as stream:
        found = eqx.tree_deserialise_leaves(stream, like)
        assert not stream.read()
    return found


def recorded(file, name):
    values = json.loads((HERE / file).with_name("values.json").read_text())
    return np.array(values[name])


def solver_state(file, solver, slow, atol):
    """With no `atol` the draws have changed, so it is held to fine Euler steps."""
    name = file.partition("solver_state_")[2]
    value = lambda key: recorded(file, f"{name} {key}".strip())
    terms, start = second.terms(slow), value("stopped")
    state = load(file, solver.init(terms, 0.0, 0.125, programs.Y0, None))
    y, after = second.solve(solver, slow, 0.5, start, state)
    assert after.failure == sk.FAILURES.none
    assert after.num_drift_evals > state.num_drift_evals > 0
    assert (after.num_slow_evals > state.num_slow_evals > 0) == slow
    if state.statistics is not None:
        assert value("pieces") == int(state.statistics.num_pieces)
        assert after.statistics.num_pieces >= state.statistics.num_pieces + 4
    if atol is None:
        euler = diffrax.diffeqsolve(terms, diffrax.Euler(), 0.5, 1.0, 2.0**-10, start)
        np.testing.assert_allclose(y, euler.ys[0], atol=0.05)
    else:
        np.testing.assert_allclose(y, value("resumed"), rtol=1e-10, atol=atol)


def chain_state(file, sample, atol):
    name = file.partition("chain_state_")[2]
    chain = sample(load(file, jax.eval_shape(lambda: sample().state)))
    expected = recorded(file, f"{name} continued".strip())
    np.testing.assert_allclose(chain.samples["b"], expected, rtol=1e-10, atol=atol)
    assert chain.state.num_steps == 6 and chain.num_grad_evals > 0
    assert chain.state.balanced == (atol == DRAWN) and not chain.diverged
    assert chain.to_dict()["b"].shape == (1, 3, 2) and chain.variance["b"].shape == (2,)
    if file.startswith("v0_1_0"):
        np.testing.assert_allclose(chain.mean["b"], recorded(file, "mean"), rtol=1e-10)


def model(file, name, options):
    (controlled, fixed), steps, weights = load(file, third.model(name, **options))
    assert controlled.stages.spectral_radius.safety == 1.25 and fixed.stages == 9
    assert steps.max_stages == 200 and np.all(weights == 7)


def model_with_tolerances(file):
    *solvers, weights = load(file, fourth.model())
    assert np.all(weights == 7)
    for solver in solvers:
        assert solver.stages.rtol == 0.125 and np.all(solver.stages.atol == 0.25)


def cases():
    """Each is a file, how to check it, and whether the README's tests do."""
    case = lambda file, check, *arguments, quick=True: pytest.param(
        file, check, arguments, id=file, marks=() if quick else pytest.mark.extended
    )
    state = lambda version, name, *arguments, **options: case(
        f"v0_{version}_0/solver_state_{name}", solver_state, *arguments, **options
    )
    yield case("v0_1_0/solver_state", solver_state, sk.PSKROCK(2.0), False, EXACT)
    for name, stored in second.STORED.items():
        yield state(2, name, *stored, CONTROLLED)
    yield state(2, "balanced", sk.BalancedSKROCK(taper=None), False, DRAWN)
    for name in third.STORED:
        atol = DRAWN if name == "fixed" else None
        yield state(3, name, *third.stored(name), atol, quick=name != "tapered_slow")
    for name in fourth.STORED:
        yield state(4, name, *fourth.stored(name), None, quick=name == "plain")
    core = sk.StageController(statistics=True, safeguards=())
    yield state(4, "plain", sk.SKROCK(stages=core), False, None)

    yield case("v0_1_0/chain_state", chain_state, programs.sample, EXACT)
    for name, options in second.KERNELS.items():
        file, atol = f"v0_2_0/chain_state_{name}", EXACT if options else DRAWN
        sample, quick = (
            partial(programs.sample, **options),
            name in ("balanced", "polynomial"),
        )
        yield case(file, chain_state, sample, atol, quick=quick)
    fixed = partial(programs.sample, stages=9)
    yield case("v0_3_0/chain_state", chain_state, fixed, DRAWN)
    yield case("v0_4_0/chain_state", chain_state, fourth.sample, DRAWN, quick=False)

    for name in third.NAMES:
        untapered = dict(taper=None) if name == "BalancedSKROCK" else {}
        yield case(f"v0_2_0/model_{name}", model, name, untapered)
        yield case(f"v0_3_0/model_{name}", model, name, {})
    yield case("v0_4_0/model", model_with_tolerances)


CASES = list(cases())


@pytest.mark.parametrize("file, check, arguments", CASES)
def test_it_opens_and_goes_on(file, check, arguments):
    check(file, *arguments)


def test_no_stored_file_is_left_out():
    stored = {f"{path.parent.name}/{path.stem}" for path in HERE.glob("*/*.eqx")}
    assert stored == {case.id for case in CASES}
