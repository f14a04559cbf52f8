"""Finds a path that only round-off keeps inside the `domain`.

Near the edge the pieces shrink until their increments round away, and the state stops.
"""

import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array

from .._base import tree
from .._base.types import Count, Flag
from .trial import Trial

# Each redo is an eighth as long, so a state stops within 8 round-offs of the edge.
_REACH = 8


def sticks(trial: Trial) -> tuple[Flag, Count | int]:
    """Whether an entry has stopped whose drift crosses the edge, and the cost."""
    equation, y = trial.equation, trial.outcome.end.y
    if equation.domain is None or not trial.step.options.adapts:
        return jnp.array(False), 0

    def stopped(y0: Array, y1: Array, slope: Array) -> Array:
        return jnp.where(y0 == y1, slope, 0)

    def nudged(y: Array, slope: Array) -> Array:
        size = _REACH * float(jnp.finfo(y.dtype).eps) * abs(y)
        return y + jnp.sign(slope) * size.astype(y.dtype)

    def goes_on(inside: Array, outside: Array) -> Array:
        # An entry that only tends to the edge has a drift that vanishes there.
        return jnp.where(abs(outside - inside) < abs(inside) / 2, inside, 0)

    leaves = lambda slopes: ~equation.contains(1, jtu.tree_map(nudged, y, slopes))
    slopes = jtu.tree_map(stopped, trial.y0, y, trial.slope)

    def look() -> tuple[Flag, Count]:
        beyond = equation.drift(equation.closing, jtu.tree_map(nudged, y, slopes))
        return leaves(jtu.tree_map(goes_on, slopes, beyond)), jnp.int32(1)

    wanted = trial.passed & trial.plan.damped & (tree.peak(slopes) > 0)
    return tree.when(wanted & leaves(slopes), look, (jnp.array(False), jnp.int32(0)))
