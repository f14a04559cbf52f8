"""Why a piece has gone wrong: too few stages, a complex pair, a pole, or the domain."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag
from . import oscillation, radius
from .acceptance import Assessment
from .growth import Growth
from .oscillation import Finding, Oscillation
from .power_iteration import Estimate
from .state import FAILURES, first_failure
from .step import Step
from .trial import Trial


class Diagnosis(NamedTuple):
    estimate: Estimate
    # Whether the piece's h·ρ is beyond its stages' limit.
    overloaded: Flag
    # Whether the overload has also done harm.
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
    harmed, unsettled = seen.harmed, seen.live & unsettled
    relaxes = seen.live & opens & (before.level > 0)
    unchanged = Finding(before, growth.age, jnp.array(False), jnp.int32(0))

    # Both look at the Jacobian at one point, so they share the drift's value there.
    def examine() -> tuple[Estimate, Finding]:
        refined = radius.refined(step, estimate, trial, harmed, unsettled)
        wanted = (harmed | relaxes) & ~(harmed & radius.is_overloaded(refined, trial))
        found = oscillation.examine(
            step, before, trial, refined.radius, growth, harmed, relaxes, wanted
        )
        return refined, tree.where(wanted, found, unchanged)

    doubtful = harmed | unsettled | relaxes
    refined, found = tree.when(doubtful, examine, (estimate, unchanged))
    overloaded = seen.live & radius.is_overloaded(refined, trial)
    cause = first_failure(
        (found.incurable, FAILURES.oscillatory),
        (harmed & overloaded, radius.cause(step, refined, trial.site)),
        (seen.pole, FAILURES.abrupt),
        (~trial.is_finite, FAILURES.nonfinite),
        (~trial.inside, FAILURES.left_domain),
    )
    return Diagnosis(
        estimate=refined,
        overloaded=overloaded,
        unstable=harmed & overloaded,
        oscillation=found.oscillation,
        age=found.age,
        cause=cause,
        cost=found.cost,
    )
