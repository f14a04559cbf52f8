"""The error ratio: a piece's error over the tolerance.

A mode of amplitude a and rate p = hλ leaves about a in the error estimate. It also
makes the slope at an end of the piece miss the mean slope, by about p a. Noise does
both too, so the error counts only beyond an allowance for it.
"""

import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Float

from .._base import tree
from .._base.types import Scalar, Y
from .noise import MARGIN, Noise
from .options import Tolerance
from .trial import Trial

# At little damping, the estimate is this many times too small where |p| is 1 to 3.
_UNDERSTATED = 3
# Without `atol`, an entry that decays counts at its own size down to this share of its
# leaf's scale. That scale falls with the leaf, down to a share of its largest size.
_NEGLIGIBLE, _FADED = 1e-6, 1e-4
# A finite error counts at most this much, even where the tolerance is zero.
_LARGEST = 1e30


def scales(
    sizes: Float[Array, " leaves"], largest: Float[Array, " leaves"]
) -> Float[Array, " leaves"]:
    return jnp.maximum(sizes, _FADED * largest)


def allowed(trial: Trial, tolerance: Tolerance) -> tuple[Y, Y]:
    """In each entry, the tolerance for a transient, and for the error estimate."""

    def leaf(scale, origin, y0, y1, atol=None):
        origin, y0, y1 = abs(origin), abs(y0), abs(y1)
        rtol, scale = (jnp.asarray(x, y0.dtype) for x in (tolerance.rtol, scale))
        round_off = 4 * float(jnp.finfo(y0.dtype).eps) * scale
        entry = rtol * jnp.maximum(y0, y1) + round_off
        if atol is not None:
            return entry + atol, jnp.maximum(entry, rtol * origin) + atol
        floor = jnp.where(y1 < y0, rtol * _NEGLIGIBLE * scale, 0)
        return entry + floor, rtol * jnp.maximum(scale, origin) + round_off

    trees = [trial.layout.by_leaf(trial.scales), trial.origin, trial.y0]
    trees += [trial.outcome.end.y] + [tolerance.atol] * (tolerance.atol is not None)
    first, second = (
        jtu.tree_map(lambda *xs, n=n: leaf(*xs)[n], *trees) for n in (0, 1)
    )
    return first, second


def ratios(trial: Trial, tolerance: Tolerance, noise: Noise) -> Y:
    """Entry by entry. Infinite if a slope is not finite."""

    def leaf(chord, mean, first, last, error, fine, coarse, own, coupled):
        numbers = trial.stiffness, trial.planned, trial.kept_noise
        p, planned, kept = (jnp.asarray(x, own.dtype) for x in numbers)
        over = lambda x, limit: jnp.where(x > 0, jnp.minimum(x / limit, _LARGEST), 0)
        # The slope changes by half within the piece once |p| is above about 1.
        miss, steady = jnp.maximum(abs(first - mean), abs(last - mean)), abs(mean) / 2
        noisy = MARGIN * jnp.maximum(planned * kept * own, coupled)
        transient = over(miss - noisy, (2 + p) * fine + steady)

        # In a plain piece, the error of a smooth mode is the user's choice of step.
        rough = (miss > steady) | (abs(error) > abs(chord) / 2)
        weight = jnp.where(rough, jnp.asarray(_UNDERSTATED, own.dtype), 0)
        noisy = MARGIN * jnp.maximum(jnp.maximum(kept, 1) * own, coupled)
        error = (abs(error) - noisy) * jnp.where(trial.damped, 1, weight)
        worst = jnp.maximum(transient, over(error, coarse))
        return jnp.where(miss < jnp.inf, worst, jnp.inf)

    out, mean = trial.outcome, trial.closing_slope
    slopes = mean, out.slope if out.closing_slope is None else mean, trial.slope
    limits = allowed(trial, tolerance)
    return jtu.tree_map(leaf, trial.chord, *slopes, trial.error, *limits, *noise)


def accrued(total: Y | None, trial: Trial, left: Scalar) -> Y | None:
    """The step's error estimate for Diffrax, with this piece's added.

    Later pieces damp most of an early one's error, which is of stiff modes.
    """
    if total is None:
        return None
    more, noise_error = trial.error, trial.outcome.noise_error
    more = more if noise_error is None else tree.larger(more, noise_error)
    return tree.axpy(1 - left, tree.cast_like(tree.magnitude(more), total), total)
