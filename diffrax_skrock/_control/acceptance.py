"""The acceptance rule: the error ratio, and a closer look where that is too high."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag, Scalar, Y
from . import chord, error, noise
from .growth import Growth
from .noise import Noise
from .options import Options
from .pieces import GROWS
from .step import STIFF
from .trial import Trial

# Below this h·ρ a damped piece is as short as it need be.
_RESOLVED = 0.125


class Assessment(NamedTuple):
    # The error ratio. It is infinite if the piece is `broken`.
    ratio: Scalar
    # Whether the piece is wanted, finite and in the domain.
    live: Flag
    # Whether its error is too large, and is not chatter.
    errs: Flag
    # Whether that or its growth calls for a look at the Jacobian.
    suspect: Flag
    # Whether the path is at a kink, and whether this piece has found that.
    chatters: Flag
    kink: Flag
    pole: Flag
    # Whether the error is that of a force between its ends, as at a wall.
    bounced: Flag
    # Evaluations of the drift.
    cost: Count

    @property
    def broken(self) -> Flag:
        return jnp.isinf(self.ratio)


class _Look(NamedTuple):
    ratio: Scalar
    kink: Flag
    pole: Flag
    bounced: Flag
    cost: Count


def assess(
    trial: Trial,
    options: Options,
    growth: Growth,
    stiffness: Scalar,
    pending: Flag,
    strict: Flag,
    holds: Flag,
) -> Assessment:
    """For a piece at whose end the whole step has this `stiffness`.

    If `strict`, the error counts even where the piece is not stiff. `holds` says that
    the path has lately met a peak of ρ.
    """
    sizes, no = trial.sizes, jnp.array(False)
    live = pending & trial.is_finite & trial.inside
    overloaded = options.estimates & trial.exceeds(stiffness, 1)
    chatters = growth.is_chatter(sizes)
    first = final = _Look(jnp.zeros_like(trial.planned), no, no, no, jnp.int32(0))

    if options.adapts:
        random, direct = trial.equation.is_random, noise.silence(trial)
        if options.damps and random:
            direct = noise.direct(trial)
        errors = error.of(trial, options.tolerance, trial.outcome.slope)
        ratios = error.ratios(errors, direct)
        ratio, crossing = tree.maxima(ratios, chord.crossings(trial, direct))
        first = first._replace(ratio=ratio)

        errs = live & ~chatters & (ratio > _goal(trial)) & (ratio < jnp.inf)
        leaps = crossing > 0
        if random and trial.equation.domain is None:
            leaps = leaps | chord.is_repelled(trial, growth.is_outgrown(sizes))
        troubled = holds | overloaded | growth.is_spurious(sizes)

        def look_closer() -> _Look:
            at_start = trial.probe(trial.y0)
            stiff = strict | _is_stiff(trial, options, at_start, troubled)
            found, hidden, cost = _beyond_noise(
                trial, options, direct, at_start, errs, stiff
            )
            counts = errs & (stiff | hidden)
            final = jnp.where(counts, tree.peak(found), jnp.where(errs, 0, ratio))
            rejected = counts & (final > 1)
            marks = tree.where(rejected, found, chord.marks(trial, direct, crossing))
            wanted = rejected | (live & leaps)
            seen = chord.bisect(trial, at_start, marks, rejected, crossing, wanted)
            cost = 1 + cost + seen.cost
            return _Look(final, seen.kink, seen.pole, rejected & hidden, cost)

        final = tree.when(errs | (live & leaps), look_closer, first)

    ratio = jnp.where(live & ~final.pole, final.ratio, jnp.inf)
    chatters = (chatters | final.kink) & ~jnp.isinf(ratio)
    errs = (ratio > 1) & ~chatters
    suspect = errs | (overloaded & (first.ratio > 1) & ~chatters)
    suspect = live & (suspect | growth.is_suspect(sizes, trial.plan.share))
    return Assessment(ratio, live, errs, suspect, chatters, *final[1:])


def _goal(trial: Trial) -> Scalar:
    """Noise must explain more of the error, if that lets the next piece grow."""
    grows = trial.plan.damped & trial.equation.is_random
    return jnp.where(grows, jnp.full_like(trial.planned, GROWS), 1)


def _is_stiff(trial: Trial, options: Options, at_start: Y, troubled: Flag) -> Flag:
    """Whether the error is one of stiffness. Any other is the user's choice of step.

    A solver that leaves transients alone counts it only in a piece that is `troubled`
    by signs of instability.
    """
    secant, damped = chord.secant(trial, at_start), trial.plan.damped
    steepness = jnp.maximum(trial.stiffness, secant)
    stiff = steepness > jnp.where(damped, _RESOLVED, jnp.full_like(secant, STIFF))
    if not options.damps:
        steeper = secant > jnp.maximum(2 * trial.stiffness, STIFF)
        stiff = stiff & (damped | steeper | troubled)
    return stiff


def _beyond_noise(
    trial: Trial,
    options: Options,
    allowance: Noise,
    at_start: Y,
    errs: Flag,
    stiff: Flag,
) -> tuple[Y, Flag, Count]:
    """Once noise is followed: the ratios, whether a force is hidden, and the cost."""
    errors, cost = error.of(trial, options.tolerance, at_start), jnp.int32(0)
    if trial.equation.is_random:
        is_enough = lambda noise: tree.peak(error.ratios(errors, noise)) <= _goal(trial)
        wanted = errs & (stiff | error.hides_force(errors, allowance))
        allowance, cost = noise.follow(trial, allowance, at_start, is_enough, wanted)
    return error.ratios(errors, allowance), error.hides_force(errors, allowance), cost
