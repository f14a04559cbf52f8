"""With default options, a solve is stable or says why not."""

import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
import robustness
import scipy.integrate
import scipy.linalg
from support import (
    FINAL,
    FIRST_ORDER,
    STEPS,
    every_solver,
    laplacian,
    saved,
    skrock_by_default,
    succeeded,
)

import diffrax_skrock as sk


def _family(t, y, args):
    """A matrix that switches at a given time, a cubic and a constant."""
    before, after, when, cubic, constant = args
    return jnp.where(t < when, before, after) @ y - cubic * y**3 + constant


@eqx.filter_jit
def _solve_family(solver, y0, args, sigma, dt, seed):
    noise = lambda t, y, args: lx.DiagonalLinearOperator(jnp.full(4, sigma))
    terms = sk.SDETerm(
        _family, noise, sk.GridBrownianPath(0, 2, dt, (4,), jr.key(seed))
    )
    return diffrax.diffeqsolve(
        terms, solver, 0, 2, dt, y0, args, saveat=STEPS, max_steps=64, throw=False
    )


def inputs(
    before, after=None, when=9, cubic=0, constant=0, y0=1, sigma=0, dt=1 / 16, seed=0
):
    matrix = lambda a: np.array(np.diag(a) if np.ndim(a) == 1 else a, float)
    vector = lambda x: np.full(4, x, float)
    after = before if after is None else after
    args = (
        matrix(before),
        matrix(after),
        np.array(when, float),
        vector(cubic),
        vector(constant),
    )
    return vector(y0), args, np.array(sigma, float), np.array(dt), np.array(seed)


def solve(solver, *args, **kwargs):
    return _solve_family(solver, *inputs(*args, **kwargs))


def rotation(real, imag):
    return scipy.linalg.block_diag([[real, imag], [-imag, real]], -1, -1)


def assert_decays(sol):
    """For diagonal problems that start at 1, whose first mode has rate 1."""
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
    assert np.abs(saved(sol)).max() <= 1.5
    assert saved(sol)[-1, 0] == pytest.approx(np.exp(-2), abs=0.01)


def assert_fails(sol, cause):
    assert not succeeded(sol)
    assert sol.solver_state.failure == cause, sk.FAILURES[sol.solver_state.failure]


@every_solver
@skrock_by_default
@pytest.mark.parametrize("when", [1.0, 1.001, 1.03, 1.06])
def test_stiffness_that_jumps_between_or_within_steps(cls, when):
    for before in ([-1, -2, -40, -9], [-1, -1, -1, -1]):
        assert_decays(solve(cls(), before, np.multiply(before, [1, 1, 1e3, 1]), when))


@every_solver
@skrock_by_default
def test_dominant_mode_that_changes(cls):
    assert_decays(solve(cls(), [-1, -3e3, -1, -2], [-1, -1, -1, -4e4], 0.5))
    # The new one is tiny when it takes over.
    y0 = [1, 1, 1, 1e-12]
    assert_decays(solve(cls(), [-1, -3e3, -1, -2], [-1, -3e3, -1, -4e3], 0.5, y0=y0))


@every_solver
@skrock_by_default
def test_zero_state_drift_or_jacobian(cls):
    resting = solve(cls(), [-1, -1e4, -1, -1], y0=0)
    assert succeeded(resting) and not saved(resting).any()
    constant = solve(cls(), [0, 0, 0, 0], constant=3, y0=0)
    np.testing.assert_allclose(saved(constant)[-1], 6, rtol=1e-12)
    # The drift's Jacobian is zero at the start, and 3000 at the equilibrium.
    driven = solve(cls(), [0, 0, 0, 0], cubic=1e3, constant=1e3, y0=0)
    assert succeeded(driven)
    np.testing.assert_allclose(saved(driven)[-1], 1, atol=0.2)


@every_solver
@skrock_by_default
def test_growing_solution_is_no_failure(cls):
    sol = solve(cls(), [3, -1e4, 1, -1], dt=1 / 32)
    assert succeeded(sol)
    assert np.log(saved(sol)[-1, 0]) == pytest.approx(6, rel=0.05)
    spiral = solve(cls(), rotation(3, 2), dt=1 / 32)
    assert succeeded(spiral)
    assert np.log(np.hypot(*saved(spiral)[-1, :2]) / 2**0.5) == pytest.approx(
        6, rel=0.05
    )
    # By up to e²⁰⁰, whose cube is still finite.
    assert succeeded(solve(cls(), [100, -1, -1, -1]))


