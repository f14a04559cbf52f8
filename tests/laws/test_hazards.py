"""The laws of stiffness anywhere, of no bias from control, and of the domain."""

import hazards
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.integrate
from hazards import Model, N, ensemble
from support import SOLVERS, skrock_by_default

import diffrax_skrock as sk

DAMPING = [sk.SKROCK, sk.PSKROCK, sk.BalancedSKROCK]
# The others are biased at a wall however many stages they take: three add their noise
# after the stages, and `PSKROCK` takes a second difference of the drift.
AT_WALLS = [sk.SKROCK, sk.BalancedSKROCK, sk.SKROCKMilstein]
few = hypothesis.settings(max_examples=2, phases=["explicit", "generate"])


def over(solvers):
    default = pytest.mark.by_default(cls=[sk.SKROCK, sk.BalancedSKROCK])
    return lambda test: default(few(pytest.mark.parametrize("cls", solvers)(test)))


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def assert_mean(samples, truth, bias=0.0):
    error = samples.std() / len(samples) ** 0.5
    assert abs(samples.mean() - truth) <= bias * abs(truth) + 4 * error


def above_a_floor(stiffness):
    """Draws from exp(−2x − k min(x, 0)²), and its mean."""
    x = np.linspace(-1, 12, 1_000_001)
    weights = np.exp(-2 * x - stiffness * np.minimum(x, 0) ** 2)
    weights /= weights.sum()
    return np.interp((np.arange(N) + 0.5) / N, weights.cumsum(), x), x @ weights


@over(AT_WALLS)
@hypothesis.given(stiffness=powers(2.5, 4.3), other=powers(0, 2.5))
@hypothesis.example(stiffness=1e4, other=300.0)
@hypothesis.example(stiffness=1e4, other=1.0)
@skrock_by_default
def test_a_particle_on_a_floor(cls, stiffness, other):
    heights, truth = above_a_floor(stiffness)
    y0 = np.stack([heights, np.zeros(N)], 1)
    ys, _ = ensemble(cls(), Model(hazards.WALL, stiffness, other), y0)
    assert len(ys) == N
    assert ys[:, 0].mean() == pytest.approx(truth, rel=0.1)


def test_a_very_stiff_floor_is_measured_at_the_first_bounce():
    sol = ensemble(sk.SKROCK(), Model(hazards.WALL, 1e6, 1), [0.2, 0], 100)[1]
    # A step takes one JVP, the first estimate 20, and a rejection about 10.
    assert np.mean(sol.solver_state.num_jvps) < 20 + 20 + 5 * 10


@over(AT_WALLS)
@hypothesis.given(stiffness=powers(2.5, 4))
@pytest.mark.extended
def test_two_particles_in_contact(cls, stiffness):
    gaps, truth = above_a_floor(stiffness)
    model = Model(hazards.CONTACT, stiffness, sigma=(1, 1), dt=0.025)
    ys, _ = ensemble(cls(), model, np.stack([gaps, np.zeros(N)], 1))
    assert len(ys) == N
    assert np.mean(ys[:, 0] - ys[:, 1]) == pytest.approx(truth, rel=0.1)


# `SROCK2` amplifies the noise of a stiff mode by h·ρ/2, even where it is stable.
@over([cls for cls in SOLVERS if cls is not sk.SROCK2])
@hypothesis.given(rate=powers(3, 4), start=st.floats(0.5, 0.539))
@hypothesis.example(rate=1e4, start=0.501)
def test_a_pulse_of_stiffness_inside_a_step_is_covered_or_refused(cls, rate, start):
    model = Model(hazards.PULSE, rate, start, dt=0.1, steps=6)
    ys, _ = ensemble(cls(), model, [1, 1], 200)
    # Without the pulse, the mean is 0.55 and the spread 0.59.
    assert np.abs(ys).max(initial=0) < 3.5


@pytest.mark.parametrize("steps, least, most", [(60, 1e4, 2.3e4), (80, 1, 1.2)])
def test_a_peak_of_stiffness_is_planned_for_and_then_forgotten(steps, least, most):
    model = Model(hazards.PULSE, 1e4, 0.48, steps=steps)
    radius = ensemble(sk.SKROCK(), model, [1, 1], 1)[1].solver_state.spectral_radius
    assert least < radius[0] < most


@over(DAMPING)
@hypothesis.given(rate=powers(2.7, 3.5))
def test_the_end_of_a_piece_that_blew_up_is_not_planned_for(cls, rate):
    # The Jacobian vanishes at the start, so the first try has far too few stages.
    model = Model(hazards.BISTABLE, rate, 0.6, (0.2 * rate**0.5, 0), steps=3)
    ys, sol = ensemble(cls(), model, [-1, 0], 200)
    assert len(ys) == 200
    # Twice the ρ at the furthest that six standard deviations of a step's noise reach.
    reach = 2 + 6 * model.sigma[0] * model.dt**0.5
    assert sol.solver_state.spectral_radius.max() < 2.2 * rate * reach**2


