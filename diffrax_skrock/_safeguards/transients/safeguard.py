"""The error test, what it lets pass, and the divided first step."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import jax.tree_util as jtu

from ..._base import tree
from ..._base.types import Count, Flag, Scalar, Y
from ..._control import pieces
from ..._control.safeguard import Verdict
from ..._control.state import FAILURES, Kept, first_failure
from ..._control.step import STIFF, Progress, Step
from ..._control.trial import Trial
from ..measures import noise, tolerance
from ..measures.look import AbstractErrorTest, Excess
from ..measures.noise import Noise
from . import error
from .kink import has_kink

# The next piece grows if the error ratio is under this.
_GROWS = 1 / 6
# An error ratio under this is removed by damping alone. A larger one is a transient.
_DAMPABLE = 4
# Below this h·ρ a damped piece is as short as it need be.
_RESOLVED = 0.125
# Chatter at a kink is accepted for this many steps after it was last seen.
_CHATTER = 32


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
            still = jtu.tree_map(lambda y, v: jnp.where(y == 0, v, 0), y0, mode)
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
        return verdict, type(self)(
            self.rests, jnp.where(at_kink, _CHATTER, self.chatter)
        )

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
        ratio = tree.peak(error.ratios(trial, trial.outcome.slope, direct))
        exceeds = (ratio > self.limit(trial)) & (ratio < jnp.inf)
        exceeds = exceeds & trial.passed & ~self._chatters(trial)
        return exceeds, _Finding(ratio, jnp.array(False), jnp.int32(0))

    def excess(self, trial: Trial, at_start: Y, allowance: Noise) -> Excess:
        ratios = error.ratios(trial, at_start, allowance)
        ratios = tree.where(
            _is_of_stiffness(trial, at_start), ratios, tree.zeros_like(ratios)
        )
        return Excess(ratios, tree.peak(ratios))

    def conclude(self, trial: Trial, at_start: Y, excess: Excess) -> _Finding:
        ratio = excess.largest
        return _Finding(
            ratio,
            *has_kink(
                trial, at_start, excess.entries, ratio, trial.passed & (ratio > 1)
            ),
        )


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
    growth = trial.growth
    return jnp.any(
        growth.state_doubled & (growth.error_beyond_noise > growth.state / 8)
    )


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