@pytest.mark.parametrize("cls", [*FIRST_ORDER, sk.SKROCKMilstein])
@skrock_by_default
def test_double_well_from_zero_is_stiff_only_after_the_kick(cls):
    for seed in range(20):
        sol = solve(cls(), [1, 1, 1, 1], cubic=1, y0=0, sigma=4, dt=0.5, seed=seed)
        assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
        # Five standard deviations of one step's noise.
        assert np.abs(saved(sol)).max() < 15


def _saturating(t, y, args):
    return -100 * jnp.tanh(100 * y)


@pytest.mark.parametrize("solver", [sk.SKROCK(), sk.SKROCK(2), sk.SROCK()])
@pytest.mark.by_default(solver=[sk.SKROCK()])
def test_saturating_drift_gets_the_stages_for_its_steep_part(solver):
    # Flat beyond |y| = 0.02, where one stage would jump by 5 to the other side.
    term = diffrax.ODETerm(_saturating)
    for y0 in jnp.array([0.1, 0.7]):
        sol = diffrax.diffeqsolve(term, solver, 0, 1, 0.05, y0, saveat=STEPS)
        assert np.abs(saved(sol)).max() < y0 and abs(saved(sol)[-1]) < 0.05


@every_solver
@skrock_by_default
def test_complex_pair_is_cured_or_named(cls):
    cured = solve(cls(), rotation(-400, 60))
    assert succeeded(cured) and np.abs(saved(cured)).max() <= 2
    assert_fails(solve(cls(), rotation(-1, 1e3)), sk.FAILURES.oscillatory)


def test_steps_are_whole_again_once_the_pair_has_gone():
    # The pieces of a divided step are damped by 4.
    for when, damping in ((9, 4), (0.5, 0.05)):
        sol = solve(sk.SKROCK(), rotation(-5, 20), [-400, -400, -1, -1], when)
        assert sol.solver_state.damping == damping


@pytest.mark.extended
def test_pair_a_milliradian_off_the_axis_is_cured_in_float32():
    # A plain step amplifies it by a tenth.
    matrix = np.float32(rotation(-1e6, 1e3))
    term = diffrax.ODETerm(lambda t, y, args: matrix @ y)
    with jax.enable_x64(False):
        y0, solver = jnp.ones(4), sk.SKROCK(0.05)
        sol = diffrax.diffeqsolve(term, solver, 0, 6, 1 / 16, y0, saveat=STEPS)
    assert np.abs(saved(sol)).max() < 2


@pytest.mark.extended
def test_error_of_finite_differences_is_not_taken_for_a_rotation():
    ring = jax.custom_vjp(lambda y: 1e5 * (y / jnp.linalg.norm(y) - y))
    ring.defvjp(lambda y: (ring(y), None), lambda _, cotangent: (cotangent,))
    with jax.enable_x64(False):
        path = sk.GridBrownianPath(0, 10, 0.05, (2,), jr.key(0))
        terms = sk.SDETerm(lambda t, y, args: ring(y), lambda *_: jnp.eye(2), path)
        y0, solver = jnp.array([0.6, 0.8]), sk.BalancedSKROCK()
        sol = diffrax.diffeqsolve(terms, solver, 0, 10, 0.05, y0, saveat=FINAL)
    # The stages of the mildest cure would be √2 times these.
    assert int(sol.solver_state.stages) < 1.2 * (1.1 * 1e5 * 0.05 / 0.83) ** 0.5


@every_solver
@skrock_by_default
def test_what_cannot_be_solved_is_named_at_once(cls):
    sol = solve(cls(), [-1, -1e30, -1, -1])
    assert_fails(sol, sk.FAILURES.too_stiff)
    assert sol.solver_state.num_drift_evals + sol.solver_state.num_jvps < 100
    assert "StableStepSize" in sk.FAILURES[sol.solver_state.failure]
    for bad in (
        dict(y0=np.nan),
        dict(y0=np.inf),
        dict(constant=np.nan),
        dict(sigma=np.inf),
    ):
        sol = solve(cls(), [-1, -1, -1, -1], **bad)
        assert_fails(sol, sk.FAILURES.nonfinite)
        assert sol.result == diffrax.RESULTS.nonfinite
    # y' = y³ leaves for infinity at t = 1/2.
    assert not succeeded(solve(cls(), [0, 0, 0, 0], cubic=-1))


