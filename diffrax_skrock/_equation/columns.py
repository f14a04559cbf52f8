"""The noise one column g_r at a time, for the methods with iterated integrals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._base import Control, Count, ScalarLike, Y, tree
from .equation import Equation


def signs(control: Control) -> Control:
    return jax.tree.map(lambda w: jnp.where(w < 0, -1, 1).astype(w.dtype), control)


def column_numbers(control: Control) -> Control:
    """Numbers the entries of `control` from 0."""
    leaves, structure = jax.tree.flatten(control)
    stops = np.cumsum([w.size for w in leaves]).tolist()
    return structure.unflatten(
        jnp.arange(stop - w.size, stop, dtype=jnp.int32).reshape(w.shape)
        for stop, w in zip(stops, leaves)
    )


def indicator(
    pred: Callable[[Count], object], numbers: Control, like: Control
) -> Control:
    return jax.tree.map(lambda n, w: jnp.asarray(pred(n), w.dtype), numbers, like)


def sum_over(count: int, term: Callable[[Count], Y], like: Y) -> Y:
    """`term(0) + ... + term(count - 1)`, traced once."""
    if count == 1:
        return term(jnp.int32(0))
    # Without the checkpoint, a gradient would store every column's residuals.
    term = jax.checkpoint(term, prevent_cse=False)  # pyright: ignore
    body = lambda total, r: (tree.add(total, term(r)), None)
    columns = jnp.arange(count, dtype=jnp.int32)
    return jax.lax.scan(body, tree.zeros_like(like), columns)[0]


def central_difference(
    equation: Equation, c: ScalarLike, y: Y, v: Y, control: Control
) -> Y:
    """½ [g(y + v) − g(y − v)] times `control`."""
    up = equation.noise(c, tree.add(y, v), control)
    return tree.scale(0.5, tree.sub(up, equation.noise(c, tree.sub(y, v), control)))
