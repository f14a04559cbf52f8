"""Pseudo-random arrays from a hash of a seed and each entry's index.

A draw is a few integer operations that fuse into the kernel that uses them, where one
of `jax.random` costs as much as several stages. It keeps no state, so a redone step or
a backward sweep gets the same values again.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, UInt32

from . import Y

Seed: TypeAlias = UInt32[Array, ""]
# `(seed, like) ->` independent entries of mean 0 and variance 1.
Draw: TypeAlias = Callable[[Any, PyTree], Y]

# 2³² over the golden ratio, which spreads successive counters evenly.
_GOLDEN = 0x9E3779B9
# Draws with one stride are windows on one sequence of 2³² values. Windows up to this
# length overlap for 2 pairs of seeds in a million. Longer draws get their own strides.
_SHORT = 4096


def _scramble(x: Array) -> Array:
    # The constants of Austin Appleby's MurmurHash3.
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ (x >> shift)) * jnp.uint32(multiplier)
    return x ^ (x >> 16)


def fold(seed: ArrayLike, data: ArrayLike) -> Seed:
    """A new seed for each value of the integer `data`."""
    counter = jnp.asarray(data).astype(jnp.uint32) + 1
    return _scramble(jnp.asarray(seed, jnp.uint32) + counter * jnp.uint32(_GOLDEN))


def digest(seed: Seed | int, words: Array) -> Seed:
    """A new seed that depends on every entry of an array of 32-bit numbers."""
    words = jax.lax.bitcast_convert_type(words, jnp.uint32).ravel()
    index = jnp.arange(words.size, dtype=jnp.uint32)
    return jnp.sum(_scramble(fold(seed, index) ^ words), dtype=jnp.uint32)


def _draw(convert: Callable[[Array, Array], Array], seed: ArrayLike, like: PyTree) -> Y:
    leaves, structure = jax.tree.flatten(like)
    out, start, seed = [], 0, jnp.asarray(seed, jnp.uint32)
    long = sum(x.size for x in leaves) > _SHORT
    stride = fold(seed, 0) | 1 if long else jnp.uint32(_GOLDEN)
    for x in leaves:
        index = jax.lax.iota(jnp.uint32, x.size).reshape(x.shape) + jnp.uint32(start)
        bits = _scramble(seed + (index + 1) * stride)
        value = convert(bits, index).astype(x.dtype)
        if jnp.iscomplexobj(x):
            imaginary = convert(fold(bits, 0), index).astype(x.dtype)
            value = (value + 1j * imaginary) / math.sqrt(2)
        out.append(value)
        start += x.size
    return structure.unflatten(out)


def _uniform(bits: Array) -> Array:
    """On (−1, 1), and symmetric."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**22 - 1


def normal(seed: ArrayLike, like: PyTree) -> Y:
    return _draw(lambda x, _: 2**0.5 * jax.lax.erf_inv(_uniform(x)), seed, like)


def binomial(seed: Seed, like: PyTree) -> Y:
    """Sums of 32 signs, scaled to variance 1: nearly normal, at the cost of a sign."""
    count = lambda x, _: jax.lax.population_count(x).astype(jnp.int32) - 16
    return jax.tree.map(lambda x: x / math.sqrt(8), _draw(count, seed, like))


def signs(n: ArrayLike, like: PyTree) -> Y:
    """Pattern `n` of ±1. Any two of 2ᵏ entries agree and differ in patterns 0 to k."""

    def convert(bits, index):
        flip = ((index << 1) >> jnp.asarray(n).astype(jnp.uint32)) ^ (bits >> 31)
        return 1 - 2 * (flip & 1).astype(jnp.int32)

    return _draw(convert, 0, like)


def generic(like: PyTree) -> Y:
    """A fixed vector of about unit norm, with no small entry and no structure."""
    unit = max(sum(x.size for x in jax.tree.leaves(like)), 1) ** -0.5

    def convert(bits, _):
        u = _uniform(bits)
        return unit * (u + jnp.where(u < 0, -0.5, 0.5).astype(u.dtype))

    return _draw(convert, 0, like)
