"""With no option set, a stiff transient is gone when the true one is."""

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
import transients
from support import FINAL, STEPS, laplacian, skrock_by_default, succeeded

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
