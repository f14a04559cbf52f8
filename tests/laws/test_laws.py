"""The laws of units, continuity, Euler's domain, batching and reporting."""

import diffrax
import equinox as eqx
import family
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from family import generate, solve
from support import SOLVERS, every_solver, skrock_by_default, succeeded

import diffrax_skrock as sk

SEEDS = st.integers(0, 10_000)
BARE = [sk.SKROCK, sk.PSKROCK, sk.BalancedSKROCK]
few = hypothesis.settings(max_examples=15)


def decisions(sol):
    state = sol.solver_state
    return [int(n) for n in (state.stages, state.num_drift_evals, state.num_jvps)]


@every_solver
@skrock_by_default
@few
@hypothesis.given(seed=SEEDS, size=st.integers(-60, 60), time=st.integers(-20, 20))
def test_units_scale_the_answer_and_change_no_decision(cls, seed, size, time):
    # Powers of two, so that round-off is the same too.
    p = generate(seed)._replace(cubic=seed % 3 * 2.0, sigma=seed % 5 * 0.01)
    scaled = p._replace(units=np.full(3, 2.0**size), clock=4.0**time)
    sol, other = solve(cls(), p), solve(cls(), scaled)
    assert decisions(sol) == decisions(other) and sol.result == other.result
    np.testing.assert_allclose(other.ys / 2.0**size, sol.ys, rtol=1e-9)


@pytest.mark.parametrize("cls", BARE)
@skrock_by_default
@few
@hypothesis.given(seed=SEEDS, entry=st.integers(0, 2), exponent=st.floats(-9, 9))
def test_scaling_one_entry_leaves_the_answer_as_accurate(cls, seed, entry, exponent):
    p, units = generate(seed, low=2.5), np.where(np.arange(3) == entry, 10**exponent, 1)
    sol = solve(cls(), p._replace(units=units))
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
    # The slow mode's own error at this step is up to 2%.
    errors = np.abs(np.asarray(sol.ys) / units - family.exact(p))
    assert errors[np.abs(np.arange(1, 17) / 16 - p.when) > 0.02].max() < 0.08


@every_solver
@skrock_by_default
@few
@hypothesis.given(seed=SEEDS, growth=st.floats(0, 6), exponent=st.floats(-6, 6))
def test_real_eigenvalues_are_solved_wherever_euler_is_stable(
    cls, seed, growth, exponent
):
    p = generate(seed, high=1.45)
    matrix = p.matrix + (seed % 3 == 0) * growth * np.eye(3)
    units = np.array([1, 10**exponent, 1])
    sol = solve(cls(), p._replace(matrix=matrix, units=units, sigma=seed % 5 * 0.1))
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]


@every_solver
@skrock_by_default
@few
@hypothesis.given(seed=SEEDS, sigma=st.floats(0, 1))
def test_real_eigenvalues_are_never_called_complex(cls, seed, sigma):
    sol = solve(cls(), generate(seed)._replace(sigma=sigma))
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]


@eqx.filter_jit
def _response(solver, p, amplitude):
    def end(amplitude):
        q = p._replace(before=amplitude * p.before, after=amplitude * p.after)
        term = diffrax.ODETerm(family.drift)
        return family.run(solver, q, term, adjoint=diffrax.ForwardMode()).ys[-1]

    return jax.jvp(end, (amplitude,), (1.0,))[1]


@pytest.mark.parametrize("cls", [*BARE, sk.SROCK])
@skrock_by_default
@few
@hypothesis.given(seed=SEEDS, late=st.booleans())
def test_derivative_at_rest_is_the_limit_of_those_near_it(cls, seed, late):
    p = generate(seed, low=2.5)._replace(x0=np.zeros(3))
    p = p._replace(before=(not late) * p.before, after=p.after if late else p.before)
    at_rest, near = (
        _response(cls(), family.arrays(p), np.array(u)) for u in (0.0, 1e-9)
    )
    np.testing.assert_allclose(at_rest, near, atol=0.02)
    np.testing.assert_allclose(at_rest, family.exact(p)[-1], atol=0.04)


@eqx.filter_jit
def _lanes(solver, ps, keys):
    def one(p, key):
        terms = sk.SDETerm(family.drift, family.diffusion, family.path(p, key))
        return family.run(solver, p, terms)

    return jax.vmap(one)(ps, keys)


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.BalancedSKROCK, sk.SKROCKMilstein])
@hypothesis.settings(max_examples=5)
@hypothesis.given(seed=SEEDS)
@pytest.mark.extended
def test_a_lane_does_not_depend_on_its_batch_or_on_the_kind_of_key(cls, seed):
    ps = [generate(seed + n)._replace(sigma=0.1, cubic=n * 1.0) for n in range(4)]
    # One lane has nothing to do, and one fails.
    ps[2], ps[3] = ps[2]._replace(end=0.0), ps[3]._replace(cubic=np.nan)
    legacy = jnp.stack([jr.PRNGKey(p.seed) for p in ps])
    lanes = _lanes(cls(), jax.tree.map(lambda *xs: np.stack(xs), *ps), legacy)
    assert succeeded(lanes).tolist() == [True, True, True, False]
    for n in (0, 1):
        lane, alone = jax.tree.map(lambda x, n=n: x[n], lanes), solve(cls(), ps[n])
        assert decisions(lane) == decisions(alone)
        np.testing.assert_allclose(lane.ys, alone.ys, rtol=1e-8)


class _Wrapper(diffrax.HalfSolver):
    def step(self, *args):
        return self.solver.step(*args)


def _never(t, y, args, **kwargs):
    return y[0] - 1e9


@eqx.filter_jit
def _reported(solver, p):
    term, event = diffrax.ODETerm(family.drift), diffrax.Event(_never)
    return family.run(_Wrapper(solver), p, term, event=event)


@pytest.mark.parametrize("cls", SOLVERS[::3])
@skrock_by_default
@few
@hypothesis.given(seed=SEEDS, fault=st.sampled_from([1.0, np.nan, np.inf]))
def test_an_event_and_a_wrapper_do_not_change_whether_a_solve_succeeds(
    cls, seed, fault
):
    p = generate(seed)
    p = p._replace(after=fault * p.after)
    plain, wrapped = solve(cls(), p), _reported(cls(), family.arrays(p))
    assert plain.result == wrapped.result and succeeded(plain) == (fault == 1)
    assert np.isnan(plain.ys).any() == (fault != 1) and not wrapped.event_mask