@pytest.mark.parametrize("rate", [800, 1e3, 1e5])
def test_too_few_stages_or_too_small_a_bound(rate):
    # Five stages reach a rate of 776 at this step.
    rates = [-1, -rate, -1, -1]
    fixed, bounded = sk.SKROCK(stages=5), sk.SKROCK(stages=sk.StageController(700))
    assert_fails(solve(fixed, rates), sk.FAILURES.too_few_stages)
    assert_fails(solve(bounded, rates), sk.FAILURES.bound_too_small)
    assert_fails(solve(fixed, [-1, -9, -1, -1], rates, 0.5), sk.FAILURES.too_few_stages)
    assert_decays(solve(fixed, [-1, -770, -1, -1]))


def _bound_from_args(t, y, args):
    return -args[0][1, 1] * jnp.sqrt(1 - t)


@pytest.mark.extended
def test_bound_function_that_turns_nan():
    solver = sk.SKROCK(stages=sk.StageController(_bound_from_args))
    sol = solve(solver, [-1, -2, -1, -1])
    assert_fails(sol, sk.FAILURES.invalid_bound)
    assert sol.stats["num_steps"] == 18


def test_failed_lane_neither_spoils_nor_stalls_the_others():
    cases = [inputs([-1, -rate, -1, -1], sigma=1) for rate in (1e3, 1e30, np.nan)]
    stacked = jax.tree.map(lambda *xs: np.stack(xs), *cases)
    lanes = jax.vmap(lambda case: _solve_family(sk.SKROCK(), *case))(stacked)
    assert succeeded(lanes).tolist() == [True, False, False]
    assert lanes.stats["num_steps"].tolist() == [32, 1, 1]
    solo = _solve_family(sk.SKROCK(), *cases[0])
    np.testing.assert_allclose(lanes.ys[0], solo.ys, atol=1e-12)


def test_a_lane_that_has_failed_takes_no_more_stages():
    term, solver, y = diffrax.ODETerm(_diagonal), sk.SKROCK(), jnp.ones(2)
    take = jax.jit(lambda y, state: solver.step(term, 0, 1, y, 1e30, state, False))
    y, _, _, failed, _ = take(y, solver.init(term, 0, 1, y, None))
    assert failed.failure == sk.FAILURES.too_stiff
    assert take(y, failed)[3].num_drift_evals == failed.num_drift_evals


def _diagonal(t, y, rates):
    return -rates * y


@pytest.mark.parametrize("rate", [1.2, 3, 1e3])
@pytest.mark.parametrize("amplitude", [1, 1e-6])
def test_one_stiff_mode_hidden_among_many(rate, amplitude):
    rates = jnp.full(10_000, 200, jnp.float32).at[4321].set(200 * rate)
    y0 = jnp.ones(10_000, jnp.float32).at[4321].set(amplitude)
    with jax.enable_x64(False):
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(_diagonal),
            sk.SKROCK(),
            0,
            2,
            0.125,
            y0,
            rates,
            saveat=FINAL,
        )
    assert np.abs(sol.ys).max() <= 1
    assert sol.solver_state.spectral_radius >= 200 * rate or amplitude < 1


@pytest.mark.parametrize("shape", [(40, 40), (12, 12, 12)])
@pytest.mark.extended
def test_clustered_eigenvalues_of_a_laplacian(shape):
    n = shape[0] + 1
    waves = np.meshgrid(*[np.sin(np.pi * np.arange(1, n) / n)] * len(shape))
    smooth = np.prod(waves, axis=0)
    rough = 1e-3 * np.random.default_rng(0).normal(size=shape)
    term = diffrax.ODETerm(lambda t, u, args: n**2 * laplacian(u))
    sol = diffrax.diffeqsolve(
        term, sk.SKROCK(), 0, 0.5, 0.01, smooth + rough, saveat=FINAL
    )
    radius = 4 * len(shape) * (n * np.cos(np.pi / (2 * n))) ** 2
    assert radius <= sol.solver_state.spectral_radius <= 1.1 * radius
    assert np.linalg.norm(sol.ys) <= np.linalg.norm(rough)