@over(DAMPING)
@hypothesis.given(rate=powers(4, 6))
def test_stiffness_that_starts_from_zero_in_a_state_of_zero(cls, rate):
    model = Model(hazards.RAMP, rate, sigma=(0, 0), steps=1)
    ys, _ = ensemble(cls(), model, [0, 0], 1)
    np.testing.assert_allclose(ys[0], np.cos(0.05), atol=0.02)


@over([cls for cls in SOLVERS if cls is not sk.StratonovichSROCK])
@hypothesis.given(rate=powers(2, 3.3), feller=st.floats(0.2, 3))
@hypothesis.example(rate=1e3, feller=2.8)
def test_a_linear_drift_keeps_its_mean_under_square_root_noise(cls, rate, feller):
    sigma = (2 * feller * rate * 0.04) ** 0.5
    model = Model(hazards.LINEAR, rate, 0.04, (sigma, 0), root=True, steps=10)
    ys, _ = ensemble(cls(), model, [0.04, 0.04])
    assert len(ys) == N
    assert_mean(ys[:, 0], 0.04, 0.02)


@pytest.mark.extended
def test_noise_that_vanishes_on_one_side_is_no_transient():
    model = Model(hazards.LINEAR, 1e3, 0.04, (15, 0), root=True)
    ends = [
        ensemble(sk.SKROCK(), model._replace(steps=n), [0.04, 0.04])[0]
        for n in range(10, 40, 5)
    ]
    assert_mean(np.concatenate(ends)[:, 0], 0.04)


@pytest.mark.parametrize(
    "solver", [sk.BalancedSKROCK(), sk.SKROCK(damping=20.0)], ids=["balanced", "damped"]
)
@pytest.mark.parametrize("dt", [0.05, 0.025])
@pytest.mark.by_default(dt=[0.05], solver=[sk.BalancedSKROCK()])
def test_the_manuals_remedies_for_a_jump_under_the_noise(solver, dt):
    steps = round(0.5 / dt) + 2
    model = Model(hazards.JUMP, 2000, 2, (4000**0.5,) * 2, dt=dt, steps=steps)
    assert_mean(ensemble(solver, model, [0, 0])[0][:, 0], 2, 0.01)


def spring_moment(a, sigma, dimension):
    """The mean of |y|², whose density is (1 − |y|²)^(a/σ²)."""
    integral = lambda n: scipy.integrate.quad(
        lambda r: r ** (dimension - 1 + n) * (1 - r**2) ** (a / sigma**2), 0, 1
    )[0]
    return integral(2) / integral(0)


@pytest.mark.parametrize("dimension", [1, 2])
@over(SOLVERS)
@hypothesis.given(a=st.floats(100, 400), tightness=st.floats(3, 8))
@hypothesis.example(a=200.0, tightness=3.125)
@pytest.mark.by_default(dimension=[1])
def test_a_spring_stays_in_its_domain(cls, dimension, a, tightness):
    sigma, kind = (a / tightness) ** 0.5, (hazards.SPRING, hazards.BALL)[dimension - 1]
    solver = cls(stages=sk.StageController(domain=hazards.in_disc))
    model = Model(kind, a, sigma=(sigma, sigma * (dimension - 1)), steps=4)
    squares = np.sum(ensemble(solver, model, [0, 0])[0] ** 2, axis=1)
    assert len(squares) > 0.99 * N and squares.max() < 1
    # The other solvers do not give a stiff mode its variance.
    if cls is sk.BalancedSKROCK:
        truth = spring_moment(a, sigma, dimension)
        assert squares.mean() == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("cls", DAMPING[::2])
def test_without_a_domain_the_slopes_show_most_jumps_over_a_pole(cls):
    ys, _ = ensemble(cls(), Model(hazards.SPRING, 200, sigma=(8, 0)), [0, 0], 200)
    assert np.sum(np.abs(ys[:, 0]) > 1) < 0.3 * 200


@pytest.mark.parametrize("y0", [[0, 0], [2, 0]], ids=["noise", "start"])
def test_a_path_that_truly_leaves_its_domain_fails(y0):
    solver = sk.SKROCK(stages=sk.StageController(domain=hazards.in_disc))
    ys, sol = ensemble(solver, Model(hazards.LINEAR, 1, sigma=(1, 0)), y0)
    lost = sol.solver_state.failure == sk.FAILURES.left_domain
    assert lost.sum() == N - len(ys) > N / 10 and np.all(np.abs(ys) < 1)


@pytest.mark.parametrize("cls", DAMPING[::2])
@pytest.mark.parametrize("mu, dt", [(50, 0.4), (20, 0.3)])
def test_a_complex_pair_that_passes_within_a_step_is_not_refused(cls, mu, dt):
    model = Model(hazards.FOLD, mu, sigma=(0, 0.3), dt=dt, steps=round(1.2 * mu / dt))
    ys, _ = ensemble(cls(), model, [2, 0], 200)
    assert len(ys) == 200 and np.abs(ys[:, 0]).max() < 2.5
