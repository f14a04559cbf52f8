""" "transients": a stiff transient is gone when the true one is, and noise is none."""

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
import scipy.fft
import scipy.integrate
import scipy.linalg
from families import hazards, small, transients
from families.hazards import Model, N, assert_mean, ensemble, over, powers
from support import (
    FINAL,
    SOLVERS,
    STEPS,
    guarded,
    laplacian,
    saved,
    skrock_by_default,
    succeeded,
    without,
)

import diffrax_skrock as sk

BARE = [sk.SKROCK, sk.PSKROCK, sk.BalancedSKROCK]


@eqx.filter_jit
def _solve(solver, index, y0, dt, steps):
    term = diffrax.ODETerm(transients.field)
    options = dict(saveat=STEPS, max_steps=transients.STEPS, throw=False)
    return diffrax.diffeqsolve(term, solver, 0, dt * steps, dt, y0, index, **options)


def solve(solver, name):
    problem, index = transients.PROBLEMS[name], list(transients.PROBLEMS).index(name)
    inputs = index, transients.start(problem), float(problem.dt), float(problem.steps)
    return _solve(solver, *map(np.array, inputs))


@pytest.mark.parametrize("name", transients.PROBLEMS)
@pytest.mark.parametrize("cls", BARE)
@skrock_by_default
def test_every_step_is_within_two_percent(cls, name):
    exact = transients.radau(name)
    size = max(np.abs(exact).max(), 0.01)
    sol = solve(cls(), name)
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
    assert np.abs(sol.ys[: len(exact)] - exact).max() < 0.02 * size


def test_a_species_far_smaller_than_the_others_is_right_too():
    found, exact = solve(sk.SKROCK(), "robertson").ys, transients.radau("robertson")
    np.testing.assert_allclose(found[:, 1], exact[:, 1], rtol=0.02)


@pytest.mark.parametrize("name", ["rectified", "jump at 0.101"])
def test_it_is_enough_alone_and_without_it_a_transient_rings(name):
    exact = transients.radau(name)
    error = lambda solver: np.abs(solve(solver, name).ys[: len(exact)] - exact).max()
    assert error(guarded(sk.SKROCK, "transients")) < 0.02 * np.abs(exact).max()
    assert error(without("transients")) > 0.3 * np.abs(exact).max()
    assert succeeded(solve(without("transients"), name))


@pytest.mark.parametrize("name", ["mass action", "tanh", "rectified", "jump at 0.113"])
def test_steps_are_plain_again_afterwards(name):
    state = solve(sk.SKROCK(), name).solver_state
    assert state.damping == 0.05
    # Besides its plain steps, the solve has paid for at most 25.
    assert state.num_drift_evals < (transients.PROBLEMS[name].steps + 25) * state.stages


def _relax(t, y, args):
    rate, when = args
    return rate * (jnp.where(t < when, 1, -1) - y)


@eqx.filter_jit
def _solve_jump(rate, when, y0):
    solver = sk.SKROCK(stages=sk.StageController(max_stages=60))
    term, options = diffrax.ODETerm(_relax), dict(saveat=STEPS, max_steps=3)
    return diffrax.diffeqsolve(term, solver, 0, 3, 1, y0, (rate, when), **options).ys


@hypothesis.given(
    exponent=st.floats(0.5, 3.8), when=st.floats(0.1, 2.9), y0=st.floats(-3, 3)
)
def test_any_jump_at_any_time_within_the_stages_of_a_plain_step(exponent, when, y0):
    # The largest rate takes all 60 stages at the least damping.
    rate, ts = 10**exponent, np.arange(1, 4)
    before = 1 + (y0 - 1) * np.exp(-rate * np.minimum(ts, when))
    exact = -1 + (before + 1) * np.exp(-rate * np.maximum(ts - when, 0))
    # A jump just before a step's end is still decaying there, so its timing counts.
    slack = 0.03 * max(abs(y0), 1) + 0.5 * np.abs(np.abs(exact) - 1)
    found = _solve_jump(*map(np.array, (rate, when, y0)))
    assert np.all(np.abs(found - exact) <= slack)


