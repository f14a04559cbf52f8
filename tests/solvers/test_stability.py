import functools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import lineax as lx
import mpmath
import numpy as np
import pytest
from support import (
    chebyshev_factors,
    every_published_solver,
    fewest,
    forced,
    laplacian,
    skrock_by_default,
    steps,
)

import diffrax_skrock as sk
from diffrax_skrock._stages.method import fewest_stages


def _drift(t, y, args):
    return args[0] * y


def _diffusion(t, y, args):
    return args[1] * y


def _exact(cls, p, q, xi, s, damping):
    """The paper's stability function, in 40 digits."""
    with mpmath.workdps(40):
        w0 = 1 + mpmath.mpf(damping) / s**2
        w1 = mpmath.chebyt(s, w0) / (s * mpmath.chebyu(s - 1, w0))
        x = w0 + w1 * p
        a = mpmath.chebyt(s, x) / mpmath.chebyt(s, w0)
        if cls is sk.SROCK:
            return float(a * (1 + q * xi))
        u = mpmath.chebyu(s - 1, x) / mpmath.chebyu(s - 1, w0)
        if cls is sk.SKROCKMilstein:
            return float(
                a + u**2 * (1 + w1 * p / 2) * (q * xi + q**2 * (xi**2 - 1) / 2)
            )
        return float(a + u * (1 + w1 * p / 2) * q * xi)


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.SROCK, sk.PSKROCK, sk.SKROCKMilstein])
@hypothesis.given(
    s=st.integers(1, 100),
    damping=st.floats(0, 10),
    depth=st.floats(0, 1),
    q=st.floats(-1.9, 1.9),
    xi=st.floats(-3, 3),
)
@hypothesis.example(s=100, damping=0.0, depth=0.999, q=1.9, xi=1.0)
@hypothesis.example(s=100, damping=10.0, depth=1.0, q=1.9, xi=1.0)
@hypothesis.example(s=1, damping=0.0, depth=0.5, q=1.0, xi=-1.0)
@skrock_by_default
def test_step_is_the_stability_function(cls, s, damping, depth, q, xi):
    if cls is sk.SKROCKMilstein:
        s, damping = max(s, 2), max(damping, 1.0)
    bound = forced(sk.SKROCK, s, 1, damping=damping).stages
    solver = cls(jnp.asarray(damping), bound)
    p = -depth * float(bound.spectral_radius)
    one, args = jnp.ones(1), jnp.array([p, q])
    y1, state = steps(solver, _drift, _diffusion, 1.0, one, xi * one, 0 * one, args)
    assert state.stages == s
    assert y1[0] == pytest.approx(_exact(cls, p, q, xi, s, damping), abs=1e-10)


def _stages_to_check(cls):
    # `scripts/stability_domains.py` goes through every count up to 10,000.
    if cls is sk.SROCK2:
        return range(3, 201)
    return [*range(fewest(cls), 72), 100, 101, 200, 201, 292, 293]


@every_published_solver
def test_gain_is_at_most_one_on_the_claimed_domain(cls):
    # The gain's bumps are evenly spaced in this angle: nine points each at s = 200.
    depths = np.sin(np.linspace(0, np.pi / 2, 1801)) ** 2
    lengths = []
    for s in _stages_to_check(cls):
        solver = cls(stages=s)
        lengths.append(float(sk.stability_length(solver)))
        p = -lengths[-1] * depths
        q2 = -p if cls is sk.StratonovichSROCK else -2 * p
        if cls is sk.SROCK2:
            q2 = np.where(p > -2, 0.99 * q2, q2)
        # The gain is convex in q², so the edges of the domain decide.
        gain = sk.mean_square_gain(solver, p, np.sqrt(np.stack([0 * q2, q2])))
        assert gain.max() <= 1 + 1e-9, s
    assert np.all(np.diff(lengths) > 0)


def test_srock2_exceeds_one_by_under_a_percent_at_the_edge():
    p = -np.linspace(0, 2, 1801)
    for s in (10, 20, 50, 200):
        q = np.sqrt(np.stack([-p, -2 * p]))
        assert sk.mean_square_gain(sk.SROCK2(stages=s), p, q).max() < 1.007


