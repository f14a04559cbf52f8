import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
from support import (
    FIRST_ORDER,
    every_published_solver,
    fewest,
    forced,
    gauss_hermite,
    slope,
    steps,
    tensor_rule,
)

import diffrax_skrock as sk

SIGNS = (np.array([-1.0, 1.0]), np.array([0.5, 0.5]))


def stage_counts(cls):
    return [fewest(cls), 5, 100]


# The paper's first experiment: X = sinh(asinh X_0 + t/2 + W/√2).
def ito_drift(t, x, args):
    return x / 4 + jnp.sqrt(x**2 + 1) / 2


def stratonovich_drift(t, x, args):
    return jnp.sqrt(x**2 + 1) / 2


def diffusion(t, x, args):
    return jnp.sqrt((x**2 + 1) / 2)


def diagonal_diffusion(t, x, args):
    return lx.DiagonalLinearOperator(diffusion(t, x, args))


def drift_for(cls):
    return stratonovich_drift if cls is sk.StratonovichSROCK else ito_drift


def solution(x0, t, w):
    return np.sinh(np.arcsinh(x0) + t / 2 + w / np.sqrt(2))


@every_published_solver
@pytest.mark.by_default(cls=[sk.SKROCK, sk.SROCK2])
def test_global_weak_order(cls):
    # E asinh X(1) = 1/2, by iterating the step's transition operator on a grid.
    z = np.linspace(-6, 7, 131)
    nodes, weights = gauss_hermite(10)
    x0, xi = (a.ravel() for a in np.meshgrid(np.sinh(z), nodes, indexing="ij"))
    hs = [1 / 32, 1 / 64, 1 / 128]
    for s in stage_counts(cls):
        errors = []
        for h in hs:
            solver = forced(cls, s, h)
            x1, state = steps(
                solver, drift_for(cls), diffusion, jnp.array(h), x0, xi, 0 * xi
            )
            assert np.all(state.stages == s)
            z1, u = np.arcsinh(np.asarray(x1)).reshape(len(z), -1), z
            for _ in range(round(1 / h)):
                u = scipy.interpolate.CubicSpline(z, u)(z1) @ weights
            errors.append(u[np.argmin(np.abs(z))] - 0.5)
        assert slope(hs, errors) == pytest.approx(2 if cls is sk.SROCK2 else 1, abs=0.1)


FINE = 2048


def _mixed_drift(t, x, args):
    return jnp.stack([ito_drift(t, x[0], args), jnp.sin(2 * x[1]) - x[1]])


def _mixed_diffusion(t, x, args):
    return jnp.stack([diffusion(t, x[0], args), 1.0])


class _Sampled(diffrax.AbstractPath):
    values: jax.Array
    t0 = 0.0
    t1 = 1.0

    def evaluate(self, t0, t1=None, left=True, **kwargs):
        at = lambda t: self.values[jnp.round(t * FINE).astype(int)]
        return at(t1) - at(t0)


@eqx.filter_jit
def _solve_paths(solver, h, ws):
    def solve(w):
        terms = sk.SDETerm(_mixed_drift, _mixed_diffusion, _Sampled(w))
        return diffrax.diffeqsolve(terms, solver, 0, 1, h, jnp.zeros(2)).ys[0]

    return jax.vmap(solve)(ws)


@pytest.mark.parametrize("cls", FIRST_ORDER)
@pytest.mark.extended
def test_global_strong_order(cls):
    # The first component has multiplicative noise, and the second additive.
    paths = 1000
    dw = np.random.default_rng(0).normal(size=(paths, FINE)) / FINE**0.5
    ws = np.pad(np.cumsum(dw, axis=1), ((0, 0), (1, 0)))
    x, f = np.zeros(paths), lambda x: (np.sin(2 * x) - x) / FINE
    for increment in dw.T:
        x = x + (f(x) + f(x + f(x) + increment)) / 2 + increment
    exact = np.stack([solution(0, 1, ws[:, -1]), x], axis=1)
    for s in stage_counts(cls):
        coarse, fine = (
            np.abs(_solve_paths(forced(cls, s, h), jnp.array(h), ws) - exact)
            for h in (1 / 32, 1 / 128)
        )
        order = np.log(coarse.mean(0) / fine.mean(0)) / np.log(4)
        spread = np.hypot(*(e.std(0) / e.mean(0) for e in (coarse, fine)))
        standard_error = spread / paths**0.5 / np.log(4)
        # The postprocessor adds noise of size √h, however simple the equation.
        expected = [0.5, 0.5 if cls is sk.PSKROCK else 1]
        assert np.all(np.abs(order - expected) < 4 * standard_error), (s, order)


BASE = np.array([[0.2, 1.0], [-0.6, 0.4]])
COMMUTING = np.stack([BASE, 0.5 * np.eye(2) - BASE @ BASE])


def _linear_drift(t, x, args):
    return args @ x


def _commuting_diffusion(t, x, args):
    return (COMMUTING @ x).T


