"""Vector arithmetic on PyTrees whose leaves may differ in dtype, or be empty."""

import functools as ft
import itertools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from . import Count, Flag, Scalar, ScalarLike, Y

_T = TypeVar("_T")

# Up to this many entries, starting a kernel costs more than its work.
SMALL = 256
# Positive, under 1 and not round, so that it is seldom at a pole or outside a domain.
_STAND_IN = 0.1379


def real_dtype(tree: PyTree) -> jnp.dtype:
    """The widest real dtype among the leaves, and at least float32."""
    dtypes = [jnp.finfo(jnp.result_type(x)).dtype for x in jax.tree.leaves(tree)]
    return max([jnp.dtype("float32"), *dtypes], key=lambda dtype: dtype.itemsize)


def epsilon(tree: Y) -> float:
    """The round-off of the narrowest leaf."""
    each = (float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(tree))
    return max(each, default=1)


def size(tree: Y) -> int:
    return sum(jnp.size(x) for x in jax.tree.leaves(tree))


def is_key(x: object) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def zeros_like(tree: _T) -> _T:
    return jax.tree.map(jnp.zeros_like, tree)


def stacked(tree: _T, count: int) -> _T:
    """So many copies, along a new leading axis."""
    return jax.tree.map(lambda x: jax.lax.broadcast(x, (count,)), tree)


def cast_like(tree: PyTree, like: Y) -> Y:
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.result_type(y)), tree, like)


def map_to_several(count: int, leaf: Callable[..., tuple], *trees: Y) -> list[Y]:
    """Maps a function that returns `count` arrays, to as many trees."""
    structure = jax.tree.structure(trees[0])
    found = [leaf(*xs) for xs in zip(*map(structure.flatten_up_to, trees))]
    return [structure.unflatten(xs[n] for xs in found) for n in range(count)]


def scale(factor: ScalarLike, tree: Y) -> Y:
    return jax.tree.map(lambda x: jnp.asarray(factor, x.dtype) * x, tree)


def add(*trees: Y) -> Y:
    return jax.tree.map(lambda *xs: ft.reduce(jnp.add, xs), *trees)


def sub(a: Y, b: Y) -> Y:
    return jax.tree.map(jnp.subtract, a, b)


def axpy(factor: ScalarLike, x: Y, y: Y) -> Y:
    """`factor * x + y`."""
    return add(scale(factor, x), y)


def _has_explicit_axes() -> bool:
    return bool(jax.sharding.get_abstract_mesh().explicit_axes)


def row(table: Array, i: Count) -> Array:
    """`table[i]`, where `i` may be batched over an Explicit mesh axis."""
    if _has_explicit_axes():
        return table.at[i[None]].get(out_sharding=jax.P())[0]
    return table[i]


def _reduce(op: Callable[[Array, Array], Array], xs: list[Array]) -> list[Array]:
    """Arrays of one shape and dtype, each to a scalar, in one kernel if that pays."""
    zero, axes = np.zeros((), xs[0].dtype), tuple(range(xs[0].ndim))
    large = xs[0].size > SMALL
    # A shared sum of floats is not vectorized, since that would change its order. And
    # batching a shared reduction loses the sharding of an Explicit mesh axis.
    if (op is jax.lax.add if large else len(xs) == 1) or _has_explicit_axes():
        return [jax.lax.reduce(x, zero, op, axes) for x in xs]
    if len(xs) == 1:
        # XLA writes out the operand of a large reduction, unless that is shared.
        return [op(*_reduce(op, xs * 2))]
    # The leading axes may be sharded, and only a lone reduction becomes an all-reduce.
    leading = axes[:-1] if large else ()
    each = lambda a, b: list(map(op, a, b))
    rows = jax.lax.reduce(xs, [zero] * len(xs), each, axes[len(leading) :])
    return [jax.lax.reduce(x, zero, op, leading) for x in rows]


def dots(*pairs: tuple[Y, Y]) -> list[Scalar]:
    """The inner product of each pair of like trees."""
    dtype = real_dtype(pairs[0][0])
    totals = [jnp.zeros((), dtype)] * len(pairs)
    for leaves in zip(*map(jax.tree.leaves, itertools.chain(*pairs)), strict=True):
        terms = zip(leaves[::2], leaves[1::2])
        terms = [(x.conj() * y).real.astype(dtype) for x, y in terms]
        totals = add(totals, _reduce(jax.lax.add, terms))
    return totals


def dot(a: Y, b: Y) -> Scalar:
    return dots((a, b))[0]


def _bits(x: ArrayLike, dtype: jnp.dtype) -> Array:
    # As integers, magnitudes keep their order and NaN is above them all. On the CPU,
    # the maximum of floats is slower and may skip a NaN.
    word = jnp.dtype(f"uint{8 * dtype.itemsize}")
    return jax.lax.bitcast_convert_type(jnp.abs(x).astype(dtype), word)


