"""The error that a piece may leave in each entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base import Y, tree
from ..._control.trial import Trial

# Without `atol`, an entry that decays counts at its own size down to this share of its
# leaf's scale. That scale falls with the leaf, down to a share of its largest size.
_NEGLIGIBLE, _FADED = 1e-6, 1e-4


class Allowed(NamedTuple):
    # By each entry's own size, and by its leaf's.
    fine: Y
    coarse: Y


def scales(trial: Trial) -> Float[Array, " leaves"]:
    """The size against which each leaf is measured."""
    return jnp.maximum(trial.growth.state, _FADED * trial.growth.largest)


def allowed(trial: Trial) -> Allowed:
    options = trial.step.options

    def leaf(scale, origin, y0, y1, atol=None):
        origin, y0, y1 = abs(origin), abs(y0), abs(y1)
        rtol, scale = (jnp.asarray(x, y0.dtype) for x in (options.rtol, scale))
        round_off = 4 * float(jnp.finfo(y0.dtype).eps) * scale
        entry = rtol * jnp.maximum(y0, y1) + round_off
        if atol is not None:
            return entry + atol, jnp.maximum(entry, rtol * origin) + atol
        floor = jnp.where(y1 < y0, rtol * _NEGLIGIBLE * scale, 0)
        return entry + floor, rtol * jnp.maximum(scale, origin) + round_off

    trees = [trial.layout.by_leaf(scales(trial)), trial.step.start.y, trial.y0]
    trees += [trial.outcome.end.y] + [options.atol] * (options.atol is not None)
    return Allowed(*tree.map_to_several(2, leaf, *trees))
