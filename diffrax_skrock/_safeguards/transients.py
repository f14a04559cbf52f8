"""Divides a step that would leave a stiff transient behind.

A mode of amplitude a and rate p = hλ leaves about a in the error estimate. It also
makes the slope at an end of the piece miss the mean slope, by about p a. Noise does
both too, so the error counts only beyond an allowance for it.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from .._base import Count, Flag, Scalar, Y, loops, tree
from .._control import pieces
from .._control.growth import NOISE_MARGIN
from .._control.state import FAILURES, Kept, first_failure
from .._control.step import STIFF, Progress, Step
from .._control.trial import Trial, Verdict
from .measures import noise, tolerance
from .measures.look import AbstractErrorTest, Excess
from .measures.noise import Noise

# The next piece grows if the error ratio is under this.
_GROWS = 1 / 6
# An error ratio under this is removed by damping alone. A larger one is a transient.
_DAMPABLE = 4
# Below this h·ρ a damped piece is as short as it need be.
_RESOLVED = 0.125
# Chatter at a kink is accepted for this many steps after it was last seen.
_CHATTER = 32
# At little damping, the estimate is this many times too small where |p| is 1 to 3.
_UNDERSTATED = 3
# An error counts at most this much, even where the tolerance is zero.
_LARGEST = 1e30
# A part of the chord narrower than 2^−this counts as a point.
_BISECTIONS = 24
# Over two bisections, the change of a smooth slope falls to a quarter. That of a square
# root about its zero falls to no less than 0.35.
_SMOOTH = 0.3


class _Finding(NamedTuple):
    ratio: Scalar
    # Whether a kink explains the error, and the evaluations that it took to tell.
    kink: Flag
    bisections: Count


class Transients(AbstractErrorTest):
    # Whether the stiffest mode starts the step at exactly zero.
    rests: Flag
    # The steps for which chatter is still accepted.
    chatter: Count

    reads_error: ClassVar[bool] = True

    @classmethod
    def init(cls, step: Step, kept: Kept) -> Self:
        y0, mode = step.start.y, step.state._memory.direction
        if mode is None:
            rests = jnp.any(step.options.layout.peaks(y0)[0] == 0)
        else:
            still = jax.tree.map(lambda y, v: jnp.where(y == 0, v, 0), y0, mode)
            rests = tree.peak(still) > 0.5 / max(tree.size(y0), 1) ** 0.5
        return cls(rests, kept.chatter)

    def demand(self, step: Step, at: Progress, stiffness: Scalar) -> Verdict:
        # The solution may have no transient where its derivatives have one: at the
        # start of a solve, and where a stiff mode rests. Those steps are divided.
        if step.damps is False:
            return Verdict()
        divides = (at.pieces == 0) & (stiffness > STIFF) & (step.cold | self.rests)
        divides = divides & step.damps
        share = jnp.where(step.cold, pieces.resolving(stiffness), 0.5)
        return Verdict(longest=jnp.where(divides, share, 1))

    def judge(self, trial: Trial) -> tuple[Verdict, Self]:
        (ratio, kink, bisections), cost = self.finding(trial)
        beyond_tolerance = trial.passed & (ratio > 1)
        at_kink = beyond_tolerance & (ratio < jnp.inf) & (self._chatters(trial) | kink)
        rejects = beyond_tolerance & ~at_kink
        # A divided step that runs out of pieces may stand, unless it is blowing up.
        blows_up = rejects & (trial.at.pieces > 0) & _has_doubled_by_error(trial)
        verdict = Verdict(
            rejects=rejects,
            failure=first_failure((blows_up, FAILURES.abrupt)),
            longest=jnp.where(trial.passed & ~at_kink, _longest(trial, ratio), 1),
            # Later pieces damp what an early one leaves.
            unresolved=beyond_tolerance & trial.ends_step,
            cost=cost + bisections,
        )
        chatter = jnp.where(at_kink, _CHATTER, self.chatter)
        return verdict, type(self)(self.rests, chatter)

    def keep(self, kept: Kept) -> Kept:
        return kept._replace(chatter=jnp.maximum(self.chatter - 1, 0))

    def _chatters(self, trial: Trial) -> Flag:
        """Whether the path is at a kink, and the error no larger than that makes."""
        return (self.chatter > 0) & ~jnp.any(trial.growth.error_doubled)

    def limit(self, trial: Trial) -> Scalar:
        # In a divided step, follow the noise until the next piece may be longer.
        grows = trial.plan.damped & trial.equation.is_random
        return jnp.where(grows, jnp.full_like(trial.planned, _GROWS), 1)

    def screen(self, trial: Trial) -> tuple[Flag, _Finding]:
        direct = trial.measure(noise.direct)
        ratio = tree.peak(_ratios(trial, trial.outcome.slope, direct))
        exceeds = (ratio > self.limit(trial)) & (ratio < jnp.inf)
        exceeds = exceeds & trial.passed & ~self._chatters(trial)
        return exceeds, _Finding(ratio, jnp.array(False), jnp.int32(0))

    def excess(self, trial: Trial, at_start: Y, allowance: Noise) -> Y:
        ratios = _ratios(trial, at_start, allowance)
        counts = _is_of_stiffness(trial, at_start)
        return tree.where(counts, ratios, tree.zeros_like(ratios))

    def conclude(self, trial: Trial, at_start: Y, excess: Excess) -> _Finding:
        return _Finding(excess.largest, *_has_kink(trial, at_start, *excess))


def _ratios(trial: Trial, opening: Y, noise: Noise) -> Y:
    """Each entry's error over its tolerance, and infinite where a slope is not finite.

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
    return jax.tree.map(leaf, *motion, *tolerance.allowed(trial), *noise)