def _singular(t, y, kind):
    parts = [
        lambda y: 1 + jnp.sqrt(jnp.abs(y)),
        lambda y: 1 + jnp.sqrt(y),
        lambda y: jnp.full(2, 1 - jnp.linalg.norm(y)),
        lambda y: 1 - jnp.abs(y),
        lambda y: 1 - jnp.cbrt(y),
    ]
    return jax.lax.switch(kind, parts, y) - jnp.array([1, 1e3]) * y


@pytest.mark.parametrize("kind", range(5))
def test_start_where_the_jacobian_is_not_finite(kind):
    term, kind = diffrax.ODETerm(_singular), jnp.array(kind)
    sol = diffrax.diffeqsolve(
        term, sk.SKROCK(), 0, 1, 0.01, jnp.zeros(2), kind, saveat=FINAL
    )
    drift = jax.jit(_singular)
    exact = scipy.integrate.solve_ivp(
        lambda t, y: drift(t, np.abs(y), kind), (0, 1), np.zeros(2), "LSODA", rtol=1e-6
    )
    np.testing.assert_allclose(sol.ys[0], exact.y[:, -1], rtol=0.03, atol=1e-4)
    assert sol.solver_state.num_drift_evals < 1000


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.SROCK2])
@skrock_by_default
def test_empty_size_one_and_unevenly_scaled_leaves(cls):
    def drift(t, y, args):
        rate = jnp.where(t < 0.53, 10, 1e4)
        small = -rate * (y["small"] - 1e-8 * y["big"][:1])
        return {"none": y["none"], "big": -y["big"], "small": small}

    with jax.enable_x64(False):
        y0 = {"none": jnp.zeros(0), "big": jnp.full(3, 1e4), "small": jnp.full(1, 2e-4)}
        sol = diffrax.diffeqsolve(diffrax.ODETerm(drift), cls(), 0, 1, 0.02, y0)
    np.testing.assert_allclose(sol.ys["big"], 1e4 / np.e, rtol=0.01)
    np.testing.assert_allclose(sol.ys["small"], 1e-4 / np.e, rtol=0.02)


def _population(t, y, args):
    return jnp.stack([2 * (y[1] - 1) + 100 * y[0] * (1 - y[0]), y[1] * (1 - y[1])])


def _population_noise(t, y, args):
    return -jnp.array([10, 0.5]) * y * (1 - y)


@eqx.filter_jit
def _population_ensemble(solver):
    def solve(key):
        path = sk.GridBrownianPath(0, 1, 1 / 8, (), key)
        terms = sk.SDETerm(_population, _population_noise, path)
        return diffrax.diffeqsolve(terms, solver, 0, 1, 1 / 8, jnp.full(2, 0.95)).ys[
            0, 0
        ]

    return jax.vmap(solve)(jr.split(jr.key(0), 10_000))


@pytest.mark.parametrize(
    "solver, moment",
    [
        # The truth is 0.9992. The least damping is stable, but not accurate.
        (sk.SKROCK(jnp.array(0.05)), 0.940),
        (sk.SKROCK(jnp.array(1.0)), 0.9992),
        (sk.SKROCK(), 0.9992),
        (sk.SROCK(), 0.9992),
    ],
)
@pytest.mark.extended
def test_population_model_on_every_path(solver, moment):
    x = np.asarray(_population_ensemble(solver))
    assert np.abs(x - 1).max() < 0.1
    assert np.mean(x**2) == pytest.approx(moment, abs=1e-3)


@pytest.mark.parametrize("size, dtype", [(2, np.float64), (16, np.float32)])
@hypothesis.given(seed=st.integers(0, 2**31))
@pytest.mark.extended
def test_no_random_system_is_both_unstable_and_successful(size, dtype, seed):
    result, _ = robustness.outcome(
        sk.SKROCK(), robustness.random_case(seed, size, dtype)
    )
    assert result in ("solved", "rightly refused")
