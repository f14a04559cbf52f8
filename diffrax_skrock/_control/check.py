"""The core's own checks of a piece: that it is finite, in the domain, and stable."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import Count, Flag, Scalar, tree
from .._stages.method import Outcome
from . import pieces, radius, slow_term
from .carry import Carry
from .growth import Growth
from .pieces import Choice
from .state import FAILURES, first_failure
from .step import Progress, Step
from .trial import Trial, Verdict

# A ρ over 4 times the stages' limit has leapt, and calls for a shorter piece.
_LEAP = 4
# Each redo is an eighth as long, so a state stops within 8 round-offs of an edge.
_REACH = 8


def check(
    step: Step, carry: Carry, choice: Choice, out: Outcome, past: Progress
) -> tuple[Trial, Verdict, slow_term.Finding | None]:
    at, plan, options = carry.at, choice.plan, step.options
    coefficients, piece = step.stepper.coefficients(plan), step.piece(at, plan.share)
    # The last stage's increment is free. The stages' estimate has less of the slow
    # modes, but is computed only if a safeguard reads it.
    is_read = any(safeguard.reads_error for safeguard in carry.safeguards)
    error = out.error if is_read else tree.sub(out.end.y, out.last[1])
    inside, y1 = piece.contains(1, out.end.y), piece.confine(1, out.end.y, at.point.y)
    if out.end.shown is not None:
        inside = inside & piece.contains(1, out.end.shown)
    slow = slow_term.measured(step, carry, plan, out, past)
    shown = error if slow is None else tree.larger(error, slow.lag)
    size, largest_error, kick = options.layout.peaks(out.end.y, shown, out.kick)
    growth = Growth(size, largest_error, kick, carry.reference)
    finite = jnp.all(jnp.maximum(jnp.maximum(size, largest_error), kick) < jnp.inf)
    strayed = False if out.strayed is None else out.strayed
    inside = inside & ~jnp.asarray(strayed)
    valid = choice.runs & ~carry.empty & finite & inside

    time = step.time(1 - at.left + plan.share)
    time = jnp.where(plan.share >= at.left, step.stepper.equation.closing, time)
    end = radius.End((time, y1), shown, growth, valid)
    stability = radius.estimated if options.estimates else radius.trusted
    found = stability(step, carry, choice, out, end)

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
    sticks, more = _sticks(trial)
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
        lost = slow.evaluated & ~tree.all_finite(slow.value)
        restarts = restarts | (passed & lost & ~(plan.damped & trial.ends_step))
    shorter = jnp.where(restarts, pieces.restarted(trial), shorter)
    rejects, cost = restarts | (cause != FAILURES.none), found.estimate.cost + more
    return trial, Verdict(rejects, stiffer, shorter, failure=cause, cost=cost), slow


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


def _sticks(trial: Trial) -> tuple[Flag, Count | int]:
    """Whether only round-off keeps the path inside the `domain`, and the cost.

    Near the edge the pieces shrink until their increments round away, and an entry
    stops although its drift crosses the edge.
    """
    equation, y = trial.equation, trial.outcome.end.y
    if equation.domain is None or not trial.step.options.adapts:
        return jnp.array(False), 0

    def nudged(y: Array, slope: Array) -> Array:
        size = _REACH * float(jnp.finfo(y.dtype).eps) * abs(y)
        return y + jnp.sign(slope) * size.astype(y.dtype)

    def goes_on(inside: Array, outside: Array) -> Array:
        # An entry that only tends to the edge has a drift that vanishes there.
        return jnp.where(abs(outside - inside) < abs(inside) / 2, inside, 0)

    leaves = lambda slopes: ~equation.contains(1, jax.tree.map(nudged, y, slopes))
    stopped = lambda y0, y1, slope: jnp.where(y0 == y1, slope, 0)
    slopes = jax.tree.map(stopped, trial.y0, y, trial.slope)

    def look() -> tuple[Flag, Count]:
        beyond = equation.drift(equation.closing, jax.tree.map(nudged, y, slopes))
        return leaves(jax.tree.map(goes_on, slopes, beyond)), jnp.int32(1)

    wanted = trial.passed & trial.plan.damped & (tree.peak(slopes) > 0)
    return tree.when(wanted & leaves(slopes), look, (jnp.array(False), jnp.int32(0)))
