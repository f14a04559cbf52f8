"""What was written against version 0.1.0 runs, and gives what it gave."""

import inspect
import json

import diffrax
import equinox as eqx
import jax.random as jr
import numpy as np
import programs
import pytest

import diffrax_skrock as sk

VALUES = json.loads((programs.RECORDED / "values.json").read_text())

# The arguments that may go by position, then after the star those that may not.
ARGUMENTS = {
    "SKROCK": "damping stages",
    "SROCK": "damping stages",
    "PSKROCK": "damping stages",
    "SKROCKMilstein": "damping stages",
    "StratonovichSROCK": "stages",
    "SROCK2": "stages",
    "StageController": "spectral_radius max_stages",
    "PowerIteration": "max_iterations safety",
    "StableStepSize": "max_stages",
    "ReversibleAdjoint": "checkpoint_every",
    "SDETerm": "drift diffusion path",
    "GridBrownianPath": "t0 t1 dt shape key * increments",
    "Chain": "samples mean variance num_grad_evals num_hvps diverged failure state",
    "mean_square_gain": "solver p q",
    "stability_length": "solver",
    "sample": "logdensity y0 key * dt num_samples burn_in thin keep postprocessor "
    "damping stages increments progress_meter",
}
FAILURES = (
    "none too_stiff too_few_stages bound_too_small invalid_bound oscillatory abrupt "
    "improbable nonfinite"
).split()


def assert_recorded(found, name):
    np.testing.assert_allclose(found, VALUES[name], rtol=1e-10, atol=1e-12)


def load(path, like):
    with open(path, "rb") as file:
        found = eqx.tree_deserialise_leaves(file, like)
        assert not file.read()
    return found


def test_every_name_is_exported():
    assert {*ARGUMENTS, "FAILURES"} <= set(sk.__all__) <= set(vars(sk))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments_by_position_and_by_keyword(name):
    assert_binds(getattr(sk, name), ARGUMENTS[name])


def assert_binds(fn, arguments):
    signature = inspect.signature(fn.__init__ if inspect.isclass(fn) else fn)
    instance = [None] * inspect.isclass(fn)
    first, _, rest = (part.split() for part in arguments.partition("*"))
    same = lambda names: {name: name for name in names}
    by_position = signature.bind(*instance, *first, **same(rest))
    by_keyword = signature.bind(*instance, **same(first + rest))
    assert by_position.arguments == by_keyword.arguments


def test_attributes_and_defaults():
    dampings = {sk.SKROCK: 0.05, sk.PSKROCK: 0.05, sk.SKROCKMilstein: 1, sk.SROCK: None}
    for cls, damping in dampings.items():
        assert cls().damping == damping
        assert (cls(2, 5).damping, cls(2, 5).stages) == (2, 5)
    for cls in (*dampings, sk.SROCK2, sk.StratonovichSROCK):
        calculus = "Stratonovich" if cls is sk.StratonovichSROCK else "Ito"
        assert isinstance(cls(), getattr(diffrax, f"Abstract{calculus}Solver"))
        assert cls().stages == sk.StageController(sk.PowerIteration(20, 1.1), 10_000)
    controller = sk.StageController()
    assert controller.max_stages == 10_000
    assert controller.spectral_radius.max_iterations == 20
    assert controller.spectral_radius.safety == 1.1
    assert sk.StableStepSize().max_stages == 200
    assert sk.ReversibleAdjoint().checkpoint_every is None
    path = sk.GridBrownianPath(0, 1, 0.5, (3,), jr.key(0))
    assert (path.t0, path.t1, path.dt, path.increments) == (0, 1, 0.5, "gaussian")
    assert path.shape.shape == (3,) and path.key == jr.key(0)


def test_failures_keep_the_numbers_under_which_they_are_stored():
    stored = [eqx.tree_flatten_one_level(getattr(sk.FAILURES, n)) for n in FAILURES]
    assert [leaves[0] for leaves, _ in stored] == list(range(len(FAILURES)))


@pytest.mark.parametrize("name", programs.SOLVERS)
@pytest.mark.by_default(name=["SKROCK"])
def test_solver_values(name):
    solver = programs.SOLVERS[name]
    y, state = programs.solve(solver)
    assert_recorded(y, name)
    assert state.stages == solver.stages and state.failure == sk.FAILURES.none
    assert state.num_drift_evals >= 4 * solver.stages and state.num_jvps >= 0
    assert state.damping >= 0 and state.spectral_radius >= 0


def test_brownian_draws():
    assert_recorded(programs.draws(), "draws")


def test_stored_solver_state_resumes():
    solver = sk.PSKROCK(damping=2.0)
    state = load(programs.RECORDED / "solver_state.eqx", programs.fresh_state(solver))
    y, after = programs.solve(solver, 0.5, np.array(VALUES["stopped"]), state)
    assert_recorded(y, "resumed")
    assert after.num_drift_evals == 2 * state.num_drift_evals


def test_stored_chain_goes_on_with_its_own_kernel():
    state = load(programs.RECORDED / "chain_state.eqx", programs.sample().state)
    chain = programs.sample(state)
    assert_recorded(chain.samples["b"], "continued")
    assert_recorded(chain.mean["b"], "mean")
    assert chain.num_grad_evals > 0 and chain.num_hvps > 0 and not chain.diverged
    assert chain.failure == sk.FAILURES.none and chain.variance["b"].shape == (2,)
    assert chain.to_dict()["b"].shape == (1, 3, 2)


@pytest.mark.parametrize(
    "options, name",
    [
        (dict(postprocessor="polynomial"), "chain"),
        (dict(damping=2.0), "chain"),
        (dict(postprocessor="constant"), "constant"),
    ],
)
@pytest.mark.extended
def test_sampling_options_select_the_same_kernel(options, name):
    assert_recorded(programs.sample(**options).samples["b"], name)
