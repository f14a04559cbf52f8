"""The names, arguments and defaults of every release are still there."""

import inspect

import diffrax
import jax
import jax.random as jr
import pytest

import diffrax_skrock as sk

# What each release added: the arguments that may go by position, and after the star
# those that may not.
ARGUMENTS = {
    "0.1.0": {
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
    },
    "0.2.0": {
        "BalancedSKROCK": "stages",
        "SlowTerm": "vector_field",
        "Score": "fn",
        "moreau_yosida": "prox smoothing",
        "sample": "logdensity y0 key * dt num_samples preconditioner",
    },
    "0.3.0": {
        "BalancedSKROCK": "stages * taper",
        "calibrate": "terms t0 t1 dt0 y0 observe * key args rtol atol saveat solvers "
        "max_evals batch_size progress",
    },
    "0.4.0": {
        "StageController": "spectral_radius max_stages * rtol atol domain max_pieces "
        "statistics shared",
        "calibrate": "terms t0 t1 dt0 y0 observe * key spreads",
    },
    "0.5.0": {"StageController": "spectral_radius max_stages * safeguards"},
}
FAILURES = (
    "none too_stiff too_few_stages bound_too_small invalid_bound oscillatory abrupt "
    "improbable nonfinite too_many_pieces left_domain stiff_slow_term"
).split()


@pytest.mark.parametrize(
    "version, name", [(v, name) for v, added in ARGUMENTS.items() for name in added]
)
def test_arguments_by_position_and_by_keyword(version, name):
    assert name in sk.__all__
    fn = getattr(sk, name)
    signature = inspect.signature(fn.__init__ if inspect.isclass(fn) else fn)
    instance = [None] * inspect.isclass(fn)
    first, _, rest = (part.split() for part in ARGUMENTS[version][name].partition("*"))
    same = lambda names: {name: name for name in names}
    by_position = signature.bind(*instance, *first, **same(rest))
    by_keyword = signature.bind(*instance, **same(first + rest))
    assert by_position.arguments == by_keyword.arguments


def test_attributes_and_defaults():
    assert "FAILURES" in sk.__all__ and set(sk.__all__) <= set(vars(sk))
    dampings = {sk.SKROCK: 0.05, sk.PSKROCK: 0.05, sk.SKROCKMilstein: 1, sk.SROCK: None}
    for cls, damping in dampings.items():
        assert cls().damping == cls(damping).damping == damping
        assert (cls(2, 5).damping, cls(2, 5).stages) == (2, 5)
    for cls in (*dampings, sk.SROCK2, sk.StratonovichSROCK, sk.BalancedSKROCK):
        calculus = "Stratonovich" if cls is sk.StratonovichSROCK else "Ito"
        assert isinstance(cls(), getattr(diffrax, f"Abstract{calculus}Solver"))
        assert cls().stages == sk.StageController(sk.PowerIteration(20, 1.1), 10_000)
    assert sk.BalancedSKROCK(7).stages == 7 and sk.BalancedSKROCK().taper == 2.0
    assert sk.SKROCK(None).damping == 0.05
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
    stored = jax.tree.leaves([getattr(sk.FAILURES, name) for name in FAILURES])
    assert stored == list(range(len(FAILURES)))