@pytest.mark.parametrize(
    "cls, ratio, counts",
    [
        (sk.SKROCK, 1.9, range(1, 201)),
        (sk.SKROCKMilstein, 1.2, range(3, 201)),
        (sk.SROCK2, 0.40, range(10, 201)),
    ],
)
def test_lengths(cls, ratio, counts):
    assert all(sk.stability_length(cls(stages=s)) >= ratio * s**2 for s in counts)


def test_milstein_at_two_stages_is_stable_beyond_its_length():
    # Its length is only 1.18 s², since that ends where the damping does.
    p = -np.linspace(0, 1.3 * 2**2, 1801)
    gain = sk.mean_square_gain(sk.SKROCKMilstein(stages=2), p, np.sqrt(-2 * p))
    assert gain.max() <= 1 + 1e-9


def test_gain_matches_closed_form_for_complex_arguments():
    p, q = np.array([-3 + 1j, -80 - 0.5j]), np.array([[1 + 1j], [4.0]])
    a, b = chebyshev_factors(p, 7, 0.05)
    gain = sk.mean_square_gain(sk.SKROCK(stages=7), p, q)
    np.testing.assert_allclose(gain, np.abs(a) ** 2 + np.abs(b * q) ** 2, rtol=1e-11)


def test_gain_has_a_gradient():
    gain = lambda p: sk.mean_square_gain(sk.SKROCK(stages=7), p, 1.0)
    exact = lambda p: np.sum(np.square(chebyshev_factors(p, 7, 0.05)))
    difference = (exact(-5 + 1e-5) - exact(-5 - 1e-5)) / 2e-5
    assert jax.grad(gain)(-5.0) == pytest.approx(difference, rel=1e-7)


def _heat(t, u, args):
    return 1e4 * laplacian(u)


def _unit_noise(t, u, args):
    return lx.DiagonalLinearOperator(jnp.ones_like(u))


@pytest.mark.parametrize(
    "s, allowed", [(22, 3 * 3e-6), (100, 3 * 4e-6), (300, 3 * 5e-6), (1000, 3 * 3e-5)]
)
def test_float32_step_is_accurate(s, allowed):
    h = np.float32(1.9 * s**2 / 4e4)
    u0 = np.sin(np.pi * np.arange(1, 101) / 101).astype(np.float32)
    xi = np.random.default_rng(0).normal(size=100).astype(np.float32)
    inputs = (jnp.asarray(h), u0[None], xi[None], xi[None])
    y1, state = steps(forced(sk.SKROCK, s, h), _heat, _unit_noise, *inputs)
    assert y1.dtype == np.float32 and state.stages == s

    matrix = 1e4 * (np.eye(100, k=1) + np.eye(100, k=-1) - 2 * np.eye(100))
    rates, modes = np.linalg.eigh(matrix)
    a, b = chebyshev_factors(float(h) * rates, s, 0.05)
    exact = modes @ (a * (u0 @ modes) + b * float(h) ** 0.5 * (xi @ modes))
    assert np.linalg.norm(np.asarray(y1[0]) - exact) <= allowed * np.linalg.norm(exact)


@functools.partial(jax.jit, static_argnums=0)
def _searched(cls, need, guess):
    among = cls()._stage_counts
    length = lambda s: cls()._coefficients(s, jnp.zeros(())).length
    lengths = jax.vmap(length)(jnp.arange(among.start, among.stop, dtype=jnp.int32))
    return fewest_stages(length, need, guess, among), lengths


@every_published_solver
@hypothesis.given(exponent=st.floats(-3, 9), guess=st.integers(0, 20_000))
def test_search_finds_the_fewest_stages_from_any_guess(cls, exponent, guess):
    found, lengths = _searched(cls, 10.0**exponent, jnp.int32(guess))
    assert np.all(np.diff(lengths) > 0)
    assert found == fewest(cls) + np.searchsorted(lengths[:-1], 10.0**exponent)
