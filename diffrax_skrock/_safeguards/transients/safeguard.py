"""The error test, what it lets pass, and the divided first step."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.tree_util as jtu

from ..._base import tree
from ..._base.types import Count, Flag, Scalar, Y
from ..._control import pieces
from ..._control.safeguard import AbstractSafeguard, Verdict
from ..._control.state import Kept
from ..._control.step import STIFF, Progress, Step
from ..._control.trial import Trial
from ..measures import noise, tolerance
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


class _Memory(NamedTuple):
    # Whether the stiffest mode starts the step at exactly zero.
    rests: Flag
    # The steps for which chatter is still accepted.
    chatter: Count


class Transients(AbstractSafeguard[_Memory]):
    reads_error = True

    def init(self, step: Step, kept: Kept) -> _Memory:
        y0, mode = step.start.y, step.state._memory.direction
        if mode is None:
            rests = jnp.any(step.options.layout.peaks(y0) == 0)
        else:
            still = jtu.tree_map(lambda y, v: jnp.where(y == 0, v, 0), y0, mode)
            rests = tree.peak(still) > 0.5 / max(tree.size(y0), 1) ** 0.5
        return _Memory(rests, kept.chatter)

    def demand(
        self, step: Step, memory: _Memory, at: Progress, stiffness: Scalar
    ) -> Verdict:
        # The solution may have no transient where its derivatives have one: at the
        # start of a solve, and where a stiff mode rests. Those steps are divided.
        if not step.options.damps:
            return Verdict()
        divides = (at.pieces == 0) & (stiffness > STIFF) & (step.cold | memory.rests)
        share = jnp.where(step.cold, pieces.resolving(stiffness), 0.5)
        return Verdict(longest=jnp.where(divides, share, 1))

    def judge(self, trial: Trial, memory: _Memory) -> tuple[Verdict, _Memory]:
        direct = trial.measure(noise.direct)
        ratio = tree.peak(error.ratios(trial, trial.outcome.slope, direct))
        chatters = (memory.chatter > 0) & ~jnp.any(trial.growth.error_doubled)
        beyond_own_noise = trial.passed & ~chatters & (ratio > _goal(trial))
        ratio, kink, cost = tree.when(
            beyond_own_noise,
            lambda: _beyond_all_noise(trial, beyond_own_noise),
            (ratio, jnp.array(False), jnp.int32(0)),
        )
        beyond_tolerance = trial.passed & (ratio > 1)
        at_kink = beyond_tolerance & (chatters | kink)
        rejects = beyond_tolerance & ~at_kink
        verdict = Verdict(
            rejects=rejects,
            longest=jnp.where(trial.passed & ~at_kink, _longest(trial, ratio), 1),
            # Later pieces damp what an early one leaves.
            unresolved=beyond_tolerance & trial.ends_step,
            cost=cost,
        )
        chatter = jnp.where(at_kink, _CHATTER, memory.chatter)
        return verdict, memory._replace(chatter=chatter)

    def keep(self, memory: _Memory, kept: Kept) -> Kept:
        return kept._replace(chatter=jnp.maximum(memory.chatter - 1, 0))


def _longest(trial: Trial, ratio: Scalar) -> Scalar:
    """The next try's share. The error of a piece goes as the square of its length."""
    factor = jnp.clip(tree.power_of_two(jnp.sqrt(4 * _GROWS / ratio)), 1 / 8, 4)
    factor = jnp.where(ratio > 1, jnp.minimum(factor, 0.5), jnp.maximum(factor, 1))
    scaled = factor * tree.power_of_two(trial.plan.share)
    return jnp.where(ratio > _DAMPABLE, pieces.restarted(trial, factor), scaled)


def _goal(trial: Trial) -> Scalar:
    """Noise must explain more of the error, if that lets the next piece grow."""
    grows = trial.plan.damped & trial.equation.is_random
    return jnp.where(grows, jnp.full_like(trial.planned, _GROWS), 1)


def _beyond_all_noise(trial: Trial, wanted: Flag) -> tuple[Scalar, Flag, Count]:
    """The ratio once noise is followed, whether a kink explains it, and the cost."""
    at_start = trial.probe(trial.y0)
    wanted = wanted & _is_of_stiffness(trial, at_start)
    ratios = lambda allowance: error.ratios(trial, at_start, allowance)
    is_enough = lambda allowance: tree.peak(ratios(allowance)) <= _goal(trial)
    allowance, probes = noise.follow(trial, at_start, is_enough, wanted)
    found = ratios(allowance)
    ratio = jnp.where(wanted, tree.peak(found), 0)
    kink, bisections = has_kink(trial, at_start, found, ratio > 1)
    return ratio, kink, 1 + probes + bisections


def _is_of_stiffness(trial: Trial, at_start: Y) -> Flag:
    """Any other error is the user's choice of step.

    A solver that leaves transients to its damping counts it only in a divided step, or
    beside a sign of instability.
    """
    secant, damped, growth = _secant(trial, at_start), trial.plan.damped, trial.growth
    steepness = jnp.maximum(trial.stiffness, secant)
    stiff = steepness > jnp.where(damped, _RESOLVED, jnp.full_like(secant, STIFF))
    if trial.step.options.damps:
        return stiff
    steeper_inside = secant > jnp.maximum(2 * trial.stiffness, STIFF)
    by_error = growth.state_doubled & (growth.error_beyond_noise > growth.state / 8)
    return stiff & (damped | steeper_inside | jnp.any(by_error))


def _secant(trial: Trial, at_start: Y) -> Scalar:
    """The h·ρ along the chord. A saturating drift is steep only between the ends."""
    units = tree.reciprocal(tolerance.scales(trial))
    chord = trial.layout.scale(units, trial.chord)
    fall = trial.layout.scale(units, tree.sub(at_start, trial.slope))
    product, square = tree.dots((fall, chord), (chord, chord))
    return product * tree.reciprocal(square)