def _from_bits(bits: Array, dtype: jnp.dtype) -> Array:
    return jax.lax.bitcast_convert_type(jnp.minimum(bits, _bits(np.inf, dtype)), dtype)


def _peak_bits(trees: tuple[Y, ...], dtype: jnp.dtype) -> list[list[Array]]:
    leaves = zip(*map(jax.tree.leaves, trees), strict=True)
    return [_reduce(jax.lax.max, [_bits(x, dtype) for x in xs]) for xs in leaves]


def peaks(*trees: Y) -> list[Float[Array, " leaves"]]:
    """The largest magnitude in each leaf of like trees. NaN counts as infinite."""
    dtype = real_dtype(trees)
    found = _peak_bits(trees, dtype)
    rows = ([xs[n] for xs in found] for n in range(len(trees)))
    word = f"uint{8 * dtype.itemsize}"
    return [_from_bits(jnp.array(row, word), dtype) for row in rows]


def maxima(*trees: Y) -> list[Scalar]:
    """The `peak` of each of like trees."""
    dtype = real_dtype(trees)
    found = zip([_bits(0.0, dtype)] * len(trees), *_peak_bits(trees, dtype))
    return [_from_bits(ft.reduce(jnp.maximum, xs), dtype) for xs in found]


def peak(tree: Y) -> Scalar:
    return maxima(tree)[0]


def magnitude(tree: Y) -> Y:
    return jax.tree.map(jnp.abs, tree)


def larger(a: Y, b: Y) -> Y:
    """Entry by entry, the one of greater magnitude. A NaN in `b` loses."""
    return jax.tree.map(lambda x, y: jnp.where(jnp.abs(y) > jnp.abs(x), y, x), a, b)


def reciprocal(x: Array) -> Array:
    """`1 / x` for positive `x`, and zero for zero or NaN."""
    return jnp.where(x > jnp.finfo(x.dtype).tiny, 1 / x, 0)


def power_of_two(x: Array) -> Array:
    """The largest that is at most `x`, which is positive: `x` without its mantissa."""
    word, bits = jnp.dtype(f"uint{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    exponent = jax.lax.bitcast_convert_type(x, word) >> bits << bits
    return jax.lax.bitcast_convert_type(exponent, x.dtype)


def finite_part(tree: Y) -> Y:
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), tree)


def all_finite(tree: Y) -> Flag:
    flags = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree)]
    return ft.reduce(jnp.logical_and, flags, jnp.array(True))


def computed_once(flag: Flag) -> Flag:
    """`flag`, in a kernel of its own.

    XLA repeats cheap operations in each kernel that uses their result, however many
    there are. It does not repeat a square root, nor so what comes before it.
    """
    return jnp.sqrt(flag.astype(jnp.float32)) > 0


def where(pred: Flag, a: _T, b: _T) -> _T:
    return jax.tree.map(lambda x, y: jnp.where(pred, x, y), a, b)


def when(pred: Flag, compute: Callable[[], _T], otherwise: _T) -> _T:
    """Like `lax.cond`, but under `vmap` still skips `compute` if no lane needs it."""
    if _has_explicit_axes():
        # A constant knows of no mesh, and so cannot take on a sharded batch axis.
        otherwise = batched_with(otherwise, pred)
    # Without `vmap` the comparison is of a value with itself, and compiles to nothing.
    some = lambda: where(pred == eqxi.unvmap_any(pred), compute(), otherwise)
    return jax.lax.cond(eqxi.unvmap_any(pred), some, lambda: otherwise)


def stand_in(needed: Flag, y: Y) -> Y:
    """`y`, or where `needed` a state at which most drifts are finite.

    A value that is masked gets a zero cotangent. A NaN on its way would still turn that
    into NaN for every parameter, so derivatives are taken here instead.
    """
    return jax.tree.map(lambda x: jnp.where(needed, _STAND_IN, x), y)


def batched_with(tree: _T, others: PyTree) -> _T:
    """`tree`, which under `vmap` is batched wherever any of the `others` is.

    JAX finds what a loop batches by tracing its body again and again, and each loop
    within it as often. This spares that, and compiles to nothing.
    """
    arrays = [x for x in jax.tree.leaves(others) if isinstance(x, jax.core.Tracer)]
    arrays = [jax.random.key_data(x) if is_key(x) else x for x in arrays]
    if not arrays:
        return tree
    flag = ft.reduce(jnp.logical_or, map(jnp.any, jax.lax.stop_gradient(arrays)))
    return jax.tree.map(lambda x: jax.lax.select(flag, x, x), tree)


def stop_gradient(tree: _T) -> _T:
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), static)
