"""The core's own checks of a piece: that it is finite, in the domain, and stable."""

import jax.numpy as jnp

from .._base import tree
from .._base.types import Flag, Scalar
from .._equation.equation import Equation
from .._stages.method import Outcome
from . import pieces, radius
from .growth import Growth, Reference
from .power_iteration import Estimate, is_settled
from .safeguard import AbstractSafeguard, Verdict
from .state import FAILURES, first_failure
from .step import Attempt, Progress, Step
from .trial import Trial

# Up to this many times the stages' limit, more stages are cheaper than shorter pieces.
_LEAP = 4


def check(
    step: Step,
    at: Progress,
    attempt: Attempt,
    piece: Equation,
    out: Outcome,
    old: Estimate,
    reference: Reference,
    safeguards: list[AbstractSafeguard],
) -> tuple[Trial, Verdict, Estimate]:
    options, whole, plan = step.options, step.stepper.equation, attempt.plan
    coefficients, share = step.stepper.coefficients(plan), plan.share
    planned = attempt.stiffness if options.adapts else coefficients.limit
    error = radius.error_of(step, out)
    growth = Growth(*options.layout.peaks(out.end.y, error, out.kick), reference)

    time = jnp.where(share >= at.left, whole.closing, step.time(1 - at.left + share))
    inside, y1 = piece.contains(1, out.end.y), piece.confine(1, out.end.y, at.point.y)
    if out.end.shown is not None:
        inside = inside & piece.contains(1, out.end.shown)
    finite = growth.is_finite
    runs = attempt.pending & (attempt.refusal == FAILURES.none)
    valid = runs & ~attempt.empty & finite & inside

    steps = 1 if options.estimates else step.state._memory.kept.age
    from_error = valid & (growth.doubled_by_error(share, steps) | attempt.objected)
    if options.estimates:
        site, most = (time, y1), options.estimator.max_iterations
        ample = attempt.demanded / options.estimator.safety
        slope, new = radius.estimated(
            step,
            old,
            site,
            error,
            growth,
            from_error=from_error,
            least=jnp.where(attempt.empty & (step.state.stages == 0), most, 1),
            ample=ample,
            wanted=valid | (runs & attempt.empty),
        )
        # An error of slow modes leads the iteration away from the stiffest.
        misled = from_error & (jnp.maximum(new.radius, ample) < old.radius)
        new = tree.where(misled, old._replace(cost=new.cost), new)
        over = share * new.radius > 1.001 * coefficients.limit
    else:
        site, slope = radius.last_stage(step, at, share, out), whole.drift(time, y1)
        new = radius.checked(step, old, site, error, growth, from_error)
        # A safeguard may have rejected the last try for this same instability.
        last = attempt.last
        before = step.stepper.coefficients(last).limit / last.share
        covered = jnp.where(attempt.objected, before, coefficients.limit / share)
        assert new.grows is not None
        over = from_error & ~new.grows & (new.radius > 1.001 * covered)

    over = valid & over
    if options.estimates:
        # A ρ beyond `max_stages` that is not falling belongs to no singular point.
        needed = options.estimator.safety * new.radius
        falls = (needed < planned) & ~is_settled(planned, needed)
        stays = valid & pieces.starts_beyond_capacity(step, at, planned) & ~falls
        refusal = FAILURES.where(stays, FAILURES.too_stiff, attempt.refusal)
    elif options.bound is not None:
        small = over & (new.radius > 1.05 * step.h * options.bound(*site))
        refusal = FAILURES.where(small, FAILURES.bound_too_small, attempt.refusal)
    else:
        refusal = FAILURES.where(over, FAILURES.too_few_stages, attempt.refusal)
    allowed = (refusal == FAILURES.none) & ~attempt.empty

    slope = tree.scale(share, slope)
    trial = Trial(
        step=step,
        safeguards=safeguards,
        at=at,
        plan=plan,
        is_first_try=attempt.number == 0,
        equation=piece,
        coefficients=coefficients,
        outcome=out,
        growth=growth,
        slope=slope if out.forcing is None else tree.add(slope, out.forcing),
        site=site,
        planned=planned,
        found=new.radius,
        mode=new.direction,
        valid=valid & allowed,
        passed=valid & allowed & ~over,
    )
    cause = first_failure(
        (~allowed, refusal),
        (over, FAILURES.too_stiff),
        (~finite, FAILURES.nonfinite),
        (~inside, FAILURES.left_domain),
    )
    stiffer, shorter = _remedies(trial, over & allowed, ~valid & allowed)
    cost = 0 if options.estimates else 1
    verdict = Verdict(cause != FAILURES.none, stiffer, shorter, cause, cost=cost)
    return trial, verdict, new


def _remedies(trial: Trial, over: Flag, broken: Flag) -> tuple[Scalar, Scalar]:
    """The stiffness and the share for a piece that is `over` its limit, or `broken`."""
    step, share = trial.step, trial.plan.share
    needed = step.options.estimator.safety * trial.found
    raised = trial.capped(needed)
    # Only a ρ that the path has met can refuse a step.
    raised = jnp.where(trial.at.pieces == 0, jnp.minimum(raised, step.capacity), raised)
    leapt = (share * trial.found > _LEAP * trial.coefficients.limit) | (raised < needed)
    longest = jnp.where(over & leapt, tree.power_of_two(share) / 4, 1)
    return jnp.where(over, raised, 0), jnp.where(
        broken, pieces.restarted(trial), longest
    )
