import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import jax.tree_util as jtu
import lineax as lx
import numpy as np
import pytest
from support import (
    SOLVERS,
    GivenPath,
    TabulatedPath,
    every_published_solver,
    fewest,
    forced,
    skrock_by_default,
    step,
)

import diffrax_skrock as sk
from diffrax_skrock._base import tree
from diffrax_skrock._equation.equation import equation_over
from diffrax_skrock._stages.method import Point
from diffrax_skrock._stages.recurrence import next_stage


def _neural_drift(t, y, args):
    rates, weights = args
    return -rates * y + jnp.tanh(weights @ y) * jnp.cos(t)


def _sine(t, y, args):
    return lx.DiagonalLinearOperator(0.3 * jnp.sin(y))


def _stored_sweep(recurrence):
    drift, coefficients, first, last, _ = recurrence

    def body(k, i):
        return tree.where(i <= last, next_stage(drift, coefficients, i, k), k), None

    end, _ = jax.lax.scan(body, first, jnp.arange(2, 201, dtype=jnp.int32))
    return end, tree.zeros_like(end.value)


@eqx.filter_jit
def _both_gradients(solver, stages, inputs, xi):
    h = jnp.ones((), xi.dtype)

    def reversed_stages(inputs):
        y0, args = inputs
        y1, state = step(solver, _neural_drift, _sine, h, y0, xi, xi[::-1], args)
        return jnp.sum(jnp.sin(y1)), state.stages

    def stored_stages(inputs):
        y0, args = inputs
        terms = sk.SDETerm(_neural_drift, _sine, GivenPath(h, xi, xi[::-1]))
        equation = equation_over(terms, 0 * h, h, y0, args, with_bridge=True)
        c = solver._coefficients(stages, 0 * h)
        end = solver._advance(equation, c, Point(y0), _stored_sweep).end
        return jnp.sum(jnp.sin(end.output))

    return jax.grad(reversed_stages, has_aux=True)(inputs), jax.grad(stored_stages)(
        inputs
    )


def _distance(a, b):
    a, b = (np.concatenate([np.ravel(x) for x in jtu.tree_leaves(g)]) for g in (a, b))
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def _random_step(solver, seed):
    """The inputs of one step, in float32 and the same in float64."""
    rng = np.random.default_rng(seed)
    rates = 0.8 * float(solver.stages.spectral_radius) * np.geomspace(1e-5, 1, 8)
    y0, weights, xi = (rng.normal(size=shape) for shape in (8, (8, 8), 8))
    single = jtu.tree_map(np.float32, ((y0, (rates, 0.03 * weights)), xi))
    return single, jtu.tree_map(np.float64, single)


# These steps take differences of terms of size h·ρ. Beyond 50 stages in float32, that
# alone costs any gradient more than 1e-4, stored or reversed.
CANCELLING = (sk.PSKROCK, sk.SROCK2)


@every_published_solver
@skrock_by_default
def test_reversed_stages_match_stored_stages(cls):
    for s in [*range(fewest(cls), 12), 20, 50, 100, 150, 199, 200]:
        solver = forced(cls, s, 1)
        single, double = _random_step(solver, s)
        (found, taken), stored = _both_gradients(solver, jnp.int32(s), *double)
        assert taken == s and _distance(found, stored) <= 1e-10, s
        if s <= 50 or cls not in CANCELLING:
            (found, taken), stored = _both_gradients(solver, jnp.int32(s), *single)
            assert taken == s and _distance(found, stored) <= 1e-4, s


@pytest.mark.parametrize("cls", CANCELLING)
@pytest.mark.extended
def test_reversal_is_as_accurate_as_storing_where_float32_cancels(cls):
    for s in (100, 150, 200):
        solver, errors = forced(cls, s, 1), []
        for seed in range(32):
            single, double = _random_step(solver, seed)
            _, exact = _both_gradients(solver, jnp.int32(s), *double)
            (found, _), stored = _both_gradients(solver, jnp.int32(s), *single)
            errors.append([_distance(found, exact), _distance(stored, exact)])
        of_reversed, of_stored = np.median(errors, axis=0)
        assert 1e-4 < of_stored < 3e-3 and of_reversed < 2 * of_stored, s


