"""Programs whose values every release must give: those with fixed stages, and draws."""

import diffrax
import numpy as np
import programs
import programs_0_2_0 as second
import pytest
from test_stored import DRAWN, EXACT, recorded

import diffrax_skrock as sk


def assert_recorded(found, version, name, atol=EXACT):
    expected = recorded(f"{version}/values", name)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=atol)


@pytest.mark.parametrize("name", programs.SOLVERS)
@pytest.mark.by_default(name=["SKROCK"])
def test_the_published_methods(name):
    solver = programs.SOLVERS[name]
    y, state = programs.solve(solver)
    assert_recorded(y, "v0_1_0", name)
    assert state.stages == solver.stages and state.failure == sk.FAILURES.none
    assert state.num_drift_evals >= 4 * solver.stages and state.num_jvps >= 0
    assert state.damping >= 0 and state.spectral_radius >= 0


@pytest.mark.parametrize("name", second.FIXED)
@pytest.mark.by_default(name=["BalancedSKROCK"])
def test_the_balanced_method_and_slow_terms(name):
    solver, slow = second.FIXED[name]
    found = second.solve(solver, slow)[0]
    if not slow:
        atol = DRAWN if type(solver) is sk.BalancedSKROCK else EXACT
        return assert_recorded(found, "v0_2_0", name, atol)
    # How often a `SlowTerm` is evaluated may change, so these are held to the truth.
    euler = diffrax.Euler(), 0, 0.5, 2.0**-10, programs.Y0
    truth = diffrax.diffeqsolve(second.terms(slow), *euler).ys[0]
    earlier = recorded("v0_2_0/values", name)
    assert abs(found - truth).max() < abs(earlier - truth).max() + 0.02


def test_brownian_draws():
    assert_recorded(programs.draws(), "v0_1_0", "draws")


def test_score_and_preconditioner():
    assert_recorded(second.sample().samples, "v0_2_0", "score", DRAWN)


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
    assert_recorded(programs.sample(**options).samples["b"], "v0_1_0", name)
