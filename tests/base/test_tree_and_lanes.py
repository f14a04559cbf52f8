"""Reductions on either side of the size at which they change kernels, and `rarely`."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffrax_skrock._base import lanes, tree

_peaks, _dots = jax.jit(tree.peaks), jax.jit(tree.dots)
SHAPES = [(), (0,), (3, 5), (300,)]


def random_tree(rng, dtype):
    draw = lambda shape: rng.normal(size=shape) * 10 ** rng.uniform(-15, 15)
    if np.issubdtype(dtype, np.complexfloating):
        return [np.asarray(draw(s) + 1j * draw(s), dtype) for s in SHAPES]
    return [np.asarray(draw(s), dtype) for s in SHAPES]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@hypothesis.given(seed=st.integers(0, 2**31))
def test_peaks_and_dots_match_numpy(dtype, seed):
    rng = np.random.default_rng(seed)
    a, b = random_tree(rng, dtype), random_tree(rng, dtype)
    expected = [[np.abs(x).max(initial=0) for x in leaves] for leaves in (a, b)]
    np.testing.assert_allclose(_peaks(a, b), expected, rtol=1e-6)
    x, y = (np.concatenate([np.ravel(x) for x in t]).astype(complex) for t in (a, b))
    square, product = map(float, _dots((a, a), (a, b)))
    bound = 300 * float(np.finfo(dtype).eps)
    assert square == pytest.approx(np.vdot(x, x).real, rel=bound)
    assert abs(product - np.vdot(x, y).real) <= bound * np.abs(x) @ np.abs(y)


@pytest.mark.parametrize("size", [7, 5000])
def test_a_nan_of_either_sign_is_the_peak_wherever_it_is(size):
    for index in (0, size // 2, size - 1):
        for bad in (np.nan, -np.nan, -np.inf):
            x = np.ones(size, np.float32)
            x[index] = bad
            assert _peaks(x, np.full_like(x, -2)).tolist() == [[np.inf], [2]]


@jax.jit
@jax.vmap
@jax.vmap
def _rarely_doubled(pred, x):
    return lanes.rarely(pred, lambda: 2 * x, x)


@hypothesis.given(seed=st.integers(0, 2**31), share=st.floats(0, 1))
def test_rarely_serves_exactly_the_lanes_that_ask(seed, share):
    # Three groups of lanes, if all of them ask.
    pred = np.random.default_rng(seed).uniform(size=(2, 101)) < [[share], [share**4]]
    x = jnp.arange(202.0).reshape(2, 101)
    np.testing.assert_array_equal(_rarely_doubled(pred, x), np.where(pred, 2 * x, x))


@pytest.mark.parametrize("lanes_of", [np.vectorize, jax.vmap])
def test_rarely_holds_operations_that_jax_expands_late(lanes_of):
    knots, x = np.arange(4.0), np.array([0.5, 1.5, 2.5])

    @jax.jit
    def interpolated(x):
        return lanes.rarely(x > 1, lambda: jnp.interp(x, knots, knots**2), x)

    np.testing.assert_allclose(lanes_of(interpolated)(x), [0.5, 2.5, 6.5])
