"""Finds a point at which an entry's drift reverses, as with dry friction.

The path chatters about such a kink at any length of piece, so dividing does not help.
"""

import jax.numpy as jnp
import jax.tree_util as jtu

from ..._base import loops, tree
from ..._base.types import Count, Flag, Scalar, Y
from ..._control.trial import Trial

# A part of the chord narrower than 2^−this counts as a point.
_BISECTIONS = 24
# Over two bisections, the change of a smooth slope falls to a quarter. That of a square
# root about its zero falls to no less than 0.35.
_SMOOTH = 0.3


def has_kink(
    trial: Trial, at_start: Y, ratios: Y, top: Scalar, wanted: Flag
) -> tuple[Flag, Count]:
    """In the entry with the largest error ratio, `top`. Also the evaluations spent.

    Only that entry is moved, since a switch that another entry throws makes a transient
    and not chatter.
    """
    only = lambda ratio, x: jnp.where(ratio.astype(top.dtype) >= top, x, 0)
    way = jtu.tree_map(only, ratios, trial.chord)
    along = lambda slope: tree.dot(tree.sign(way), slope)

    # The bracket is two fractions of the chord, and the slopes there along it. The
    # first probe is at the chord's end, and the others bisect.
    def halve(carry):
        (a, b, left, right), (older, old), _, n = carry
        at = jnp.where(n == 0, b, (a + b) / 2)
        slope = along(trial.probe(tree.axpy(at, way, trial.y0)))
        lower = (n == 0) | (slope <= 0)
        a, b, left, right = tree.where(
            lower, (a, at, left, slope), (at, b, slope, right)
        )
        abrupt = (left > 0) & (right <= 0) & (left - right > _SMOOTH * older)
        return (a, b, left, right), (old, left - right), abrupt, n + 1

    first = along(at_start)
    zero = jnp.zeros_like(first)
    init = (zero, zero + 1, first, zero), (zero, zero), wanted, jnp.int32(0)
    pending = lambda carry: carry[2] & (carry[3] <= _BISECTIONS)
    return loops.while_loop(pending, halve, tree.batched_with(init, first))[2:]
