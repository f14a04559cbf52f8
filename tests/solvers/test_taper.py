"""The tapered step: its variances, its stability, and values between steps."""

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
import scipy.linalg
from given_draws import PIECE, response
from support import FINAL, STEPS, succeeded

import diffrax_skrock as sk
from diffrax_skrock._stages.ladder import Ladder, size_for


@jax.jit
def _rungs(taper, stiffness):
    count, numbers = size_for(1.1 * stiffness, taper, True), jnp.arange(128, dtype="i4")
    ladder = Ladder(count, taper, 10_000)
    stages = jax.vmap(lambda rung: ladder.substep(rung).stages)(numbers)
    return count, ladder.fraction(numbers), stages


def pieces(matrix, taper=2.0):
    """The response of each substep of a step of length 1."""
    radius, left = np.abs(np.linalg.eigvals(matrix)).max(), 1.0
    count, fractions, stages = jax.device_get(_rungs(np.array(taper), radius))
    for rung in reversed(range(count)):
        share, left = left * fractions[rung], left * (1 - fractions[rung])
        a, b = map(np.asarray, response(PIECE, share * matrix, stages[rung], 0.0))
        yield a[0], share**0.5 * b[0]


def variance_ratios(matrix, noise, taper=2.0):
    flow, added = np.eye(4), np.zeros((4, 4))
    for a, b in pieces(matrix, taper):
        b = b * np.resize(noise, b.shape[1])
        flow, added = a @ flow, a @ added @ a.T + b @ b.T
    exact = scipy.linalg.solve_continuous_lyapunov(matrix, -np.diag(np.square(noise)))
    return np.diag(scipy.linalg.solve_discrete_lyapunov(flow, added)) / np.diag(exact)


def cascade(rates):
    return np.diag(rates[1:], -1) - np.diag(rates)


DRIVER = np.array([1.0, 0, 0, 0])
STIFFNESS = st.floats(1.5, 3.5).map(lambda exponent: 10**exponent)


@hypothesis.given(rate=STIFFNESS, ratio=st.floats(-2, 1))
@hypothesis.example(rate=300.0, ratio=0.0)
def test_one_follower_at_any_rate(rate, ratio):
    rates = rate * np.array([1, 10**ratio, 1, 1]) / max(10**ratio, 1)
    found = variance_ratios(cascade(rates), DRIVER)[:2]
    assert np.all((0.9 < found) & (found < 1.25))


@pytest.mark.parametrize("taper, most", [(2.0, 1.9), (1.25, 1.2)])
@hypothesis.given(rate=STIFFNESS)
@pytest.mark.extended
def test_three_followers_in_a_row(taper, most, rate):
    found = variance_ratios(cascade(np.full(4, rate)), DRIVER, taper)
    assert np.all((0.9 < found) & (found < most))


@hypothesis.given(rate=STIFFNESS, seed=st.integers(0, 999))
def test_detailed_balance_is_kept_to_a_percent(rate, seed):
    rng = np.random.default_rng(seed)
    basis, rates = (
        np.linalg.qr(rng.normal(size=(4, 4)))[0],
        rate ** rng.uniform(-0.3, 1, 4),
    )
    found = variance_ratios(-basis * np.append(rate, rates[1:]) @ basis.T, np.ones(4))
    assert np.abs(found - 1).max() < 0.01


@hypothesis.given(rate=STIFFNESS, depth=st.floats(0, 1))
def test_mean_square_stable_nearly_wherever_the_equation_is(rate, depth):
    # The diffusion μX is frozen for each piece. At μ² = −2λ the equation is neutral.
    p = rate ** np.array([1, depth, depth / 2, -depth])
    gain = np.ones(4)
    for a, b in pieces(-np.diag(p)):
        gain *= np.diag(a) ** 2 + 0.97 * 2 * p * np.sum(b**2, axis=1)
    assert gain.max() <= 1 + 1e-9


N = 1000


@eqx.filter_jit
def _ring(matrix):
    def end(key):
        noise = lambda *_: jnp.array([1.0, 0, 0])
        path = sk.GridBrownianPath(0, 4, 1, (), key)
        terms = sk.SDETerm(lambda t, y, args: matrix @ y, noise, path)
        options = dict(saveat=FINAL, throw=False)
        return diffrax.diffeqsolve(
            terms, sk.BalancedSKROCK(), 0, 4, 1, jnp.zeros(3), **options
        )

    return jax.vmap(end)(jr.split(jr.key(0), N))


