"""A conditional whose cost under `vmap` follows the number of lanes that take it."""

import functools as ft
import math
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import jax.tree_util as jtu
from jax.interpreters import batching, mlir

from . import tree
from .closure import Closed
from .types import Flag

_T = TypeVar("_T")

# Up to this many lanes, a kernel costs the same however few of them it serves.
_FEW = 16


def rarely(pred: Flag, compute: Callable[[], _T], otherwise: _T) -> _T:
    """`compute()` if `pred`, without a derivative.

    Under `vmap` the lanes that need it are gathered, and served a group at a time.
    """
    closed = tree.stop_gradient(Closed(compute))
    if closed.jaxpr.effects:
        # Such as a mean over the lanes, which needs them all.
        return tree.when(pred, closed, otherwise)
    leaves, structure = jtu.tree_flatten(tree.stop_gradient(otherwise))
    out = _rarely_p.bind(pred, *leaves, *closed.consts, jaxpr=closed.jaxpr, mapped=())
    return structure.unflatten(out)


def _impl(pred, *leaves, jaxpr, mapped):
    # `mapped` tells, for each `vmap` from the innermost, which constants it maps over.
    n = len(jaxpr.outvars)
    otherwise, consts = list(leaves[:n]), list(leaves[n:])
    compute = lambda consts: jax.core.eval_jaxpr(jaxpr, consts)
    if not mapped:
        return jax.lax.cond(pred, lambda: compute(consts), lambda: otherwise)
    fn = ft.partial(_gathered, compute, mapped[0])
    for flags in mapped[1:]:
        fn = jax.vmap(fn, (0, 0, [0 if flag else None for flag in flags]))
    return fn(pred, otherwise, consts)


def _gathered(compute, flags, pred, otherwise, consts):
    lanes = len(pred)
    size = min(max(4 * math.isqrt(lanes), _FEW), lanes)
    axes = [0 if flag else None for flag in flags]
    compute = jax.vmap(compute, (axes,), axis_size=size)

    def serve():
        every = jnp.arange(lanes, dtype=jnp.int32)
        rank = jnp.cumsum(pred, dtype=jnp.int32)
        queue = every.at[jnp.where(pred, rank - 1, lanes)].set(every, mode="drop")

        def group(n, out):
            # One that is not full repeats its last lane, which costs it nothing more.
            index = queue[jnp.minimum(n * size + every[:size], rank[-1] - 1)]
            found = compute([x[index] if flag else x for x, flag in zip(consts, flags)])
            return [xs.at[index].set(x) for xs, x in zip(out, found)]

        return jax.lax.fori_loop(jnp.int32(0), -(-rank[-1] // size), group, otherwise)

    if lanes == 0:
        return otherwise
    return jax.lax.cond(eqxi.unvmap_any(jnp.any(pred)), serve, lambda: otherwise)


def _batch(axis_data, leaves, axes, *, jaxpr, mapped):
    # Only notes the axes. JAX batches a loop's body again and again to find which of
    # its values are mapped, and the real work is done once, on lowering.
    if all(axis is None for axis in axes):
        out = _rarely_p.bind(*leaves, jaxpr=jaxpr, mapped=mapped)
        return out, [None] * len(out)
    n = 1 + len(jaxpr.outvars)

    def to_front(i, x, axis):
        if axis is not None:
            return jnp.moveaxis(x, axis, 0)
        return jax.lax.broadcast(x, (axis_data.size,)) if i < n else x

    leaves = [to_front(i, *pair) for i, pair in enumerate(zip(leaves, axes))]
    flags = tuple(axis is not None for axis in axes[n:])
    out = _rarely_p.bind(*leaves, jaxpr=jaxpr, mapped=(*mapped, flags))
    return out, [0] * len(out)


def _abstract_eval(pred, *leaves, jaxpr, mapped):
    return [x.update(weak_type=False) for x in leaves[: len(jaxpr.outvars)]]


_rarely_p = jax.extend.core.Primitive("rarely")
_rarely_p.multiple_results = True
_rarely_p.def_impl(_impl)
_rarely_p.def_abstract_eval(_abstract_eval)
# JAX traces some functions, such as `einsum`, as one operation that it expands later.
# It expands whatever holds them too, by this rule.
_rarely_p.to_lojax = _impl  # pyright: ignore[reportAttributeAccessIssue]
batching.fancy_primitive_batchers[_rarely_p] = _batch
mlir.register_lowering(_rarely_p, mlir.lower_fun(_impl, multiple_results=True))