def _longest(trial: Trial, ratio: Scalar) -> Scalar:
    """The next try's share. The error of a piece goes as the square of its length."""
    factor = jnp.clip(tree.power_of_two(jnp.sqrt(4 * _GROWS / ratio)), 1 / 8, 4)
    factor = jnp.where(ratio > 1, jnp.minimum(factor, 0.5), jnp.maximum(factor, 1))
    scaled = factor * tree.power_of_two(trial.plan.share)
    return jnp.where(ratio > _DAMPABLE, pieces.restarted(trial, factor), scaled)


def _is_of_stiffness(trial: Trial, at_start: Y) -> Flag:
    """Whether stiffness explains the error. If not, it is the user's choice of step.

    A solver that leaves transients to its damping counts it only in a divided step, or
    beside a sign of instability.
    """
    (fall, length, *pushes), damped = _secant(trial, at_start), trial.plan.damped
    least = jnp.where(damped, _RESOLVED, jnp.full_like(fall, STIFF))
    stiff = (trial.stiffness > least) | (fall > least * length)
    if trial.step.options.damps:
        # A piece that has grown against the drift at both ends has turned round inside.
        thrown = (jnp.maximum(*pushes) < 0) & jnp.any(trial.growth.state_doubled)
        return stiff | thrown
    steeper_inside = fall > jnp.maximum(2 * trial.stiffness, STIFF) * length
    unstable = steeper_inside | _has_doubled_by_error(trial)
    if not trial.step.stepper.method._damps_noise:
        # Stable stages with no noise in them never move against the first slope.
        unstable = unstable | (pushes[0] < 0)
    return stiff & (damped | unstable | trial.step.damps)


def _has_doubled_by_error(trial: Trial) -> Flag:
    """Whether a leaf has doubled, with an error of over an eighth of its size."""
    is_large = trial.growth.error_beyond_noise > trial.growth.state / 8
    return jnp.any(trial.growth.state_doubled & is_large)


def _secant(trial: Trial, at_start: Y) -> list[Scalar]:
    """The h·ρ along the chord, as the slope's fall over the chord's length.

    A saturating drift is steep only between the ends. The last two values are the slope
    at each end, along the mean one.
    """
    units = tree.reciprocal(tolerance.scales(trial))
    vectors = trial.chord, trial.travel, at_start, trial.slope
    chord, mean, first, last = (trial.layout.scale(units, x) for x in vectors)
    fall = tree.sub(first, last)
    return tree.dots((fall, chord), (chord, chord), (first, mean), (last, mean))


def _has_kink(trial: Trial, at_start: Y, ratios: Y, top: Scalar) -> tuple[Flag, Count]:
    """Whether the drift reverses at a point, as with dry friction, and the cost.

    The path chatters about such a kink at any length of piece. Only the entry with the
    `top` error ratio is moved: a switch that another entry throws makes a transient.
    """
    only = lambda ratio, x: jnp.where(ratio.astype(top.dtype) >= top, x, 0)
    way = jax.tree.map(only, ratios, trial.chord)
    along = lambda slope: tree.dot(jax.tree.map(jnp.sign, way), slope)

    # The bracket is two fractions of the chord, and the slopes there along it. The
    # first probe is at the chord's end, and the others bisect.
    def halve(carry):
        (a, b, left, right), (older, old), _, n = carry
        at = jnp.where(n == 0, b, (a + b) / 2)
        slope = along(trial.probe(tree.axpy(at, way, trial.y0)))
        lower = (n == 0) | (slope <= 0)
        halves = (a, at, left, slope), (at, b, slope, right)
        a, b, left, right = tree.where(lower, *halves)
        abrupt = (left > 0) & (right <= 0) & (left - right > _SMOOTH * older)
        return (a, b, left, right), (old, left - right), abrupt, n + 1

    first, wanted = along(at_start), trial.passed & (top > 1)
    zero = jnp.zeros_like(first)
    init = (zero, zero + 1, first, zero), (zero, zero), wanted, jnp.int32(0)
    pending = lambda carry: carry[2] & (carry[3] <= _BISECTIONS)
    return loops.while_loop(pending, halve, tree.batched_with(init, first))[2:]
