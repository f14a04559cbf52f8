"""The acceptance rule: the error ratio, and a closer look where that is too high."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag, Scalar, Y
from . import chord, error, noise
from .noise import Noise
from .options import Options
from .pieces import GROWS
from .step import STIFF
from .trial import Trial

# Below this h·ρ a damped piece is as short as it need be.
_RESOLVED = 0.125


class Assessment(NamedTuple):
    # The error ratio, at a first look and in the end.
    first_ratio: Scalar
    ratio: Scalar
    kink: Flag
    pole: Flag
    # Evaluations of the drift.
    cost: Count


def assess(
    trial: Trial,
    options: Options,
    *,
    live: Flag,
    lenient: Flag,
    strict: Flag,
    troubled: Flag,
    outgrown: Flag,
) -> Assessment:
    """Only a `live` piece is looked at closely.

    If `lenient`, the first look is all. If `strict`, the error counts even where the
    piece is not stiff. A solver that leaves transients alone counts it only in a piece
    that is `troubled`, by signs of instability. `outgrown` says that a leaf has doubled.
    """
    zero, no = jnp.zeros_like(trial.planned), jnp.array(False)
    found = Assessment(
        first_ratio=zero, ratio=zero, kink=no, pole=no, cost=jnp.int32(0)
    )
    if not options.adapts:
        return found
    random = trial.equation.is_random
    allowance = (
        noise.direct(trial) if options.damps and random else noise.silence(trial)
    )
    ratios = error.ratios(trial, options.tolerance, allowance)
    looks = tree.peaks(ratios, chord.crossings(trial, allowance))
    ratio, crossing = jnp.max(looks, axis=1, initial=0)
    found = found._replace(first_ratio=ratio, ratio=ratio)

    # Noise must explain more of the error, if that lets the next piece grow.
    goal = jnp.where(trial.damped & random, zero + GROWS, 1)
    errs = live & ~lenient & (ratio > goal) & (ratio < jnp.inf)
    leaps = crossing > 0
    if random and trial.equation.domain is None:
        leaps = leaps | outgrown | chord.is_repelled(trial)
    leaps = live & leaps

    def examine() -> Assessment:
        at_start = trial.probe(trial.y0)
        secant = chord.secant(trial, at_start)
        hidden = chord.hides_force(
            trial, at_start, error.allowed(trial, options.tolerance)[0]
        )
        counts = strict | _counts(trial, options, secant, hidden, troubled)
        # A probe could meet the same wall, and pass its force off as noise.
        probes = errs & counts & ~(hidden & (trial.planned < STIFF))
        final, ratios, cost = _beyond_noise(
            trial, options, allowance, at_start, goal, probes
        )
        final = jnp.where(errs, jnp.where(counts, final, 0), ratio)

        rejected = errs & (final > 1)
        crossings = chord.crossings(trial, allowance)
        motion = trial.layout.scale(tree.reciprocal(trial.scales), trial.chord)
        marks = tree.where(crossing > 0, crossings, tree.magnitude(motion))
        marks = tree.where(rejected, ratios, marks)
        seen = chord.bisect(
            trial, at_start, marks, rejected, crossing, rejected | leaps
        )
        return Assessment(ratio, final, seen.kink, seen.pole, 1 + cost + seen.cost)

    return tree.when(errs | leaps, examine, found)


def _counts(
    trial: Trial, options: Options, secant: Scalar, hidden: Flag, troubled: Flag
) -> Flag:
    """Whether the error is one of stiffness. Any other is the user's choice of step."""
    steepness = jnp.maximum(trial.stiffness, secant)
    stiff = steepness > jnp.where(trial.damped, _RESOLVED, jnp.full_like(secant, STIFF))
    if not options.damps:
        steeper = secant > jnp.maximum(2 * trial.stiffness, STIFF)
        stiff = stiff & (trial.damped | steeper | troubled)
    return stiff | hidden


def _beyond_noise(
    trial: Trial,
    options: Options,
    allowance: Noise,
    at_start: Y,
    goal: Scalar,
    wanted: Flag,
) -> tuple[Scalar, Y, Count]:
    """The ratio, each entry's, and the evaluations, once the noise is followed."""
    ratios = lambda allowance: error.ratios(trial, options.tolerance, allowance)
    cost = jnp.int32(0)
    if trial.equation.is_random:
        is_enough = lambda allowance: tree.peak(ratios(allowance)) <= goal
        allowance, cost = noise.follow(trial, allowance, at_start, is_enough, wanted)
    found = ratios(allowance)
    return tree.peak(found), found, cost
