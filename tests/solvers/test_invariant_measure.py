import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.special
from support import STEPS, forced, gauss_hermite, saved, slope, steps, tensor_rule

import diffrax_skrock as sk
from diffrax_skrock._solvers import pskrock
from diffrax_skrock._stages.chebyshev import Chebyshev


@pytest.mark.parametrize(
    "s, damping, omega1, c2, alpha",
    [
        # From 50-digit arithmetic.
        (2, 0.05, 0.259336419753, 0.0717692615455, 0.133289604762),
        (5, 0.05, 0.0413516356149, 0.0169180720413, 0.110358305148),
        (20, 0.05, 0.00258288891816, 0.00721830747204, 0.148249414237),
        (100, 0.05, 0.0001033114901, 0.00659850510472, 0.62776744244),
        (10, 4.0, 0.0287697932087, 0.250134117099, 0.318200932386),
        *[
            (s, 0.0, 1 / s**2, 1 / (2 * s) ** 2, (s - 1) / (2 * s**2))
            for s in (1, 3, 40)
        ],
    ],
)
def test_coefficients(s, damping, omega1, c2, alpha):
    c = Chebyshev(jnp.int32(s), jnp.array(damping))
    found = (c.omega1, *jax.jit(pskrock._order_conditions)(c))
    np.testing.assert_allclose(found, (omega1, c2, alpha), rtol=0, atol=1e-10)


def _force(t, x, args):
    sine, spring = args
    return -sine * jnp.sin(x) - spring * x


def _root_two(t, x, args):
    return jnp.sqrt(2.0)


def _step(solver, h, x, xi, eta, sine=1.0, spring=0.0):
    shape, args = np.broadcast(x, xi, eta).shape, jnp.array([sine, spring])
    # Padding to one size lets every test share a compilation.
    inputs = (np.resize(a, 2500) for a in np.broadcast_arrays(x, xi, eta))
    y1, _ = steps(solver, _force, _root_two, jnp.array(h), *inputs, args)
    return np.asarray(y1)[: np.prod(shape)].reshape(shape)


def _bias(solver, h):
    """Of E cos X for the potential −cos x, by Fourier collocation."""
    x, k = 2 * np.pi * np.arange(25) / 25, np.arange(-12, 13)
    nodes, weights = gauss_hermite(10)
    chain = _step(solver, h, x[:, None], nodes, 0.0)
    images = np.einsum("xnk,n->xk", np.exp(1j * chain[..., None] * k), weights)
    transition = (images @ np.exp(-1j * np.outer(k, x))).real / 25
    system = np.vstack([transition.T - np.eye(25), np.ones(25)])
    stationary = np.linalg.lstsq(system, np.eye(26)[-1], rcond=None)[0]
    nodes, weights = tensor_rule(*[gauss_hermite(10)] * 2)
    mean = stationary @ np.cos(_step(solver, h, x[:, None], *nodes.T)) @ weights
    return mean - scipy.special.i1(1) / scipy.special.i0(1)


HS = [1 / 32, 1 / 64, 1 / 128]


@pytest.mark.parametrize("s", [1, 2, 5, 20])
def test_order_two_for_the_invariant_measure(s):
    biases = [_bias(forced(sk.PSKROCK, s, h, damping=0.05), h) for h in HS]
    assert slope(HS, biases) == pytest.approx(2, abs=0.1)


@pytest.mark.extended
def test_the_papers_unsquared_recurrence_has_order_one():
    s, w0 = 5, 1 + 0.05 / 25
    t = [np.polynomial.Chebyshev.basis(i) for i in range(s + 1)]
    w1 = t[s](w0) / t[s].deriv()(w0)

    def r_s(power):
        r = [0, s**2 * w1**3 / (4 * w0)]
        for i in range(2, s + 1):
            nu = 2 * w0 * t[i - 1](w0) / t[i](w0)
            weight = s * w1 * t[i - 1].deriv()(w0) / ((i - 1) * t[i - 1](w0))
            r.append(nu * r[-1] + (1 - nu) * r[-2] + nu * w1 / w0 * weight**power)
        return r[-1]

    shift = 2 * (r_s(2) - r_s(1)) / (s * w0 * w1)

    class AsPrinted(sk.PSKROCK):
        def _advance(self, equation, c, start, sweep):
            def shifted(recurrence):
                kick = equation.noise(0, start.y)
                f = lambda side: equation.drift(0, start.y + side * c.nu1 * kick)
                more = shift * (f(1) - 2 * f(0) + f(-1))
                first = jax.tree.map(lambda x: x + more, recurrence.first)
                return sweep(recurrence._replace(first=first))

            return super()._advance(equation, c, start, shifted)

    biases = [_bias(forced(AsPrinted, s, h, damping=0.05), h) for h in HS]
    assert slope(HS, biases) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("s, p", [(1, -0.7), (2, -5.0), (5, -0.01), (20, -333.0)])
def test_exact_variance_for_ornstein_uhlenbeck_without_damping(s, p):
    solver = forced(sk.PSKROCK, s, 1.0, damping=0)
    a, b, c = _step(solver, 1.0, *np.eye(3), sine=0.0, spring=-p)
    assert b**2 / (1 - a**2) + c**2 == pytest.approx(1 / -p, rel=1e-9)


def test_one_undamped_stage_is_leimkuhler_matthews():
    h, xi = 0.3, np.random.default_rng(0).normal(size=6)
    solver, chain = forced(sk.PSKROCK, 1, h, damping=0), np.array([0.8])
    x = chain[0] + (h / 2) ** 0.5 * xi[0]
    for now, then in zip(xi, xi[1:]):
        x = x - h * np.sin(x) + (2 * h) ** 0.5 * (now + then) / 2
        reported = _step(solver, h, chain, now, then)
        assert reported[0] == pytest.approx(x, abs=1e-12)
        chain = _step(solver, h, chain, now, 0.0)


def _stiffening(t, x, args):
    return -(1 + 300 * jnp.floor(8 * t + 1e-6) ** 2) * x


@pytest.mark.extended
def test_postprocessing_never_disturbs_the_chain():
    # On a linear drift the chain is SK-ROCK's, and the rest is c σ times the bridge.
    path = sk.GridBrownianPath(0, 1, 1 / 8, (), jr.key(0))
    terms = sk.SDETerm(_stiffening, _root_two, path)
    bound = sk.StageController(lambda t, x, args: -_stiffening(t + 1 / 8, 1.0, args))

    def solve(cls):
        return diffrax.diffeqsolve(
            terms, cls(0.05, bound), 0, 1, 1 / 8, 1.0, saveat=STEPS
        )

    offsets = saved(solve(sk.PSKROCK)) - saved(solve(sk.SKROCK))
    counts = []
    for n, offset in enumerate(offsets):
        need, s = (1 + 300 * (n + 1) ** 2) / 8, 1
        while sk.stability_length(sk.SKROCK(stages=s)) < need:
            s += 1
        t, w0 = np.polynomial.Chebyshev.basis(s), 1 + 0.05 / s**2
        w1 = t(w0) / t.deriv()(w0)
        c2 = -1 / 4 + w1 / 2 + 0.75 * w1**2 * t.deriv(2)(w0) / t(w0)
        a, m, b = np.array([n, n + 0.5, n + 1]) / 8
        bridge = path.evaluate(jnp.array(a), jnp.array(m)) - path.evaluate(
            jnp.array(m), jnp.array(b)
        )
        assert offset == pytest.approx((2 * c2) ** 0.5 * float(bridge), abs=1e-10)
        counts.append(s)
    assert len(set(counts)) == 8
