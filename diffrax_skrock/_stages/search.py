"""Finds the fewest stages that are stable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Scalar


def fewest_stages(
    length: Callable[[Count], Scalar],
    stiffness: Scalar,
    guess: Count,
    least: int,
    most: int,
) -> Count:
    """The least s in `[least, most]` with `length(s) >= stiffness`, or else `most`."""
    if least == most:
        return jnp.int32(least)

    def narrow(carry):
        low, high, s = carry
        s = jnp.clip(s, low, high)
        # Probing a neighbouring pair ends the search at once when the guess is right.
        fewer, own = jax.vmap(length)(
            jnp.maximum(s - jnp.array([1, 0], s.dtype), least)
        )
        below, at = fewer >= stiffness, own >= stiffness
        high = jnp.where(below, jnp.maximum(s - 1, low), jnp.where(at, s, high))
        low = jnp.where(below, low, jnp.where(at, s, jnp.minimum(s + 1, high)))
        # Every method's length is about proportional to s².
        s = jnp.ceil(s.astype(stiffness.dtype) * jnp.sqrt(stiffness / own))
        return low, high, jnp.minimum(s, most).astype(jnp.int32)

    init = (jnp.int32(least), jnp.int32(most), guess)
    init = tree.batched_with(init, stiffness)
    return jax.lax.while_loop(lambda carry: carry[0] < carry[1], narrow, init)[1]