def ring(degrees, stiffness, sign):
    """Three variables that each follow the last, with a pair at this angle."""
    slope = np.tan(np.radians(degrees))
    gain = slope / (3**0.5 / 2 - sign * slope / 2)
    matrix = gain * np.array([[0, 0, sign], [1, 0, 0], [0, 1, 0]]) - np.eye(3)
    return matrix * stiffness / np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("stiffness", [50, 220, 1000])
@pytest.mark.parametrize("degrees", [5, 15, 30])
@pytest.mark.by_default(stiffness=[220], degrees=[30])
def test_fast_feedback_is_solved_by_shorter_pieces(degrees, stiffness):
    matrix = ring(degrees, stiffness, -1)
    sol = _ring(matrix)
    assert succeeded(sol).all()
    exact = scipy.linalg.solve_continuous_lyapunov(matrix, -np.diag([1.0, 0, 0]))
    found = np.mean(np.asarray(sol.ys[:, 0]) ** 2, axis=0) / np.diag(exact)
    assert np.all((1 / 1.6 < found) & (found < 1.6)), found


def test_feedback_that_no_pieces_cure_is_refused():
    sol = _ring(ring(80, 1e4, -1))
    assert np.all(sol.solver_state.failure == sk.FAILURES.oscillatory)


RATES = np.repeat([0.0, 30, 100, 1000], 4000)


def _modes(t, y, args):
    return 1 - RATES * y


def _unit_variances(t, y, args):
    return lx.DiagonalLinearOperator(jnp.sqrt(2.0 * RATES))


def assert_unit_variance(y, allowed=0.0):
    errors = np.var(np.reshape(y, (4, -1))[1:], axis=1) - 1
    assert np.abs(errors).max() < allowed + 4 * (2 / 4000) ** 0.5


def test_variance_after_a_short_last_step_and_between_steps():
    @jax.jit
    def solve(last):
        steps = jnp.append(0.03 * jnp.arange(11.0), 0.3 + last)
        path = diffrax.UnsafeBrownianPath(RATES.shape, jr.key(0))
        return diffrax.diffeqsolve(
            sk.SDETerm(_modes, _unit_variances, path),
            sk.BalancedSKROCK(),
            0,
            steps[-1],
            None,
            jnp.zeros(RATES.shape),
            stepsize_controller=diffrax.StepTo(steps),
            saveat=diffrax.SaveAt(ts=[0.215, 0.255, 0.29], t1=True),
            adjoint=diffrax.ForwardMode(),
        )

    for last in (1e-2, 1e-3, 1e-5):
        sol = solve(last)
        assert_unit_variance(sol.ys[-1])
    for y in sol.ys[:-1]:
        # By the closed form, a mode with hλ near 2 is left up to 9% short.
        assert_unit_variance(y, 0.09)
    # A clock stays exact.
    np.testing.assert_allclose(sol.ys[:, 0], sol.ts, rtol=1e-9)


@pytest.mark.extended
def test_a_taper_that_needs_too_many_pieces_is_named():
    terms = sk.SDETerm(
        lambda t, y, args: -1e4 * y,
        lambda *_: 1.0,
        sk.GridBrownianPath(0, 1, 0.1, (), jr.key(0)),
    )
    with pytest.raises(eqx.EquinoxRuntimeError, match="pieces. Take a larger `taper`"):
        diffrax.diffeqsolve(terms, sk.BalancedSKROCK(taper=1.03), 0, 1, 0.1, 0.0)


@pytest.mark.extended
def test_slow_term_and_adaptive_steps():
    terms = diffrax.MultiTerm(
        sk.SlowTerm(lambda t, y, args: jnp.stack([jnp.cos(t), 0.0])),
        sk.SDETerm(
            lambda t, y, args: jnp.stack([0.0, 1e3 * (y[0] - y[1])]),
            lambda *_: jnp.array([0.01, 0.1]),
            path := diffrax.VirtualBrownianTree(0, 1, 1e-4, (), jr.key(0)),
        ),
    )
    options = dict(stepsize_controller=diffrax.PIDController(0, 1e-2), saveat=FINAL)
    sol = diffrax.diffeqsolve(
        terms, sk.BalancedSKROCK(), 0, 1, None, jnp.zeros(2), **options
    )
    exact = np.sin(1) + 0.01 * float(path.evaluate(0.0, 1.0))
    np.testing.assert_allclose(sol.ys[0], exact, atol=0.05)
    state, steps = sol.solver_state, int(sol.stats["num_accepted_steps"])
    assert steps < 100 and int(state.num_slow_evals) < 1.5 * steps + 10


