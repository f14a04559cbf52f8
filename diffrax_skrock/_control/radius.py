"""The stiffness to plan for: its estimate, the user's bound, and any recent peak."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag, Scalar, ScalarLike, Y
from .._stages.method import Outcome
from .power_iteration import Estimate, is_settled, multiply, power_iterate, warm_start
from .state import FAILURES, first_failure
from .step import STIFF, Progress, Step
from .trial import Sizes, Trial

# The share of the error estimate that is mixed into each warm start. A mode that had
# died out of the vector can then take over, if the solution has any of it. Noise can
# make a new mode the stiffest at once, so there the share is larger.
_REFRESH, _NOISY_REFRESH = 0.01, 0.1
# An unstable mode dominates the error estimate, so few iterations from there find it.
_LED_ITERATIONS = 4
# The end of a piece that has blown up, or has landed by a pole, overstates ρ. So one
# rejected piece raises it by at most this factor.
_MAX_RISE = 16
# A peak of ρ is planned for during this many steps, and at this multiple. Stages that
# bounce off a wall near their limit come back too fast.
_HOLD, _ROOM = 64, 2


class Radius(NamedTuple):
    estimate: Estimate
    # To plan for: with the safety factor, and any peak that is held.
    stiffness: Scalar
    # The same, without what the end of a piece that blew up has added for its redo.
    met: Scalar
    # The steps for which that is still kept from falling.
    hold: Count


def initial(step: Step) -> Radius:
    """As the last step ended, or estimated anew if that may be out of date."""
    state, memory, estimator = step.state, step.state._memory, step.options.estimator
    last, known = step.h * state.spectral_radius, state.stages > 0
    old = Estimate.unknown(memory.direction, last / estimator.safety)
    if not step.options.estimates:
        return _settled(old, jnp.zeros_like(last), memory.hold)
    stale = step.cold | step.stepper.equation.driven | (last > step.capacity)
    stale = stale | (state.failure != FAILURES.none)

    def iterate() -> Estimate:
        return power_iterate(
            step.jacobian(0),
            # Not the kicked state: a saturating drift would look tame there.
            step.start.y,
            old._replace(direction=warm_start(old.direction, known)),
            least=jnp.where(known, 1, estimator.max_iterations),
            most=estimator.max_iterations,
            wanted=stale,
        )

    new = tree.when(stale, iterate, old)
    keeps = ~stale | ((memory.hold > 0) & (last < step.capacity))
    stiffness = jnp.maximum(jnp.where(keeps, last, 0), estimator.safety * new.radius)
    return _settled(new, stiffness, memory.hold)


def _settled(estimate: Estimate, stiffness: Scalar, hold: Count) -> Radius:
    return Radius(estimate, stiffness, met=stiffness, hold=hold)


def planned(step: Step, radius: Radius, at: Progress) -> Scalar:
    """For the piece that starts `at`. NaN if the user's bound is invalid."""
    stiffness = jnp.maximum(radius.stiffness, step.floor)
    if step.options.bound is None:
        return stiffness
    bound = step.h * step.options.bound(step.time(1 - at.left), at.point.y)
    return jnp.where(bound >= 0, jnp.maximum(stiffness, bound), jnp.nan)


def at_end(
    step: Step, old: Estimate, time: Scalar, y: Y, error: Y, sizes: Sizes
) -> tuple[Y, Estimate]:
    """The whole step's h f at a piece's end, which comes with one iteration for ρ."""
    if not step.options.estimates:
        return step.stepper.equation.drift(time, y), old._replace(cost=old.cost + 1)
    weight = _NOISY_REFRESH if step.holds_peaks else _REFRESH
    weight = weight / max(tree.size(error), 1) ** 0.5
    weight = weight * tree.reciprocal(jnp.max(sizes.error, initial=0))
    start = old._replace(direction=tree.axpy(weight, error, old.direction))
    return multiply(step.jacobian(time), y, start)


def capped(old: Scalar, new: Scalar, unit: ScalarLike) -> Scalar:
    """`old`, raised toward `new`. A stiffness below `unit` is not stiff."""
    return jnp.clip(new, old, _MAX_RISE * jnp.maximum(old, unit))


def is_unsettled(step: Step, old: Radius, new: Estimate) -> Flag:
    """Whether more iterations could change the plan."""
    if not step.options.estimates:
        return jnp.array(False)
    held = (old.hold > 0) & (step.options.estimator.safety * new.radius < old.stiffness)
    return ~is_settled(old.estimate.radius, new.radius) & ~held


def site(
    step: Step, at: Progress, share: Scalar, out: Outcome, end: tuple[Scalar, Y]
) -> tuple[Scalar, Y]:
    """Where the Jacobian is examined. A given s or bound need only cover the stages."""
    if step.options.estimates:
        return end
    time = step.time(1 - at.left) + step.time(share) * step.time(out.last[0])
    return time, step.stepper.equation.confine(time, out.last[1], at.point.y)


