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
from given_draws import MOST, PIECE, response, step
from support import FINAL, gauss_hermite, slope, succeeded

import diffrax_skrock as sk
from diffrax_skrock._base import hashing
from diffrax_skrock._stages.method import Point

UNTAPERED = sk.BalancedSKROCK(taper=None)


def covariances(matrix, s, damping=0.0, noise=(1, 1)):
    """For dX = matrix X dt + noise dW at h = 1: of the output, then of each point."""
    a, b = map(np.asarray, response(UNTAPERED, np.array(matrix), np.int32(s), damping))
    b = b * np.tile(noise, MOST + 3)
    chain = scipy.linalg.solve_discrete_lyapunov(a[0], b[0] @ b[0].T)
    return (a @ chain @ a.swapaxes(1, 2) + b @ b.swapaxes(1, 2))[1 : s + 2]


def length(s):
    return float(sk.stability_length(sk.BalancedSKROCK(s)))


@hypothesis.given(
    s=st.integers(1, MOST),
    damping=st.sampled_from([0.0, 2.0, 4.0]),
    depths=st.tuples(st.floats(1e-4, 1), st.floats(1e-4, 1)),
    angle=st.floats(0, 3),
)
def test_exact_covariance_under_detailed_balance(s, damping, depths, angle):
    reach = sk.BalancedSKROCK()._coefficients(jnp.int32(s), jnp.array(damping)).length
    turn = scipy.linalg.expm([[0, angle], [-angle, 0]])
    matrix = -turn @ np.diag(float(reach) * np.array(depths)) @ turn.T
    exact = -np.linalg.inv(matrix) / 2
    assert np.abs(covariances(matrix, s, damping) - exact).max() < 1e-8 * exact.max()


@pytest.mark.parametrize(
    "rate, ratio",
    [(0.1, 1), (3, 1.02), (30, 1.28), (100, 2.35), (300, 121.92), (1000, 2.17)],
)
def test_variance_of_a_mode_that_follows_a_stiff_one(rate, ratio):
    # There is no detailed balance. The manual quotes these ratios.
    matrix = np.array([[-300, 0], [rate, -rate]], float)
    s = next(s for s in range(1, 99) if length(s) > 1.1 * max(rate, 300))
    exact = scipy.linalg.solve_continuous_lyapunov(matrix, -np.diag([1.0, 0]))
    found = covariances(matrix, s, noise=(1, 0))[0]
    assert found[0, 0] == pytest.approx(exact[0, 0], rel=1e-9)
    assert found[1, 1] / exact[1, 1] == pytest.approx(ratio, abs=0.01)


@pytest.mark.parametrize("s", [1, 2, 7, MOST])
def test_a_free_mode_follows_the_path_exactly(s):
    _, b = response(UNTAPERED, np.zeros((2, 2)), np.int32(s), 0.0)
    np.testing.assert_allclose(
        b[0], np.kron(np.eye(MOST + 3)[1], np.eye(2)), atol=1e-12
    )


@pytest.mark.parametrize("s", [1, 2, 3, 5, 12, MOST])
def test_mean_square_stable_on_the_whole_domain(s):
    solver, p = (
        sk.BalancedSKROCK(s),
        -length(s) * np.sin(np.linspace(0, np.pi / 2, 999)),
    )
    for share in (0, 0.5, 1):
        assert sk.mean_square_gain(solver, p, np.sqrt(-2 * share * p)).max() <= 1 + 1e-9
    # It is unstable just where the equation is.
    assert sk.mean_square_gain(solver, p[1:], np.sqrt(-2.01 * p[1:])).min() > 1
    # The gain is that of the shipped step, whose noise is q times the last output.
    a, b = map(np.asarray, response(UNTAPERED, p[500] * np.eye(2), np.int32(s), 0.0))
    moments = np.stack([a[:2, 0, 0] ** 2, 3 * np.sum(b[:2, 0] ** 2, axis=1)], axis=1)
    gain = sk.mean_square_gain(solver, p[500], 3**0.5)
    assert gain == pytest.approx(np.abs(np.linalg.eigvals(moments)).max(), rel=1e-9)


