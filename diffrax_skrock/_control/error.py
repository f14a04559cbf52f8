"""The error ratio: a piece's error over the tolerance.

A mode of amplitude a and rate p = hλ leaves about a in the error estimate. It also
makes the slope at an end of the piece miss the mean slope, by about p a. Noise does
both too, so the error counts only beyond an allowance for it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Float

from .._base import tree
from .._base.types import Flag, Scalar, Y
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


def allowed(trial: Trial, tolerance: Tolerance) -> list[Y]:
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
    return _unzip(2, leaf, *trees)


class Errors(NamedTuple):
    """Entry by entry, three measures of the error, and the tolerance for two."""

    # How far a slope misses the mean one, and the estimate.
    miss: Y
    estimate: Y
    # How much further than elastically the drift has thrown the noise back.
    rebound: Y
    for_miss: Y
    for_estimate: Y
    # How much of an entry's own noise is in each.
    in_miss: Scalar
    in_estimate: Scalar


def of(trial: Trial, tolerance: Tolerance, opening: Y) -> Errors:
    """`opening` is the slope at the piece's start, or the best guess at it."""

    def leaf(chord, mean, first, last, error, fine, coarse, travel, kick, opening):
        # The slope changes by half within the piece once |p| is above about 1.
        miss, steady = jnp.maximum(abs(first - mean), abs(last - mean)), abs(mean) / 2
        # In a plain piece, the error of a smooth mode is the user's choice of step.
        bends = jnp.maximum(abs(opening - travel), abs(last - travel)) > abs(travel) / 2
        rough = (miss > steady) | bends | (abs(error) > abs(chord) / 2)
        plain = jnp.where(rough, coarse / _UNDERSTATED, jnp.inf)
        for_miss = (2 + trial.stiffness.astype(fine.dtype)) * fine + steady
        ends = jnp.maximum(abs(opening), abs(last))
        rebound = abs(travel) - 2 * (abs(kick) + ends + fine)
        for_estimate = jnp.where(trial.plan.damped, coarse, plain)
        return miss, abs(error), rebound, for_miss, for_estimate

    out, mean = trial.outcome, trial.closing_slope
    slopes = mean, out.slope if out.closing_slope is None else mean, trial.slope
    limits, motion = allowed(trial, tolerance), (trial.travel, out.kick, opening)
    found = _unzip(5, leaf, trial.chord, *slopes, trial.error, *limits, *motion)
    miss, estimate, rebound, for_miss, for_estimate = found
    kept = jnp.asarray(trial.kept_noise, trial.planned.dtype)
    shares = trial.planned * kept, jnp.maximum(kept, 1)
    return Errors(miss, estimate, rebound, for_miss, for_estimate, *shares)


def ratios(errors: Errors, noise: Noise) -> Y:
    """Entry by entry. Infinite if a slope is not finite."""

    def leaf(miss, estimate, rebound, for_miss, for_estimate, own, coupled):
        def ratio(error, share, limit):
            error = error - MARGIN * jnp.maximum(share.astype(own.dtype) * own, coupled)
            return jnp.where(error > 0, jnp.minimum(error / limit, _LARGEST), 0)

        worst = jnp.maximum(
            ratio(miss, errors.in_miss, for_miss),
            ratio(estimate, errors.in_estimate, for_estimate),
        )
        noisy = _in_rebound(own, coupled)
        thrown = (own > 0) & (rebound > noisy)
        worst = jnp.maximum(worst, jnp.where(thrown, rebound / noisy, 0))
        return jnp.where(miss < jnp.inf, worst, jnp.inf)

    return jtu.tree_map(leaf, *errors[:5], *noise)


def hides_force(errors: Errors, noise: Noise) -> Flag:
    """Whether a stage met a force far beyond that at both ends, as at a wall."""
    beyond = lambda rebound, *noise: jnp.maximum(rebound - _in_rebound(*noise), 0)
    return tree.peak(jtu.tree_map(beyond, errors.rebound, *noise)) > 0


def _in_rebound(own: Array, coupled: Array) -> Array:
    return jnp.maximum(own, MARGIN * coupled)


def _unzip(count: int, leaf: Callable[..., tuple], *trees: Y) -> list[Y]:
    """Maps a function that returns `count` arrays, to as many trees."""
    structure = jtu.tree_structure(trees[0])
    found = [leaf(*xs) for xs in zip(*map(structure.flatten_up_to, trees))]
    return [structure.unflatten(xs[n] for xs in found) for n in range(count)]


def accrued(total: Y | None, trial: Trial, left: Scalar) -> Y | None:
    """The step's error estimate for Diffrax, with this piece's added.

    Later pieces damp most of an early one's error, which is of stiff modes.
    """
    if total is None:
        return None
    more, noise_error = trial.error, trial.outcome.noise_error
    more = more if noise_error is None else tree.larger(more, noise_error)
    return tree.axpy(1 - left, tree.cast_like(tree.magnitude(more), total), total)
