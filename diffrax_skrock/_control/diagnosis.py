"""Why a piece has gone wrong: too few stages, a complex pair, a pole, or the domain."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag, Scalar
from . import oscillation, radius, wall
from .acceptance import Assessment
from .growth import Growth
from .oscillation import Finding, Oscillation
from .power_iteration import Estimate
from .state import FAILURES, first_failure
from .step import Step
from .trial import Trial


class Diagnosis(NamedTuple):
    estimate: Estimate
    # The h·ρ of a wall that it has met, or zero.
    wall: Scalar
    # Whether the piece's h·ρ is beyond its stages' limit, and its error shows that.
    unstable: Flag
    oscillation: Oscillation
    # The new `Growth.age`.
    age: Count
    # The failure, should the piece not be rejected.
    cause: FAILURES
    # Evaluations, besides the estimate's.
    cost: Count


def diagnose(
    step: Step,
    trial: Trial,
    seen: Assessment,
    estimate: Estimate,
    before: Oscillation,
    growth: Growth,
    *,
    unsettled: Flag,
    opens: Flag,
) -> Diagnosis:
    """Also finishes an `unsettled` estimate. The first try `opens` the step."""
    suspect, unsettled = seen.suspect, seen.live & unsettled
    relaxes = seen.live & opens & (before.level > 0)
    unchanged = Finding(before, growth.age, jnp.array(False), jnp.int32(0))

    # These look at one point, so XLA evaluates the drift there only once.
    def examine() -> tuple[Estimate, Finding, Scalar]:
        site, steepness, cost = wall.contact(step, trial, seen.bounced)
        there = trial._replace(site=site)
        refined, at_site = radius.refined(step, estimate, there, suspect, unsettled)
        wanted = (suspect | relaxes) & ~(suspect & radius.is_overloaded(refined, trial))
        found = oscillation.examine(
            step, before, there, refined.radius, growth, suspect, relaxes, wanted
        )
        refined = refined._replace(cost=refined.cost + cost)
        found = tree.where(wanted, found, unchanged)
        return refined, found, radius.of_wall(at_site, steepness)

    doubtful = suspect | unsettled | relaxes
    otherwise = estimate, unchanged, jnp.zeros_like(estimate.radius)
    refined, found, at_wall = tree.when(doubtful, examine, otherwise)
    unstable = suspect & radius.is_overloaded(refined, trial)
    cause = first_failure(
        (found.incurable, FAILURES.oscillatory),
        (unstable, radius.cause(step, refined, trial.site)),
        (seen.pole, FAILURES.abrupt),
        (~trial.is_finite, FAILURES.nonfinite),
        (~trial.inside, FAILURES.left_domain),
    )
    return Diagnosis(
        estimate=refined,
        wall=at_wall,
        unstable=unstable,
        oscillation=found.oscillation,
        age=found.age,
        cause=cause,
        cost=found.cost,
    )