def _drift(x):
    return jnp.sin(2 * x) - x


@jax.jit
def _local(method, s, h, wave, draws):
    fields = _drift, lambda x, w: (1 + wave * jnp.cos(x)) * w
    x0 = jnp.array(0.4)
    one = lambda draws: step(method, *fields, s, 0.0, h, Point(x0, x0), draws)[0].y
    return jax.vmap(one)(draws)


@pytest.mark.parametrize("method", [UNTAPERED, PIECE], ids=["untapered", "tapered"])
@pytest.mark.parametrize("s", [1, 2, 3])
@pytest.mark.parametrize("wave, order", [(0.0, 1), (0.5, 0.5)])
def test_weak_order_one_and_strong_order(method, s, wave, order):
    # Local errors, by quadrature over ΔW and every stage's draw. After Milstein,
    # a weak one of O(h²) gives order 1, and then a strong one of O(h^(p+½)) order p.
    nodes, weights = gauss_hermite(4)
    grid = np.indices((4,) * 5).reshape(5, -1).T
    draws = np.pad(nodes[grid], ((0, 0), (0, MOST - 2)))
    weights, xi = weights[grid].prod(1), draws[:, 1]
    x0, hs = 0.4, [2.0**-12, 2.0**-14]
    f, g, dg = float(_drift(x0)), 1 + wave * np.cos(x0), -wave * np.sin(x0)
    weak, strong = [], []
    for h in hs:
        x1 = np.asarray(_local(method, np.int32(s), h, wave, draws))
        generated = -f * np.sin(x0) - g**2 / 2 * np.cos(x0)
        weak.append(weights @ np.cos(x1) - np.cos(x0) - h * generated)
        milstein = x0 + h * f + h**0.5 * g * xi + h * g * dg * (xi**2 - 1) / 2
        strong.append(np.sqrt(weights @ (x1 - milstein) ** 2))
    assert slope(hs, weak) == pytest.approx(2, abs=0.05)
    assert slope(hs, strong) == pytest.approx(order + 0.5, abs=0.05)


@pytest.mark.parametrize("draw", [hashing.binomial, hashing.normal])
def test_hashed_draws_are_white(draw):
    like, n = jnp.zeros(64), 2**14
    of = lambda step, j: draw(hashing.fold(hashing.fold(5, step), j), like)
    x = jax.vmap(lambda step: jnp.concatenate([of(step, 0), of(step, 1)]))(
        jnp.arange(n)
    )
    x = np.concatenate([x[1:], x[:-1], np.ones((n - 1, 1))], axis=1)
    # Of 33,000 covariances, between entries, stages and steps, and of the means.
    assert np.abs(x.T @ x / n - np.eye(257)).max() < 5 * (2 / n) ** 0.5
    assert np.mean(x[:, :128] ** 4) == pytest.approx(3, abs=0.1)


def _averaging(y):
    return jnp.stack([y[1] ** 2 - y[0], -1e4 * y[1], -y[2]])


def _channel(y):
    return y[0] ** 2 / 2 + 500 * (1 + 3 * jnp.exp(-(y[0] ** 2))) * y[1] ** 2 + y[2] ** 2


def _bond(y):
    return 1000 * (jnp.linalg.norm(y) - 1) ** 2


def _models(t, y, index):
    fields = [
        _averaging,
        jax.grad(lambda y: -_channel(y)),
        jax.grad(lambda y: -_bond(y)),
    ]
    return jax.lax.switch(index, fields, y)


