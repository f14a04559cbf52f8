"""The core's own checks of a piece: that it is finite, in the domain, and stable."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base import tree
from .._base.types import Flag, Scalar, Y
from .._stages.ladder import Ladder
from .._stages.method import MethodCoefficients, Outcome
from . import edge, pieces, radius, slow_term
from .carry import Carry
from .growth import Growth
from .pieces import Choice
from .power_iteration import Estimate
from .safeguard import Verdict
from .state import FAILURES, first_failure
from .step import Progress, Step
from .trial import Trial

# A ρ over 4 times the stages' limit has leapt, and calls for a shorter piece.
_LEAP = 4
# Stages may be chosen for exactly their limit, so round-off must not put them over it.
_ROUNDING = 1.001


class _End(NamedTuple):
    # The fraction of the step, and the state.
    site: tuple[Scalar, Y]
    # A vector in which an unstable mode would show.
    error: Y
    growth: Growth
    # Whether the piece was wanted, is finite and is in the domain.
    valid: Flag


class _Stability(NamedTuple):
    # The whole step's h f at the piece's end.
    slope: Y
    site: tuple[Scalar, Y]
    estimate: Estimate
    beyond_limit: Flag
    # A failure that no redo could cure.
    refusal: FAILURES


def check(
    step: Step, carry: Carry, choice: Choice, out: Outcome, past: Progress
) -> tuple[Trial, Verdict, slow_term.Finding | None]:
    at, plan, options = carry.at, choice.plan, step.options
    coefficients, error = step.stepper.coefficients(plan), radius.error_of(step, out)
    piece = step.piece(at, plan.share)
    inside, y1 = piece.contains(1, out.end.y), piece.confine(1, out.end.y, at.point.y)
    if out.end.shown is not None:
        inside = inside & piece.contains(1, out.end.shown)
    slow = slow_term.measured(step, carry, choice, out, past)
    shown = error if slow is None else tree.larger(error, slow.lag)
    size, largest_error, kick = options.layout.peaks(out.end.y, shown, out.kick)
    growth = Growth(size, largest_error, kick, carry.reference)
    finite, strayed = growth.is_finite, False if out.strayed is None else out.strayed
    inside = inside & ~jnp.asarray(strayed)
    valid = choice.runs & ~carry.empty & finite & inside

    time = step.time(1 - at.left + plan.share)
    time = jnp.where(plan.share >= at.left, step.stepper.equation.closing, time)
    end = _End((time, y1), shown, growth, valid)
    if options.estimates:
        found = _with_estimated_radius(step, carry, choice, end, out, coefficients)
    else:
        found = _with_given_radius(step, carry, choice, end, out)

    judged = (found.refusal == FAILURES.none) & ~carry.empty
    passed = judged & valid & ~found.beyond_limit
    if slow is not None:
        slow = slow_term.judged(step, carry, plan, slow, growth, valid)
        passed = passed & ~slow.unstable
    fixed = coefficients.limit / jnp.where(plan.share > 0, plan.share, 1)
    trial = Trial(
        step=step,
        safeguards=carry.safeguards,
        at=at,
        plan=plan,
        tries=carry.counts.tries,
        equation=piece,
        coefficients=coefficients,
        outcome=out,
        growth=growth,
        slope=tree.scale(plan.share, found.slope),
        lag=None if slow is None else slow.lag,
        site=found.site,
        planned=choice.stiffness if options.adapts else fixed,
        expected=jnp.maximum(carry.stiffness + step.added, choice.demanded),
        found=found.estimate.radius,
        mode=found.estimate.direction,
        valid=judged & valid,
        passed=passed,
    )
    sticks, more = edge.sticks(trial)
    cause = first_failure(
        (~judged, found.refusal),
        (found.beyond_limit, FAILURES.too_stiff),
        (slow is not None and slow.unstable, FAILURES.stiff_slow_term),
        (strayed, FAILURES.left_domain),
        (~finite, FAILURES.nonfinite),
        (~inside | sticks, FAILURES.left_domain),
    )
    stiffer, shorter = _remedy(trial, judged & found.beyond_limit)
    restarts = judged & ~valid
    if slow is not None:
        # No later piece needs the value at the step's end, which may be a pole.
        restarts = restarts | (passed & ~slow.finite & ~(plan.damped & trial.ends_step))
    shorter = jnp.where(restarts, pieces.restarted(trial), shorter)
    rejects, cost = restarts | (cause != FAILURES.none), found.estimate.cost + more
    return trial, Verdict(rejects, stiffer, shorter, failure=cause, cost=cost), slow


def _with_estimated_radius(
    step: Step,
    carry: Carry,
    choice: Choice,
    end: _End,
    out: Outcome,
    coefficients: MethodCoefficients,
) -> _Stability:
    """ρ is estimated at the end of every piece."""
    estimator, plan = step.options.estimator, choice.plan
    from_error = end.valid & (end.growth.doubled_by_error(plan.share) | carry.objected)
    old = Estimate.unknown(slow_term.warm_start(step, carry), carry.radius)
    is_first = carry.empty & (step.state.stages == 0)
    slope, new = radius.iterated(
        step,
        old,
        end.site,
        end.error,
        end.growth,
        from_error=from_error,
        least=jnp.where(is_first, estimator.max_iterations, 1),
        ample=choice.demanded,
        wanted=end.valid | (choice.runs & carry.empty),
    )
    # Overflow may have hidden ρ.
    hidden = end.valid & end.growth.nears_overflow
    new = new._replace(radius=jnp.where(hidden, jnp.inf, new.radius))
    # If the error held only slow modes, the old vector is the better warm start.
    misled = from_error & (new.radius < old.radius)
    new = new._replace(direction=tree.where(misled, old.direction, new.direction))
    limit = coefficients.limit
    if isinstance(coefficients, Ladder):
        limit = jnp.where(from_error, limit, coefficients.closing_limit)
    beyond_limit = end.valid & (plan.share * new.radius > _ROUNDING * limit)

    # A ρ beyond `max_stages` is refused, unless it halves, as at a singular point.
    falls = 2 * estimator.safety * new.radius < choice.stiffness
    if step.options.max_pieces == 1:
        # The step was then one stage, which is right only if the drift changed little.
        change, size = tree.maxima(tree.sub(slope, out.slope), out.slope)
        falls = falls & (change < size / 2)
    stays = end.valid & choice.beyond_capacity & ~falls
    refusal = FAILURES.where(stays, FAILURES.too_stiff, choice.refusal)
    return _Stability(slope, end.site, new, beyond_limit, refusal)


def _with_given_radius(
    step: Step, carry: Carry, choice: Choice, end: _End, out: Outcome
) -> _Stability:
    """A bound or an integer `stages` is trusted until something goes wrong."""
    bound, plan, steps = step.options.bound, choice.plan, step.state._memory.kept.age
    doubled = end.growth.doubled_by_error(plan.share, steps)
    wanted = end.valid & (doubled | carry.objected)
    site = radius.last_stage(step, carry.at, plan.share, out)
    old = Estimate.unknown(None, carry.radius)
    new = radius.of_error(step, old, site, end.error, end.growth, wanted)

    # A safeguard may have rejected the last try for this same instability.
    blamed = tree.where(carry.objected, carry.plan, plan)
    limit = step.stepper.coefficients(blamed).limit
    assert new.grows is not None
    beyond_limit = wanted & ~new.grows & (blamed.share * new.radius > _ROUNDING * limit)
    fails, cause = beyond_limit, FAILURES.too_few_stages
    if bound is not None:
        given = step.h * bound(*site) + step.added
        fails = beyond_limit & (new.radius > 1.05 * given)
        cause = FAILURES.bound_too_small
    refusal = FAILURES.where(fails, cause, choice.refusal)
    slope, new = step.stepper.equation.drift(*end.site), new._replace(cost=new.cost + 1)
    return _Stability(slope, site, new, beyond_limit, refusal)


def _remedy(trial: Trial, beyond_limit: Flag) -> tuple[Scalar, Scalar]:
    """The stiffness and the largest share with which to redo an unstable piece."""
    step, share = trial.step, trial.plan.share
    needed = step.options.estimator.safety * trial.found
    raised = trial.capped(needed)
    # Only a ρ that the path has met can refuse a step.
    most = jnp.where(step.keeps_capacity(trial.at), step.capacity, jnp.inf)
    raised = jnp.minimum(raised, most)
    leapt = (share * trial.found > _LEAP * trial.coefficients.limit) | (raised < needed)
    longest = jnp.where(beyond_limit & leapt, tree.power_of_two(share) / 4, 1)
    return jnp.where(beyond_limit, raised, 0), longest
