"""The error ratio: a piece's error over the tolerance.

A mode of amplitude a and rate p = hλ leaves about a in the error estimate. It also
makes the slope at an end of the piece miss the mean slope, by about p a. Noise does
both too, so the error counts only beyond an allowance for it.
"""

import jax.numpy as jnp
import jax.tree_util as jtu

from ..._base.types import Y
from ..._control.growth import NOISE_MARGIN
from ..._control.trial import Trial
from ..measures import tolerance
from ..measures.noise import Noise

# At little damping, the estimate is this many times too small where |p| is 1 to 3.
_UNDERSTATED = 3
# An error counts at most this much, even where the tolerance is zero.
_LARGEST = 1e30


def ratios(trial: Trial, opening: Y, noise: Noise) -> Y:
    """Entry by entry, and infinite where a slope is not finite.

    `opening` is the slope at the piece's start, or the best guess at it.
    """
    kept = jnp.asarray(trial.kept_noise, trial.planned.dtype)
    # How much of an entry's own noise is in a slope, and in the estimate.
    in_slope, in_estimate = trial.planned_stiffness * kept, jnp.maximum(kept, 1)

    def leaf(
        chord, mean, first, last, error, travel, opening, fine, coarse, own, coupled
    ):
        def ratio(error, share, limit):
            noisy = jnp.maximum(share.astype(own.dtype) * own, coupled)
            error = error - NOISE_MARGIN * noisy
            return jnp.where(error > 0, jnp.minimum(error / limit, _LARGEST), 0)

        # The slope changes by half within the piece once |p| is above about 1.
        miss, steady = jnp.maximum(abs(first - mean), abs(last - mean)), abs(mean) / 2
        for_miss = (2 + trial.stiffness.astype(fine.dtype)) * fine + steady
        # In a plain piece, the error of a smooth mode is the user's choice of step.
        bends = jnp.maximum(abs(opening - travel), abs(last - travel)) > abs(travel) / 2
        rough = (miss > steady) | bends | (abs(error) > abs(chord) / 2)
        plain = jnp.where(rough, coarse / _UNDERSTATED, jnp.inf)
        for_estimate = jnp.where(trial.plan.damped, coarse, plain)
        in_miss = ratio(miss, in_slope, for_miss)
        worst = jnp.maximum(in_miss, ratio(abs(error), in_estimate, for_estimate))
        return jnp.where(miss < jnp.inf, worst, jnp.inf)

    out, mean = trial.outcome, trial.closing_slope
    slopes = mean, out.slope if out.closing_slope is None else mean, trial.slope
    motion = trial.chord, *slopes, trial.error, trial.travel, opening
    return jtu.tree_map(leaf, *motion, *tolerance.allowed(trial), *noise)