@pytest.mark.extended
def test_reversal_in_float32_at_a_very_large_damping():
    for s in (3, 10, 50, 200):
        solver = forced(sk.SKROCK, s, 1, damping=400)
        single, _ = _random_step(solver, s)
        (found, _), stored = _both_gradients(solver, jnp.int32(s), *single)
        assert _distance(found, stored) <= 1e-4, s


@pytest.mark.parametrize("taper, expected", [(None, 4), (1.2, 2)])
@pytest.mark.extended
def test_divided_step_in_float32_matches_forward_mode(taper, expected):
    solver = sk.BalancedSKROCK(taper=taper)

    @jax.jit
    def both(inputs, xi):
        def fn(inputs):
            y1, state = step(
                solver, _neural_drift, _sine, 1.0, inputs[0], xi, xi, inputs[1]
            )
            return jnp.sum(jnp.sin(y1)), state.damping

        _, along, damping = jax.jvp(fn, (inputs,), (inputs,), has_aux=True)
        return along, tree.dot(jax.grad(fn, has_aux=True)(inputs)[0], inputs), damping

    single, _ = _random_step(forced(sk.SKROCK, 100, 1), 0)
    with jax.enable_x64(False):
        forwards, backwards, damping = map(float, both(*single))
    assert damping == expected and backwards == pytest.approx(forwards, rel=1e-4)


class Drift(eqx.Module):
    rate: jax.Array

    def __call__(self, t, y, args):
        return -self.rate * jnp.array([1, 300.0]) * y + args * jnp.sin(y[::-1] + t)


SAVE_ALL = diffrax.SaveAt(
    subs=[
        diffrax.SubSaveAt(ts=[0.25, 0.31, 0.7], t1=True),
        diffrax.SubSaveAt(steps=True),
    ]
)


GRID = sk.GridBrownianPath(0, 1, 0.1, (2,), jr.key(0))
TABLE = TabulatedPath(10, np.zeros(2), np.random.default_rng(0))


def loss(x, solver, adjoint, path=TABLE):
    """Depends on x through a term, `args`, a closure and y0."""
    diffusion = lambda t, y, args: x[2] * _sine(t, y, args)
    terms = sk.SDETerm(Drift(x[0]), diffusion, path)
    options = dict(saveat=SAVE_ALL, adjoint=adjoint, max_steps=14)
    sol = diffrax.diffeqsolve(terms, solver, 0, 1, 0.1, x[3:], x[1], **options)
    return jnp.sum(sol.ys[0] ** 2) + jnp.sum(jnp.sin(sol.ys[1][:10]))


X = jnp.array([1.0, 0.7, 0.9, 0.5, -0.4])
LANES = jnp.stack([X, X.at[0].set(9.0)])


def differences(fn, x, eps=1e-6):
    return np.array([(fn(x + e) - fn(x - e)) / (2 * eps) for e in eps * np.eye(len(x))])


@eqx.filter_jit
def _value(x, path):
    return loss(x, sk.SKROCK(), diffrax.ForwardMode(), path)


# `SKROCK` is under every adjoint below.
@pytest.mark.parametrize("cls", SOLVERS[1:])
@pytest.mark.extended
def test_reversible_adjoint_matches_finite_differences(cls):
    fn = jax.jit(jax.value_and_grad(lambda x: loss(x, cls(), sk.ReversibleAdjoint())))
    expected = differences(lambda x: fn(x)[0], X)
    np.testing.assert_allclose(fn(X)[1], expected, rtol=1e-6, atol=1e-8)


def grad_of_vmap(fn):
    return jax.grad(lambda xs: jnp.sum(jax.vmap(fn)(xs)))


def vmap_of_grad(fn):
    return jax.vmap(jax.grad(fn))


def vmap_of_jacfwd(fn):
    return jax.vmap(jax.jacfwd(fn))


