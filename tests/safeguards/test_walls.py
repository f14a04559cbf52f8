""" "walls": stiffness that the path meets inside a step is planned for."""

import diffrax
import equinox as eqx
import gallery
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
from families import hazards
from families.hazards import DAMPING, Model, N, ensemble, over, powers
from support import (
    FINAL,
    SOLVERS,
    guarded,
    skrock_by_default,
    without,
)

import diffrax_skrock as sk

# `PSKROCK` takes a second difference of the drift across a wall, and has a bias there.
AT_WALLS = [sk.SKROCK, sk.BalancedSKROCK, sk.SKROCKMilstein]
NOISE_LAST = [sk.SROCK, sk.SROCK2, sk.StratonovichSROCK]


def above_a_floor(stiffness):
    """Draws from exp(−2x − k min(x, 0)²), and its mean."""
    x = np.linspace(-1, 12, 1_000_001)
    weights = np.exp(-2 * x - stiffness * np.minimum(x, 0) ** 2)
    weights /= weights.sum()
    return np.interp((np.arange(N) + 0.5) / N, weights.cumsum(), x), x @ weights


def test_it_is_enough_alone_and_without_it_a_floor_throws_particles():
    heights, truth = above_a_floor(1e4)
    y0, model = np.stack([heights, np.zeros(N)], 1), Model(hazards.WALL, 1e4, 1)
    right, wrong = (
        ensemble(solver, model, y0)[0][:, 0]
        for solver in (guarded(sk.SKROCK, "walls"), without("walls"))
    )
    assert len(right) == N and len(wrong) > 0.99 * N
    assert right.mean() == pytest.approx(truth, rel=0.1)
    assert wrong.mean() > 1.3 * truth


@pytest.mark.extended
def test_soft_spheres_are_not_measured_deeper_than_they_meet():
    first, second = np.triu_indices(5, 1)
    energy = lambda x: (
        (((x[first] - x[second]) ** 2).sum(1) ** -6).sum() + 2 * (x**2).sum()
    )
    angles = 2 * np.pi * np.arange(5) / 5
    ring = np.stack([np.cos(angles), np.sin(angles)], 1)

    def solve(key):
        noise = lambda t, x, args: lx.DiagonalLinearOperator(jnp.full_like(x, 2**0.5))
        path = sk.GridBrownianPath(0, 2, 0.05, (5, 2), key)
        terms = sk.SDETerm(lambda t, x, args: -jax.grad(energy)(x), noise, path)
        solver = sk.BalancedSKROCK()
        sol = diffrax.diffeqsolve(terms, solver, 0, 2, 0.05, ring, saveat=FINAL)
        return sol.solver_state.num_drift_evals, sol.ys

    costs, ys = jax.lax.map(solve, jr.split(jr.key(0), 60))
    assert np.max(np.array(costs)) < 10 * np.median(costs) and np.abs(ys).max() < 5


@over(AT_WALLS)
@hypothesis.given(stiffness=powers(2.5, 4.3), other=powers(0, 2.5))
@hypothesis.example(stiffness=1e4, other=300.0)
@hypothesis.example(stiffness=1e4, other=1.0)
@skrock_by_default
def test_a_particle_on_a_floor(cls, stiffness, other):
    # The manual states this limit, and the next test holds a case of it.
    hypothesis.assume(cls is not sk.SKROCKMilstein or stiffness > 30 * other)
    _assert_settles(cls, stiffness, other)


@pytest.mark.xfail(strict=True, reason="It gives 0.60 for 0.47, as in version 0.4.0.")
@pytest.mark.extended
def test_milstein_at_a_floor_that_is_little_stiffer_than_another_mode():
    _assert_settles(sk.SKROCKMilstein, 1000, 150)


@pytest.mark.extended
@pytest.mark.parametrize("cls", NOISE_LAST)
def test_noise_that_comes_last_resolves_a_floor_or_is_refused(cls):
    for stiffness in (300, 2000):
        heights, truth = above_a_floor(stiffness)
        # A wall is found when a path enters it, so none starts inside.
        y0 = np.stack([np.maximum(heights, 0.001), np.zeros(N)], 1)
        ys, _ = ensemble(cls(), Model(hazards.WALL, stiffness, 1), y0)
        assert len(ys) == N and ys[:, 0].mean() == pytest.approx(truth, rel=0.15)
    ys, sol = ensemble(cls(), Model(hazards.WALL, 1e6, 1), [0.2, 0], 100)
    # Those that succeed have hardly touched it, and none was thrown.
    assert len(ys) < 50 and ys[:, 0].max() < 4


def test_a_bounce_is_redone_where_nothing_else_is_stiff():
    # With no noise to speak of, the particle falls on to the floor within a step.
    model = Model(hazards.WALL, 1e5, 0, sigma=(1e-3, 0), steps=4)
    ys, _ = ensemble(sk.SKROCK(), model, [0.01, 0], 20)
    assert len(ys) == 20 and np.abs(ys[:, 0]).max() < 0.06