def _stationary(taper, real, imag, steps=400):
    """A pair's variance, which is 1, and the evaluations a step."""
    matrix = jnp.array([[-real, -imag], [imag, -real]])
    noise = lambda t, y, a: lx.DiagonalLinearOperator(jnp.sqrt(-2 * jnp.diag(a)))
    path = sk.GridBrownianPath(0, steps, 1, (2,), jr.key(0))
    terms = sk.SDETerm(lambda t, y, a: a @ y, noise, path)
    options = dict(args=matrix, saveat=STEPS, max_steps=steps)
    solver = sk.BalancedSKROCK(taper=taper)
    sol = diffrax.diffeqsolve(terms, solver, 0, steps, 1, jnp.zeros(2), **options)
    state = sol.solver_state
    return np.mean(sol.ys[20:] ** 2), int(
        state.num_drift_evals + state.num_jvps
    ) / steps


@pytest.mark.extended
def test_only_the_last_piece_of_a_divided_step_is_tapered():
    variance, cost = _stationary(2.0, 200.0, 100.0)
    # A ladder in each of its 32 pieces would take over 600.
    assert cost < 325 and abs(variance - 1) < 0.3
    assert abs(_stationary(1.25, 20.0, 30.0)[0] - 1) < 0.4


@pytest.mark.extended
@pytest.mark.parametrize("taper", [2.0, 8.0])
def test_stable_step_size_keeps_to_what_the_stages_allow(taper):
    path = sk.GridBrownianPath(0, 1, 0.1, (), jr.key(0))
    terms = sk.SDETerm(lambda t, y, rate: -rate * y, lambda *_: 1.0, path)
    solver = sk.BalancedSKROCK(sk.StageController(max_stages=50), taper=taper)
    options = dict(saveat=FINAL, stepsize_controller=sk.StableStepSize())
    for rate in jnp.array([1.4e4, 1.6e4, 1e5]):
        sol = diffrax.diffeqsolve(terms, solver, 0, 1, 0.1, 0.0, rate, **options)
        assert sol.solver_state.stages <= 50 and abs(sol.ys[0]) < 5 / (2 * rate) ** 0.5


@pytest.mark.extended
def test_a_domain_that_moves_loses_no_time():
    drift = lambda t, y, args: jnp.stack([1.0, 400 * (100 * t - y[1]) + 100])
    controller = sk.StageController(domain=lambda t, y, args: y[1] < 100 * t + 2)

    def solve(key):
        path = sk.GridBrownianPath(0, 1, 0.1, (), key)
        terms = sk.SDETerm(drift, lambda *_: jnp.array([0.0, 800**0.5]), path)
        solver = sk.BalancedSKROCK(controller)
        return diffrax.diffeqsolve(terms, solver, 0, 1, 0.1, jnp.zeros(2), throw=False)

    sol = jax.jit(jax.vmap(solve))(jr.split(jr.key(0), 128))
    assert succeeded(sol).mean() > 0.8
    np.testing.assert_allclose(np.asarray(sol.ys)[succeeded(sol), 0, 0], 1, rtol=1e-9)


@pytest.mark.extended
def test_lanes_with_different_numbers_of_pieces_take_one_ladder_together():
    calls = []

    def drift(t, y, rate):
        jax.debug.callback(lambda: calls.append(None))
        return -1e3 * y

    def solve(rate):
        slow = sk.SlowTerm(lambda t, y, rate: -rate * y)
        path = sk.GridBrownianPath(0, 4, 1, (), jr.key(0))
        terms = diffrax.MultiTerm(slow, sk.SDETerm(drift, lambda *_: 1.0, path))
        solver = sk.BalancedSKROCK(sk.StageController(safeguards=()))
        return diffrax.diffeqsolve(terms, solver, 0, 4, 1, 0.0, rate).ys

    def count(rates):
        calls.clear()
        jax.block_until_ready(jax.vmap(solve)(rates))
        jax.effects_barrier()
        return len(calls)

    # These rates take from 2 to 9 pieces. A ladder for each would be 3 times as dear.
    rates = np.linspace(0.3, 1.7, 8)
    assert count(rates) < 1.8 * count(np.full(8, rates[-1]))