def refined(
    step: Step, old: Estimate, trial: Trial, suspect: Flag, unsettled: Flag
) -> tuple[Estimate, Scalar]:
    """Finishes the estimate. If the piece is `suspect`, its error leads the way.

    Also returns what was found at the trial's site, which may be less than at its end.
    """
    estimates, (time, y) = step.options.estimates, trial.site
    lead = tree.larger(trial.outcome.error, trial.error)
    weights = jnp.where(suspect, tree.reciprocal(trial.layout.peaks(lead)[0]), 0)
    start = trial.layout.scale(weights, lead)
    new = power_iterate(
        step.jacobian(time),
        y,
        old._replace(direction=tree.add(start, old.direction) if estimates else start),
        least=jnp.where(suspect, _LED_ITERATIONS, 1),
        most=step.options.estimator.max_iterations,
        wanted=suspect | unsettled,
    )
    if not estimates:
        return new._replace(direction=None), new.radius
    misled = suspect & (new.radius < old.radius)
    return tree.where(misled, old._replace(cost=new.cost), new), new.radius


def of_wall(found: Scalar, steepness: Scalar) -> Scalar:
    """The h·ρ `found` at a contact, unless a pole beside it overstates that."""
    return jnp.minimum(found, _MAX_RISE * steepness)


def is_overloaded(estimate: Estimate, trial: Trial) -> Flag:
    """Whether a mode that should decay is beyond the stages' limit."""
    decays = estimate.grows is None or ~estimate.grows
    return trial.exceeds(estimate.radius, 1.001) & decays


def cause(step: Step, estimate: Estimate, where: tuple[Scalar, Y]) -> FAILURES:
    """Of a piece that is unstable."""
    options = step.options
    cause = FAILURES.too_stiff if options.adapts else FAILURES.too_few_stages
    if options.bound is None:
        return cause
    too_small = estimate.radius > 1.05 * step.h * options.bound(*where)
    return first_failure((too_small, FAILURES.bound_too_small), (True, cause))


def after_rejection(
    step: Step,
    old: Radius,
    new: Estimate,
    stiffness: Scalar,
    share: Scalar,
    wall: Scalar,
    stiffer: Flag,
    first: Flag,
) -> Radius:
    """For redoing a piece that was planned for this `stiffness`.

    The h·ρ of a `wall` counts in full, and outlasts the redo.
    """
    safety, holds = step.options.estimator.safety, step.holds_peaks
    needed = safety * new.radius
    stiffer = stiffer | (holds & _is_peak(needed, stiffness))
    needed = _with_room(step, needed) if holds else needed
    wall = _with_room(step, safety * wall)
    raised = jnp.fmax(capped(stiffness, needed, 1 / share), wall)
    # Only a ρ that an accepted piece has met can refuse a step.
    refuses = first | (not step.options.damps)
    raised = jnp.where(refuses, jnp.minimum(raised, 0.9999 * step.capacity), raised)
    return Radius(
        estimate=tree.where(stiffer, new, old.estimate._replace(cost=new.cost)),
        stiffness=jnp.where(stiffer, jnp.maximum(raised, stiffness), stiffness),
        met=jnp.where(stiffer, jnp.fmax(jnp.minimum(wall, raised), old.met), old.met),
        hold=jnp.where(stiffer & holds, _HOLD, old.hold),
    )


def after_acceptance(step: Step, old: Radius, new: Estimate, ends_step: Flag) -> Radius:
    """For the next piece.

    Noise that has thrown the path against a stiffer part of the drift will do so again,
    perhaps in mid-step where no estimate sees it. So that peak is held for a while.
    """
    if not step.options.estimates:
        return _settled(new, jnp.zeros_like(old.stiffness), old.hold)
    needed = step.options.estimator.safety * new.radius
    if not step.holds_peaks:
        return _settled(new, needed, jnp.zeros_like(old.hold))
    hold = jnp.maximum(old.hold - ends_step.astype(jnp.int32), 0)
    hold = jnp.where(_is_peak(needed, old.stiffness), _HOLD, hold)
    held = jnp.minimum(old.met, step.capacity / 2)
    held = jnp.maximum(held, _with_room(step, needed))
    return _settled(new, jnp.where(hold > 0, held, needed), hold)


def _with_room(step: Step, needed: Scalar) -> Scalar:
    return jnp.maximum(needed, jnp.minimum(_ROOM * needed, step.capacity / 2))


def _is_peak(needed: Scalar, planned: Scalar) -> Flag:
    return needed > jnp.maximum(2 * planned, STIFF)


def reported(step: Step, radius: Radius) -> Scalar:
    """`SolverState.spectral_radius`, at the end of the step."""
    options, old = step.options, step.state.spectral_radius
    new = radius.stiffness / step.h
    if options.bound is not None:
        new = options.bound(step.time(0), step.start.y)
    elif not options.estimates:
        new = jnp.where(radius.estimate.cost > 1, radius.estimate.radius / step.h, old)
    return jnp.where(step.h > 0, new, old)
