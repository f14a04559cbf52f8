"""Products with a function's Jacobian: by its JVP, or by central differences."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.tree_util as jtu

from .._base import tree
from .._base.types import Scalar, Y

# A difference over this many round-offs of the state is accurate to under a percent.
_RESOLVED = 500


class Jacobian(NamedTuple):
    # `(y, v) -> (fn(y), fn′(y) v)`
    apply: Callable[[Y, Y], tuple[Y, Y]]
    # In evaluations of `fn`.
    cost: int
    # Relative, if `fn` varies on the scale of the state.
    error: float


def jacobian_of(fn: Callable[[Y], Y], like: Y, reach: Scalar | None = None) -> Jacobian:
    """By differences if `fn` has no JVP, or if given their `reach`."""
    leaves = jtu.tree_leaves(like)
    eps = max((float(jnp.finfo(x.dtype).eps) for x in leaves), default=1.0)

    def exact(y, v):
        return jax.jvp(fn, (y,), (v,))

    def difference(y, v):
        if reach is None:
            distance = eps ** (1 / 3) * (1 + tree.peak(y))
        else:
            distance = jnp.maximum(reach, _RESOLVED * eps * tree.peak(y))
        step = distance * tree.reciprocal(tree.peak(v))
        up, down = fn(tree.axpy(step, v, y)), fn(tree.axpy(-step, v, y))
        slope = tree.scale(tree.reciprocal(2 * step), tree.sub(up, down))
        return tree.scale(0.5, tree.add(up, down)), slope

    def probe(y):
        # The JVP of a `custom_vjp` traces, and fails only when batched or compiled.
        vs = jtu.tree_map(lambda x: x[None], y)
        return jax.vmap(lambda v: exact(y, v), axis_size=1)(vs)

    if reach is None:
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            jax.eval_shape(probe, like)
            return Jacobian(exact, 1, eps)
    return Jacobian(difference, 2, eps ** (2 / 3))