@pytest.mark.parametrize("noise", ["scalar", "diagonal", "commutative"])
@pytest.mark.parametrize("cls", [sk.SKROCKMilstein, sk.StratonovichSROCK])
@pytest.mark.by_default(noise=["commutative"])
def test_strong_order_one(cls, noise):
    # By Milstein's theorem: a local error of mean O(h²) and root mean square O(h^1.5).
    nodes, weights = tensor_rule(*[gauss_hermite(8)] * (1 if noise == "scalar" else 2))
    x0, args = np.broadcast_to([0.3, -1.0], (len(nodes), 2)), None
    exact = lambda h: solution(x0, h, h**0.5 * nodes)
    if noise == "scalar":
        fields, xi = (drift_for(cls), diffusion), nodes[:, 0]
    elif noise == "diagonal":
        fields, xi = (drift_for(cls), diagonal_diffusion), nodes
    else:
        fields, xi, args = (_linear_drift, _commuting_diffusion), nodes, -BASE
        if cls is sk.SKROCKMilstein:
            args = args + (COMMUTING @ COMMUTING).sum(0) / 2
        exponent = lambda h: -h * BASE + h**0.5 * np.tensordot(nodes, COMMUTING, 1)
        exact = lambda h: scipy.linalg.expm(exponent(h)) @ x0[0]
    hs = [2.0**-10, 2.0**-12]
    for s in stage_counts(cls):
        errors = [
            steps(forced(cls, s, h), *fields, jnp.array(h), x0, xi, xi[::-1], args)[0]
            - exact(h)
            for h in hs
        ]
        assert slope(hs, [np.linalg.norm(weights @ e) for e in errors]) > 1.95
        rms = [np.sqrt(np.sum(weights @ e**2)) for e in errors]
        assert slope(hs, rms) == pytest.approx(1.5, abs=0.05)


def _general_drift(t, x, args):
    return jnp.stack([jnp.sin(x[1] + t) - x[0], x[0] * x[1] - jnp.cos(2 * t)])


def _general_diffusion(t, x, args):
    rows = [[x[1], jnp.cos(x[0] + t), 0.3], [jnp.sin(x[0]), 0.5, x[0] * x[1] + t]]
    return jnp.array(rows)


def _observable(t, x):
    return jnp.sin(x[0] + 2 * x[1]) + x[0] ** 2 * x[1]


def _generator(u, stratonovich):
    def applied(t, x):
        f, g = _general_drift(t, x, None), _general_diffusion(t, x, None)
        if stratonovich:
            dg = jax.jacfwd(_general_diffusion, 1)(t, x, None)
            f = f + jnp.einsum("irj,jr->i", dg, g) / 2
        second = jnp.sum(g @ g.T * jax.hessian(u, 1)(t, x)) / 2
        return jax.grad(u)(t, x) + f @ jax.grad(u, 1)(t, x) + second

    return applied


@pytest.mark.parametrize("cls", [sk.SKROCKMilstein, sk.StratonovichSROCK, sk.SROCK2])
@pytest.mark.by_default(cls=[sk.SROCK2])
def test_local_weak_order_for_non_commutative_non_square_noise(cls):
    nodes, weights = tensor_rule(*[gauss_hermite(4)] * 3, *[SIGNS] * 3)
    x0 = jnp.array([0.4, -0.7])
    once = _generator(_observable, cls is sk.StratonovichSROCK)
    twice = _generator(once, cls is sk.StratonovichSROCK)
    u, lu, llu = jax.jit(lambda x: [f(0.0, x) for f in (_observable, once, twice)])(x0)
    inputs = (jnp.broadcast_to(x0, (len(nodes), 2)), nodes[:, :3], nodes[:, 3:])
    hs = [2.0**-10, 2.0**-11]
    for s in stage_counts(cls):
        errors = []
        for h in hs:
            solver = forced(cls, s, h)
            x1, _ = steps(
                solver, _general_drift, _general_diffusion, jnp.array(h), *inputs
            )
            errors.append(
                weights @ _observable(h, x1.T) - (u + h * lu + h**2 / 2 * llu)
            )
        assert slope(hs, errors) == pytest.approx(3 if cls is sk.SROCK2 else 2, abs=0.1)


def _riccati(t, y, args):
    return -2 * t * y**2


@every_published_solver
@pytest.mark.by_default(cls=[sk.SROCK2])
def test_order_on_an_ode(cls):
    hs, term = [1 / 100, 1 / 200], diffrax.ODETerm(_riccati)
    for s in stage_counts(cls):
        solve = lambda h, s=s: diffrax.diffeqsolve(
            term, forced(cls, s, h), 0, 2, jnp.array(h), 1.0
        )
        errors = [solve(h).ys[0] - 1 / 5 for h in hs]
        assert slope(hs, errors) == pytest.approx(cls().order(term), abs=0.1)


@pytest.mark.extended
def test_diagonal_milstein_cost_does_not_grow_with_the_dimension():
    calls = []

    def counted(t, x, args):
        jax.debug.callback(lambda: calls.append(1))
        return diagonal_diffusion(t, x, args)

    terms = sk.SDETerm(
        ito_drift, counted, sk.GridBrownianPath(0, 1, 1, (50,), jr.key(0))
    )
    # With fixed stages, so that the calls are the method's alone.
    diffrax.diffeqsolve(terms, sk.SKROCKMilstein(stages=2), 0, 1, 1, jnp.ones(50))
    jax.effects_barrier()
    assert len(calls) == 6