def test_heat_equation_from_a_step_profile_in_float32():
    n, dt = 1000, 0.005
    u0 = (np.abs(np.arange(1, n + 1) / (n + 1) - 0.5) < 0.25).astype(np.float32)
    term = diffrax.ODETerm(lambda t, u, args: (n + 1) ** 2 * laplacian(u))
    with jax.enable_x64(False):
        sol = diffrax.diffeqsolve(
            term, sk.SKROCK(), 0, 20 * dt, dt, u0, saveat=STEPS, max_steps=20
        )
    rates = (2 * (n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 2
    modes = np.exp(-np.outer(np.asarray(sol.ts), rates)) * scipy.fft.dst(u0, 1)
    assert np.abs(np.asarray(sol.ys) - scipy.fft.idst(modes, 1)).max() < 0.02
    assert sol.solver_state.damping == np.float32(0.05)


def _robertson(t, y, args):
    return jnp.stack(transients.robertson(t, y))


@pytest.mark.extended
def test_no_path_of_noisy_kinetics_fails():
    def final(key):
        noise = lambda t, y, args: lx.DiagonalLinearOperator(0.01 * y)
        terms = sk.SDETerm(
            _robertson, noise, sk.GridBrownianPath(0, 10, 0.25, (3,), key)
        )
        y0 = jnp.array([1.0, 0, 0])
        return diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 10, 0.25, y0, saveat=FINAL).ys

    ys = jax.vmap(final)(jr.split(jr.key(0), 200))[:, 0]
    # The noise moves the mean by its variance, which is under 0.1%.
    exact = transients.radau("robertson")[-1, :3]
    allowed = 0.02 * exact + 4 * ys.std(0) / 200**0.5
    assert np.all(np.abs(ys.mean(0) - exact) < allowed)


def _three_rates(t, y, args):
    return jnp.stack([-1e4 * y[0], 3e3 * (1 - y[1]), 2e3 * (y[3] - y[2]), -y[3]])


@eqx.filter_jit
def _solve_noisy(solver, y0):
    noise = lambda t, y, args: jnp.array([2e4**0.5, 0, 0, 1])
    terms = sk.SDETerm(
        _three_rates, noise, sk.GridBrownianPath(0, 4, 0.1, (), jr.key(0))
    )
    return diffrax.diffeqsolve(terms, solver, 0, 4, 0.1, y0, saveat=STEPS, max_steps=40)


def test_noise_is_no_transient_and_hides_none():
    # One stiff mode is noisy, one has no noise, and one follows a noisy mode.
    settled = _solve_noisy(sk.SKROCK(), jnp.array([0.0, 1, 0, 0])).solver_state
    # Only the first step is divided, which costs what six plain ones do at most.
    assert settled.num_drift_evals <= (39 + 6) * settled.stages
    sol = _solve_noisy(sk.SKROCK(), jnp.array([0.0, 1.2, 0, 0]))
    np.testing.assert_allclose(sol.ys[:, 1], 1, atol=0.01)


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


# A path that lands very near the root chatters there at a high ρ, and so costs more.
RARELY_DEAR = pytest.mark.xfail(reason="One start takes 17 a step.", strict=False)


@pytest.mark.parametrize(
    "cls", [pytest.param(c, marks=[RARELY_DEAR] * (c is sk.PSKROCK)) for c in SOLVERS]
)
@hypothesis.given(
    kind=st.sampled_from([small.FRICTION, small.ROOT]),
    force=st.floats(0.7, 3),
    b=st.floats(0.2, 0.5),
    y0=st.floats(0.1, 0.3),
)
@pytest.mark.by_default(cls=[sk.SKROCK, sk.SROCK])
def test_a_kink_costs_a_small_multiple_of_eulers_work(cls, kind, force, b, y0):
    dt, steps = 0.02, 100
    sol = small.solve(cls(), kind, [y0, 1], steps * dt, dt, force, b)
    state = sol.solver_state
    assert succeeded(sol) and state.num_drift_evals + state.num_jvps <= 15 * steps
    # The true path rests at zero, and Euler's chatters about it by this much.
    chatter = (
        dt * (force + b) if kind == small.FRICTION else (dt * force) ** (1 / (1 - b))
    )
    assert abs(sol.ys[0, 0]) <= chatter


def test_gradient_at_rest():
    @jax.jit
    @jax.grad
    def end(u, y0, dt):
        term = diffrax.ODETerm(lambda t, y, args: 1000 * (u - y))
        return diffrax.diffeqsolve(term, sk.SKROCK(), 0, 1, dt, y0, max_steps=20).ys[0]

    for dt in (0.25, 0.1, 0.05):
        for u, y0 in ((0.0, 0.0), (1e-9, 0.0), (1.0, 1.0)):
            assert end(u, y0, dt) == pytest.approx(1, abs=1e-3)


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


@pytest.mark.extended
def test_a_step_that_runs_out_of_pieces_does_not_blow_up():
    # The storage falls a hundredfold above a head of 0. Every head stays in [−1, 1].
    def bed(t, h, args):
        padded = jnp.concatenate([jnp.ones(1), h, h[-1:]])
        return 1e4 * jnp.diff(padded, 2) / jnp.where(h > 0, 0.01, 1.0)

    term, options = diffrax.ODETerm(bed), dict(saveat=FINAL, throw=False)
    sol = diffrax.diffeqsolve(term, sk.SKROCK(), 0, 0.1, 0.1, -jnp.ones(100), **options)
    causes = sk.FAILURES.abrupt, sk.FAILURES.too_stiff
    assert not succeeded(sol) and sol.solver_state.failure in causes


@pytest.mark.extended
@pytest.mark.parametrize("cls", [sk.SROCK, sk.StratonovichSROCK])
def test_an_ignition_is_not_thrown_back_to_where_it_started(cls):
    def end(key):
        drift, noise = lambda t, y, _: 200 * y**2 * (1 - y), lambda t, y, _: 0.02 * y
        terms = sk.SDETerm(drift, noise, sk.GridBrownianPath(0, 2, 0.1, (), key))
        return diffrax.diffeqsolve(terms, cls(), 0, 2, 0.1, 0.01).ys[0]

    ends = jax.vmap(end)(jr.split(jr.key(0), 200))
    np.testing.assert_allclose(ends, 1, atol=0.05)