@eqx.filter_jit
def _paths(index, sigma, y0, t1):
    def solve(key):
        path = sk.GridBrownianPath(0, t1, 0.05, (3,), key)
        terms = sk.SDETerm(_models, lambda *_: lx.DiagonalLinearOperator(sigma), path)
        saveat = diffrax.SaveAt(ts=t1 * jnp.linspace(0.05, 1, 20))
        solver = sk.BalancedSKROCK()
        return diffrax.diffeqsolve(
            terms, solver, 0, t1, 0.05, y0, index, saveat=saveat
        ).ys

    return jax.vmap(solve)(jr.split(jr.key(0), 256))


def paths(index, sigma, y0, t1):
    numbers = (np.array(x, float) for x in (sigma, y0, t1))
    return np.asarray(_paths(np.array(index), *numbers))


def assert_within_five_percent(samples, truth):
    assert abs(samples.mean() - truth) < 0.05 * truth + 3 * samples.std() / 16


@pytest.mark.parametrize("z", [0, 5])
@pytest.mark.by_default(z=[5])
def test_what_depends_on_a_stiff_variance_is_right(z):
    ys = paths(0, [0, 2e4**0.5, 0], [0, z, 0], 2)
    assert_within_five_percent(ys[:, -1, 0], 1 - np.exp(-2))
    # Just after the start, where a transient that lingered would show most.
    assert ys[:, 0, 0].mean() == pytest.approx(1 - np.exp(-0.1), abs=0.015)

    x = np.linspace(-7, 7, 2001)
    density = np.exp(-(x**2) / 2) / np.sqrt(1 + 3 * np.exp(-(x**2)))
    ys = paths(1, [2**0.5] * 3, [0, z, 0], 20)[:, 2:]
    assert_within_five_percent(
        (ys[..., 0] ** 2).mean(1), np.average(x**2, weights=density)
    )

    r = np.linalg.norm(paths(2, [2**0.5] * 3, [0, 0, z or 1], 2), axis=-1)
    assert_within_five_percent(r.var(1, ddof=1), 1 / 2000)


@pytest.mark.extended
def test_slow_modes_follow_the_path_that_other_solvers_follow():
    path = diffrax.VirtualBrownianTree(0, 1, 2**-12, (2,), jr.key(0))
    drift = lambda t, y, args: jnp.stack([-y[0], -2e4 * y[1]])
    terms = sk.SDETerm(drift, lambda *_: lx.DiagonalLinearOperator(jnp.ones(2)), path)
    solver, y0 = sk.BalancedSKROCK(), jnp.array([1.0, 3.0])
    sol = diffrax.diffeqsolve(terms, solver, 0, 1, 1 / 32, y0, saveat=FINAL)
    ts = jnp.linspace(0, 1, 1025)
    increments = jax.vmap(path.evaluate)(ts[:-1], ts[1:])[:, 0]
    exact = float(np.exp(-1) + np.exp(ts[1:] - 1) @ increments)
    assert succeeded(sol) and sol.ys[0, 0] == pytest.approx(exact, abs=0.03)


class Stretch(sk.GridBrownianPath):
    start: jax.Array

    def __init__(self, start):
        super().__init__(0, 1000, 1 / 32, (), jr.key(0))
        self.start = start

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        return super().evaluate(t0 + self.start, t1 + self.start, left, use_levy)


@pytest.mark.extended
@pytest.mark.parametrize("stages", [30, sk.StageController()], ids=["fixed", "tapered"])
def test_stretches_of_one_path_have_independent_stiff_modes(stages):
    def solve(start):
        terms = sk.SDETerm(
            lambda t, y, _: -1e4 * y, lambda *_: 2e4**0.5, Stretch(start)
        )
        options = dict(saveat=diffrax.SaveAt(steps=True), max_steps=32)
        solver = sk.BalancedSKROCK(stages)
        return diffrax.diffeqsolve(terms, solver, 0, 1, 1 / 32, 0.0, **options).ys

    ys = np.asarray(jax.jit(jax.vmap(solve))(jnp.arange(512.0)))
    assert abs(np.mean(ys[1:] * ys[:-1])) < 4 / ys.size**0.5