def _assert_settles(cls, stiffness, other):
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
@hypothesis.example(rate=1e3, start=0.5)
def test_a_pulse_of_stiffness_inside_a_step_is_covered(cls, rate, start):
    model = Model(hazards.PULSE, rate, start, dt=0.1, steps=6)
    ys, _ = ensemble(cls(), model, [1, 1], 200)
    assert len(ys) == 200
    # Without the pulse, the mean is 0.55 and the spread 0.59.
    assert np.abs(ys).max() < 3.5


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


def _cells(t, y, kind):
    # A porous medium, and a front of latent heat.
    y = jnp.where(kind == 0, y**5, jnp.minimum(y, 0) + 0.1 * jnp.maximum(y - 1, 0))
    return 64**2 * jnp.diff(jnp.pad(y, 1, mode="edge"), 2)


@eqx.filter_jit
def _cost_of_fronts(solver, kind, y0, additive, multiplicative):
    def solve(key):
        noise = lambda t, y, _: lx.DiagonalLinearOperator(additive + multiplicative * y)
        terms = sk.SDETerm(_cells, noise, sk.GridBrownianPath(0, 1, 0.002, (64,), key))
        sol = diffrax.diffeqsolve(terms, solver, 0, 0.08, 0.002, y0, kind, saveat=FINAL)
        return sol.solver_state.num_drift_evals + sol.solver_state.num_jvps

    return jax.lax.map(solve, jr.split(jr.key(0), 8)).max()


@pytest.mark.parametrize("front", [(0, 0, 1, 0, 0.5), (1, -0.5, 2.5, 0.1, 0)], ids=str)
@pytest.mark.extended
def test_a_front_in_a_noisy_field_is_not_taken_for_a_very_stiff_wall(front):
    kind, low, high, *noise = (np.array(x, float) for x in front)
    y0 = np.where(np.arange(64) < 19, high, low)
    # Euler's method takes over 3,000 steps on the first, and 650 on the second.
    assert _cost_of_fronts(sk.SROCK(), kind, y0, *noise) < (3000, 1300)[front[0]]


@pytest.mark.extended
def test_an_excitable_cell_spikes_as_often_as_it_should():
    # Redoing the pieces that end in a spike would lose a quarter of the slow spread.
    name = "fitzhugh_nagumo"
    solvers = {"default": sk.BalancedSKROCK(), "core": guarded(sk.BalancedSKROCK)}
    with jax.numpy_dtype_promotion("standard"):
        case = gallery.run_case(name, solvers, quick=False)
    assert case.is_right("default")
    # The core alone is wrong, but no path of it fails or overflows.
    assert not case.is_right("core") and not case.runs["core"].failed
    assert all(abs(error.value) < 1 for error in case.errors("core").values())


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.BalancedSKROCK])
@skrock_by_default
def test_noise_that_a_large_field_passes_on_is_not_taken_for_a_wall(cls):
    n, steps = 128, 100
    rows, columns = np.fft.fftfreq(n)[:, None], np.fft.rfftfreq(n)
    square = (np.sin(np.pi * rows) ** 2 + np.sin(np.pi * columns) ** 2) / 2
    # A band of wavelengths is stiff, so each entry is coupled to many others.
    rates = 0.05 + 30 * np.exp(-100 * (square - 0.3) ** 2)
    drift = lambda t, y, args: -jnp.fft.irfft2(rates.astype(complex) * jnp.fft.rfft2(y))
    noise = lambda t, y, args: lx.DiagonalLinearOperator(jnp.ones_like(y))
    terms = sk.SDETerm(
        drift, noise, sk.GridBrownianPath(0, steps, 1, (n, n), jr.key(0))
    )

    def evaluations(*names):
        solver, y0 = guarded(cls, *names), jnp.zeros((n, n))
        sol = diffrax.diffeqsolve(terms, solver, 0, steps, 1, y0, saveat=FINAL)
        return int(sol.solver_state.num_drift_evals)

    assert evaluations("walls") < 1.1 * evaluations()


@pytest.mark.extended
def test_a_pulse_is_covered_beside_a_stiff_leaf_with_far_more_noise():
    rate = lambda t: 0.1 + 80 * jnp.exp(-(((t - 2.4) / 0.1) ** 2))
    drift = lambda t, y, args: (-rate(t) * y[0], -20 * y[1])
    noise = lambda t, y, args: lx.DiagonalLinearOperator(
        (jnp.ones(()), jnp.full((), 1e2))
    )
    shape, y0 = (jax.ShapeDtypeStruct((), float),) * 2, (10.0, 0.0)

    def end(key):
        terms = sk.SDETerm(drift, noise, sk.GridBrownianPath(0, 4, 1, shape, key))
        return diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 4, 1, y0).ys[0][0]

    ends = jax.vmap(end)(jr.split(jr.key(0), 1024))
    # The pulse erases the start, and the spread then grows to about 1.1.
    assert abs(ends.mean()) < 4 * 1.1 / 32 + 0.1 and 0.9 < ends.std() < 1.3