@pytest.mark.parametrize(
    "adjoint, transform, path",
    [
        (diffrax.RecursiveCheckpointAdjoint(), grad_of_vmap, GRID),
        (diffrax.ForwardMode(), vmap_of_jacfwd, TABLE),
        (diffrax.DirectAdjoint(), grad_of_vmap, TABLE),
        (diffrax.DirectAdjoint(), vmap_of_grad, TABLE),
        (sk.ReversibleAdjoint(), vmap_of_grad, GRID),
        (sk.ReversibleAdjoint(checkpoint_every=4), grad_of_vmap, TABLE),
    ],
    ids=lambda x: getattr(x, "__name__", type(x).__name__),
)
@pytest.mark.by_default(path=[GRID], transform=[vmap_of_grad])
def test_adjoints_under_vmap_with_different_stages(adjoint, transform, path):
    found = jax.jit(transform(lambda x: loss(x, sk.SKROCK(), adjoint, path)))(LANES)
    expected = [differences(lambda x: _value(x, path), x) for x in LANES]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "adjoint", [diffrax.RecursiveCheckpointAdjoint(), sk.ReversibleAdjoint()]
)
@pytest.mark.extended
def test_times_and_second_derivatives(adjoint):
    def fn(x):
        term, solver = diffrax.ODETerm(Drift(x[2])), sk.SKROCK(stages=6)
        sol = diffrax.diffeqsolve(
            term,
            solver,
            x[0],
            x[1],
            x[3],
            jnp.ones(2),
            0.7,
            adjoint=adjoint,
            max_steps=9,
        )
        return jnp.sum(sol.ys**2)

    @jax.jit
    def derivatives(x):
        return jax.jvp(jax.value_and_grad(fn), (x,), (v,))

    x, v = jnp.array([0.1, 0.85, 1.0, 0.1]), jnp.array([0.3, -1, 0.5, 0.2])
    (_, gradient), (_, curvature) = derivatives(x)
    value = lambda x: derivatives(x)[0][0]
    np.testing.assert_allclose(gradient, differences(value, x, 1e-7), rtol=1e-6)
    hessian = differences(lambda x: derivatives(x)[0][1], x, 1e-7)
    np.testing.assert_allclose(curvature, v @ hessian, rtol=1e-6)


@pytest.mark.extended
def test_lanes_that_stop_early_or_fail_leave_the_others_gradient_alone():
    def final(rate, scale, t1):
        term = diffrax.ODETerm(lambda t, y, args: -rate * scale * y)
        adjoint, solver = sk.ReversibleAdjoint(), sk.SKROCK()
        sol = diffrax.diffeqsolve(
            term, solver, 0, t1, 0.125, 1.0, adjoint=adjoint, max_steps=8, throw=False
        )
        return jnp.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], 0)

    lanes = (jnp.array([1, 1, 1e30]), jnp.array([1, 0.25, 1]))
    total = lambda rate: jnp.sum(jax.vmap(final, (None, 0, 0))(rate, *lanes))
    # One stage is Euler's method: (1 − rate / 8)ⁿ for n = 8 and 2.
    assert jax.grad(total)(1.0) == pytest.approx(-((7 / 8) ** 7) - 7 / 32, rel=1e-12)


@pytest.mark.extended
def test_custom_vjp_drift_gets_a_spectral_radius_and_a_gradient():
    @jax.custom_vjp
    def times(a, y):
        return a * y

    times.defvjp(lambda a, y: (a * y, (a, y)), lambda r, g: (g * r[1], g * r[0]))

    def solve(rates):
        term = diffrax.ODETerm(lambda t, y, args: -times(rates, y))
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        sol = diffrax.diffeqsolve(
            term, sk.SKROCK(0.05), 0, 1, 0.1, jnp.ones(2), saveat=saveat
        )
        return jnp.sum(sol.ys), sol.solver_state.spectral_radius

    fn, rates = jax.jit(jax.value_and_grad(solve, has_aux=True)), jnp.array([1, 500.0])
    (_, radius), gradient = fn(rates)
    assert radius == pytest.approx(550, rel=1e-3)
    np.testing.assert_allclose(
        gradient, differences(lambda x: fn(x)[0][0], rates), 1e-5
    )


def test_reversible_adjoint_reruns_no_stage():
    calls = []

    def drift(t, y, rate):
        jax.debug.callback(lambda: calls.append(1))
        return -rate * y

    @eqx.filter_jit
    @eqx.filter_grad
    def run(rate, solver):
        term, options = diffrax.ODETerm(drift), dict(adjoint=sk.ReversibleAdjoint())
        return diffrax.diffeqsolve(term, solver, 0, 4, 1, 1.0, rate, **options).ys[0]

    totals = []
    for s in (10, 30):
        calls.clear()
        jax.block_until_ready(run(jnp.array(1.0), forced(sk.SKROCK, s, 1)))
        jax.effects_barrier()
        totals.append(len(calls))
    # Per stage: once forwards, and backwards once to undo it and once in the pullback.
    assert totals[1] - totals[0] == 3 * 4 * 20


