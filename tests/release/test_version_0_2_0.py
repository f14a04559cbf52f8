"""What was written against version 0.2.0 runs, and gives what it gave."""

import json

import diffrax
import jax
import numpy as np
import programs
import programs_0_2_0 as written
import pytest
from test_version_0_1_0 import assert_binds, load

import diffrax_skrock as sk

VALUES = json.loads((written.RECORDED / "values.json").read_text())

# Beyond those of 0.1.0, and in its notation.
ARGUMENTS = {
    "BalancedSKROCK": "stages",
    "SlowTerm": "vector_field",
    "Score": "fn",
    "moreau_yosida": "prox smoothing",
    "sample": "logdensity y0 key * dt num_samples preconditioner",
}


def assert_recorded(found, name):
    # The balanced method's last kick is drawn in float32, whose last bit differs
    # between releases of XLA.
    drawn = "balanced" in name.lower() or name == "score"
    atol = np.finfo(np.float32).eps if drawn else 1e-12
    np.testing.assert_allclose(found, VALUES[name], rtol=1e-10, atol=atol)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_names_and_arguments(name):
    assert name in sk.__all__
    assert_binds(getattr(sk, name), ARGUMENTS[name])


def test_defaults():
    assert sk.BalancedSKROCK().stages == sk.StageController()
    assert sk.BalancedSKROCK(7).stages == 7 and sk.SKROCK(None).damping == 0.05


@pytest.mark.parametrize("name", written.FIXED)
@pytest.mark.by_default(name=["BalancedSKROCK"])
def test_values_with_fixed_stages(name):
    solver, slow = written.FIXED[name]
    found = written.solve(solver, slow)[0]
    if not slow:
        return assert_recorded(found, name)
    # How often a `SlowTerm` is evaluated may change, so these are held to the truth.
    euler = diffrax.Euler(), 0, 0.5, 2.0**-10, programs.Y0
    truth = diffrax.diffeqsolve(written.terms(slow), *euler).ys[0]
    assert abs(found - truth).max() < abs(np.array(VALUES[name]) - truth).max() + 0.02


def test_score_and_preconditioner():
    assert_recorded(written.sample().samples, "score")


def resume(name, solver, slow):
    like = solver.init(written.terms(slow), 0.0, 0.125, programs.Y0, None)
    state = load(written.RECORDED / f"solver_state_{name}.eqx", like)
    y, after = written.solve(
        solver, slow, 0.5, np.array(VALUES[f"{name} stopped"]), state
    )
    assert after.failure == sk.FAILURES.none
    assert after.num_drift_evals > state.num_drift_evals > 0
    assert (after.num_slow_evals > state.num_slow_evals > 0) == slow
    return y


@pytest.mark.parametrize("name", written.STORED)
def test_stored_solver_state_goes_on(name):
    # A controller may now choose other stages, which the fast variable feels most.
    found = resume(name, *written.STORED[name])
    np.testing.assert_allclose(found, VALUES[f"{name} resumed"], atol=0.03)


def test_stored_balanced_state_goes_on_as_before_with_no_taper():
    assert_recorded(
        resume("balanced", sk.BalancedSKROCK(taper=None), False), "balanced resumed"
    )


@pytest.mark.parametrize("name", written.KERNELS)
@pytest.mark.by_default(name=["balanced", "polynomial"])
def test_stored_chain_goes_on(name):
    options = written.KERNELS[name]
    like = jax.eval_shape(lambda: programs.sample(**options).state)
    chain = programs.sample(
        load(written.RECORDED / f"chain_state_{name}.eqx", like), **options
    )
    assert_recorded(chain.samples["b"], f"{name} continued")
    assert chain.state.num_steps == 6 and chain.state.balanced == (name == "balanced")
