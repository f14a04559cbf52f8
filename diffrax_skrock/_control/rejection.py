"""Rejects a piece if more stages or a shorter piece may help. Otherwise it stands."""

from typing import NamedTuple

from .._base.types import Count, Flag, Scalar
from .acceptance import Assessment
from .diagnosis import Diagnosis
from .state import FAILURES, first_failure
from .step import Step
from .trial import Trial

# A step may try this many times as many pieces as it may keep, and at least the latter.
_TRIES_PER_PIECE, _LEAST_TRIES = 4, 32
# Stages that are overloaded by less than this factor need only be more, which is
# cheaper than shorter pieces.
_MILD_OVERLOAD = 4


class Decision(NamedTuple):
    rejected: Flag
    # Whether it is redone for a higher ρ, and whether shorter.
    stiffer: Flag
    shorter: Flag
    failure: FAILURES


def decide(
    step: Step,
    trial: Trial,
    seen: Assessment,
    found: Diagnosis,
    refusal: FAILURES,
    *,
    stiffness: Scalar,
    tries: Count,
    has_room: Flag,
    cures: Flag,
) -> Decision:
    """For a piece that was planned for this `stiffness`, after so many other `tries`.

    `has_room` says that it could be shorter, and `cures` that a complex pair has just
    called for shorter pieces.
    """
    options = step.options
    within = options.estimator.safety * found.estimate.radius < step.capacity
    # A ρ out of reach may be that of a singular point, which Euler's step leaves.
    leaves = (refusal == FAILURES.too_stiff) & options.estimates & within & ~seen.errs
    refused = (refusal != FAILURES.none) & ~leaves

    most = max(_TRIES_PER_PIECE * step.stepper.max_pieces, _LEAST_TRIES)
    may_redo = options.adapts & ~refused & (tries < most)
    may_redo = may_redo & (found.cause != FAILURES.bound_too_small)
    stiffer = may_redo & found.unstable & (within | (stiffness < step.capacity / 2))
    enough = stiffer & within & ~trial.exceeds(found.estimate.radius, _MILD_OVERLOAD)
    cured = may_redo & cures
    shorter = may_redo & has_room & (found.unstable | seen.errs) & ~enough & ~cured
    rejected = stiffer | cured | shorter
    failure = first_failure((refused, refusal), (~rejected, found.cause))
    return Decision(rejected, stiffer, shorter, failure)