@pytest.mark.extended
def test_a_front_into_exact_zeros_has_a_finite_gradient():
    n = 50
    x = (np.arange(n) + 0.5) / n

    def conduction(t, heat, k):
        flux = k * (0.5 * (heat[1:] + heat[:-1])) ** 2.5 * jnp.diff(heat) * n
        return jnp.diff(jnp.pad(flux, 1)) * n

    def moment(k):
        term, y0 = diffrax.ODETerm(conduction), jnp.where(x < 0.2, 1.0, 0.0)
        options = dict(max_steps=16, adjoint=sk.ReversibleAdjoint())
        sol = diffrax.diffeqsolve(term, sk.SKROCK(), 0, 0.3, 0.03, y0, k, **options)
        return sol.ys[0] @ x**2

    # By reverse mode through 5,000 of Euler's steps.
    assert jax.jit(jax.grad(moment))(1.0) == pytest.approx(0.2466, rel=0.01)


@pytest.mark.extended
@pytest.mark.parametrize("parameters", [1, 10_000])
def test_tapered_lanes_that_freeze_divide_join_or_fail_match_finite_differences(
    parameters,
):
    rates = np.array([[1, 300], [5, 1e4], [3e3, 300], [1, 3e11]])

    def end(x, rates):
        path = sk.GridBrownianPath(0, 1, 0.1, (), jr.key(0))
        weights = x[0] * jnp.linspace(1, 2, parameters)

        def slow(t, y, _):
            # Until this time every lane keeps it frozen.
            rate = jnp.where(t > 0.45, rates[0], 1)
            return rate * jnp.mean(weights * (0.6 + 0.1 * jnp.sin(y + t) - y))

        fast = lambda t, y, _: x[1] * rates[1] * (0.5 - y)
        noise = lambda t, y, _: x[2] * y**0.5
        terms = diffrax.MultiTerm(sk.SlowTerm(slow), sk.SDETerm(fast, noise, path))
        options = dict(adjoint=sk.ReversibleAdjoint(), max_steps=10, throw=False)
        sol = diffrax.diffeqsolve(terms, sk.BalancedSKROCK(), 0, 1, 0.1, 1.0, **options)
        solved = sol.result == diffrax.RESULTS.successful
        return jnp.where(solved, sol.ys[0], 0), solved

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def loss(x):
        ends, solved = jax.vmap(end, (None, 0))(x, rates)
        return ends.sum(), solved

    x = np.array([1, 1, 0.3])
    (_, solved), gradient = loss(x)
    change = lambda e: (loss(x + e)[0][0] - loss(x - e)[0][0]) / 2e-6
    assert solved.tolist() == [True, True, True, False]
    np.testing.assert_allclose(gradient, [*map(change, 1e-6 * np.eye(3))], rtol=1e-5)


@jax.jit
@jax.value_and_grad
def _saved_loss(k, starts, cubic):
    def solve(y0):
        drift = lambda t, y, args: k * jnp.where(cubic, -(y**3), y * (y - 1))
        path = sk.GridBrownianPath(0, 1, 0.1, (), jr.key(0))
        terms, saveat = (
            sk.SDETerm(drift, lambda *_: 0.1, path),
            diffrax.SaveAt(ts=jnp.linspace(0, 1, 8)),
        )
        options = dict(saveat=saveat, throw=False, max_steps=10)
        return diffrax.diffeqsolve(terms, sk.BalancedSKROCK(), 0, 1, 0.1, y0, **options)

    sol = jax.vmap(solve)(starts)
    good = sol.result == diffrax.RESULTS.successful
    return jnp.where(good[:, None], sol.ys, 0).sum()


@pytest.mark.parametrize(
    "starts, cubic", [([8, 0.2], True), ([0.2, 30], False)], ids=["far", "failed lane"]
)
@pytest.mark.extended
def test_gradient_through_saved_values(starts, cubic):
    loss = lambda k: _saved_loss(k, np.array(starts, float), np.array(cubic))
    change = (loss(10 + 1e-6)[0] - loss(10 - 1e-6)[0]) / 2e-6
    assert change != 0
    np.testing.assert_allclose(loss(10.0)[1], change, rtol=1e-4)
