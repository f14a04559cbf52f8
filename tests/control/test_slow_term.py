"""`SlowTerm`: once a step while it is mild, and never unstable."""

import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.linalg
from support import STEPS, skrock_by_default, succeeded

import diffrax_skrock as sk

N, DT, COUNT = 6, 0.05, 40
TAKERS = [sk.SKROCK, sk.BalancedSKROCK, sk.SROCK]


def _slow(t, y, args):
    _, before, after, _ = args
    return jnp.where(t < 0.93, before, after) @ y + 1


def _solve(solver, args, **options):
    terms = diffrax.MultiTerm(
        sk.SlowTerm(_slow),
        diffrax.ODETerm(lambda t, y, args: args[0] @ y),
        diffrax.ControlTerm(
            lambda t, y, args: args[3] * y, sk.GridBrownianPath(0, 2, DT, (), jr.key(0))
        ),
    )
    options |= dict(saveat=STEPS, max_steps=COUNT, throw=False)
    return diffrax.diffeqsolve(terms, solver, 0, 2, DT, jnp.ones(N), args, **options)


solve = eqx.filter_jit(_solve)


def operators(seed, fast, slow, later=None, sigma=0):
    """Symmetric, with these spectral radii, and not commuting."""
    rng = np.random.default_rng(seed)

    def matrix(radius):
        basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
        return (
            -basis
            * np.array([radius, radius / 3, radius / 30, 0.1, 0.1, 0.3])
            @ basis.T
        )

    stiff, mild = matrix(fast), matrix(slow)
    return stiff, mild, mild * (later or slow) / slow, np.array(sigma, float)


def exact(args):
    y = np.ones(N)
    for matrix, time in ((args[0] + args[1], 0.93), (args[0] + args[2], 1.07)):
        rest = -np.linalg.solve(matrix, np.ones(N))
        y = rest + scipy.linalg.expm(time * matrix) @ (y - rest)
    return y


def assert_right(sol, args):
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
    assert np.abs(sol.ys[-1] - exact(args)).max() < 0.05 * max(
        np.abs(exact(args)).max(), 0.1
    )
    # The equation cannot move faster than its constant drives it.
    assert np.linalg.norm(sol.ys, axis=1).max() < 3 * N**0.5


@pytest.mark.parametrize("cls", TAKERS)
@skrock_by_default
class TestEachSolver:
    @hypothesis.given(
        seed=st.integers(0, 999), fast=st.floats(0, 5), slow=st.floats(0, 3.5)
    )
    def test_random_pairs_that_do_not_commute(self, cls, seed, fast, slow):
        args = operators(seed, 10**fast, 10**slow)
        assert_right(solve(cls(), args), args)

    def test_a_mild_one_is_evaluated_about_once_a_step(self, cls):
        state = solve(cls(), operators(0, 1e5, 3)).solver_state
        assert COUNT < state.num_slow_evals <= COUNT + 10
        assert state.num_drift_evals > 40 * COUNT

    @pytest.mark.parametrize("later", [60, 1e4])
    def test_one_that_turns_stiff_within_a_step(self, cls, later):
        args = operators(1, 1e4, 5, later)
        assert_right(solve(cls(), args), args)

    @pytest.mark.parametrize("fast, slow", [(1e5, 100), (1e6, 200)])
    def test_a_stiff_one_is_evaluated_in_proportion_to_its_radius(
        self, cls, fast, slow
    ):
        state = solve(cls(), operators(2, fast, slow)).solver_state
        # Euler's stable steps, or those in which it keeps a variance.
        steps = COUNT * DT * slow / (0.4 if cls is sk.BalancedSKROCK else 2)
        assert int(state.num_slow_evals) < 3 * steps


def test_one_that_blows_up_fails_at_little_cost():
    terms = diffrax.MultiTerm(
        sk.SlowTerm(lambda t, y, args: y**3), diffrax.ODETerm(lambda t, y, args: -y)
    )
    options = dict(saveat=STEPS, max_steps=COUNT, throw=False)
    sol = diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 2, DT, 5.0, **options)
    assert not succeeded(sol) and sol.solver_state.num_drift_evals < 100_000


def test_strong_noise_stays_mean_square_stable_past_the_limit():
    fast, slow = -1e4 * np.eye(N), -200 * np.eye(N)
    # Half the variance that the equation can bear. Undamped, it is 50 times too much.
    sol = solve(sk.SKROCK(), (fast, slow, slow, np.array(100.0)))
    assert succeeded(sol) and np.abs(sol.ys[5:]).max() < 0.01


@pytest.mark.extended
def test_gradient_matches_finite_differences_whole_and_in_parts():
    @jax.jit
    @jax.value_and_grad
    def loss(x, args):
        args = (x[0] * args[0], x[1] * args[1], args[2], x[2])
        return jnp.sum(
            _solve(sk.SKROCK(), args, adjoint=sk.ReversibleAdjoint()).ys ** 2
        )

    x = np.array([1, 1, 0.3])
    for args in (operators(3, 1e4, 5), operators(3, 1e4, 300)):
        changes = [
            (loss(x + e, args)[0] - loss(x - e, args)[0]) / 2e-6
            for e in 1e-6 * np.eye(3)
        ]
        np.testing.assert_allclose(loss(x, args)[1], changes, rtol=1e-5, atol=1e-8)


def test_counts_are_the_calls_made():
    calls = []

    def counted(name, rate):
        def field(t, y, args):
            jax.debug.callback(lambda: calls.append(name))
            return -rate * jnp.array([1, 0.01]) * y

        return field

    @eqx.filter_jit
    def run(rate):
        slow = sk.SlowTerm(counted("slow", rate))
        terms = diffrax.MultiTerm(slow, diffrax.ODETerm(counted("fast", 1e3)))
        return diffrax.diffeqsolve(
            terms, sk.SKROCK(), 0, 1, 0.25, jnp.ones(2), saveat=STEPS
        )

    for rate in (1.0, 50.0):
        calls.clear()
        state = jax.block_until_ready(run(jnp.array(rate))).solver_state
        jax.effects_barrier()
        assert calls.count("slow") == state.num_slow_evals
        assert calls.count("fast") == state.num_drift_evals + state.num_jvps


@pytest.mark.parametrize("solver", [diffrax.Euler(), sk.SROCK2(stages=5)], ids=type)
def test_to_other_solvers_it_is_an_ordinary_drift(solver):
    def step(kind):
        terms = diffrax.MultiTerm(kind(lambda t, y, args: jnp.sin(y)))
        state = solver.init(terms, 0.0, 0.5, 1.0, None)
        take = lambda y: solver.step(terms, 0.0, 0.5, y, None, state, False)[0]
        return str(jax.make_jaxpr(take)(1.0)).count(" sin ")

    assert step(sk.SlowTerm) == step(diffrax.ODETerm) > 0
