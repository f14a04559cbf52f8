"""Seeds for the noise that a solver draws itself, from what identifies the paths."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._base import Control, Scalar, hashing, tree
from .._base.tracing import Closed
from .brownian import GridBrownianPath
from .sorting import Part

_KEYED = (diffrax.VirtualBrownianTree, diffrax.UnsafeBrownianPath, GridBrownianPath)
# Of the 23 bits of a mantissa, these may differ between a batch and a single solve.
_ROUND_OFF_BITS = 14
# A path with no key is told apart by this many entries of each array that it reads.
_SAMPLE = 32


def of_paths(noises: list[tuple[Part, Control]], t: Scalar) -> hashing.Seed:
    """Tells paths apart, and does not feel round-off in the times or the increments."""
    read = lambda part: Closed(part.term.contr, t, t).consts
    unkeyed = lambda part, w: [_rounded(w), *map(_fingerprint, read(part))]
    return _digest(_words(noises, unkeyed))


def of_step(noises: list[tuple[Part, Control]], t0: Scalar, h: Scalar) -> hashing.Seed:
    """Tells steps apart too, by their time. Released values depend on every bit."""
    unkeyed = lambda part, w: map(_single, jax.tree.leaves(w))
    # In single precision, so that the time's last bits do not count. The number of the
    # step tells apart the times that then coincide.
    time = _single(jnp.stack([t0, jnp.round(t0 * tree.reciprocal(h)) % 2**20]))
    return _digest([time, *_words(noises, unkeyed)])


def _words(noises: list[tuple[Part, Control]], unkeyed: Callable) -> Iterator[Array]:
    for part, w in noises:
        # Typed and legacy keys give the same words.
        for x in jax.tree.leaves(part.controls()):
            if tree.is_key(x) or (eqx.is_array(x) and x.dtype == jnp.uint32):
                yield jr.key_data(x) if tree.is_key(x) else jnp.asarray(x)
        is_keyed = all(isinstance(x, _KEYED) for x in part.controls())
        yield from _subclass_data(part, w) if is_keyed else unkeyed(part, w)


def _subclass_data(part: Part, w: Control) -> list[Array]:
    """Of the fields that a subclass of a keyed path adds, such as a member's number."""
    words = []
    for path in part.controls():
        base = next(cls for cls in _KEYED if isinstance(path, cls))
        names = lambda x: [field.name for field in dataclasses.fields(x)]
        added = [getattr(path, name) for name in names(path) if name not in names(base)]
        numbers = filter(eqx.is_array_like, jax.tree.leaves(added))
        words += [_fingerprint(jnp.asarray(x)) for x in numbers]
        # Nearby members share a fingerprint, and static fields have none.
        words += [_rounded(w)] if added else []
    return words


def _rounded(w: Control) -> Array:
    """A hash of an increment, without the bits that round-off can change."""
    total = _single(tree.dot(w, hashing.generic(w)))
    return jax.lax.bitcast_convert_type(total, jnp.uint32) >> _ROUND_OFF_BITS


def _fingerprint(x: Array) -> Array:
    """A sample of the entries. Of floats, the sign, the exponent and three bits."""
    x = jax.lax.stop_gradient(jr.key_data(x) if tree.is_key(x) else x).ravel()
    if x.size > _SAMPLE:
        x = x[np.linspace(0, x.size - 1, _SAMPLE).astype(int)]
    if jnp.issubdtype(x.dtype, jnp.inexact):
        # The offset moves round numbers off the boundaries between two fingerprints.
        return (jax.lax.bitcast_convert_type(_single(x), jnp.uint32) + 0x53A71) >> 20
    return x.astype(jnp.uint32)


def _single(x: Array) -> Array:
    return x.real.astype(jnp.float32)


def _digest(words: Iterable[Array]) -> hashing.Seed:
    seed = jnp.uint32(0)
    for x in words:
        seed = hashing.digest(seed, x) if x.size else seed
    return seed
