"""Reductions on either side of the size at which they change kernels."""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest

from diffrax_skrock._base import tree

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
            assert np.array(_peaks(x, np.full_like(x, -2))).tolist() == [[np.inf], [2]]
