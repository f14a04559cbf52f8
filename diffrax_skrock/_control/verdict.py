"""Judges a try by its error estimate, and names the remedy or the failure."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag, Scalar
from .._equation.equation import Equation
from . import guard, transient
from .pieces import MAX_LEVEL, MAX_PIECES, TOP_RUNG, fraction, halvings
from .state import FAILURES, first_failure
from .trial import RESERVE, Cursor, Setting, Trial

# A state that has blown up overstates the stiffness, so each retry is at most this much
# stiffer than the try before. Where there is no measurement, it is the root of this.
_RETRY_FACTOR = 16
_MAX_RETRIES = 12
# On top of the estimator's own, so that a retry has more stages even at a safety of 1.
_SAFETY = 1.01
# A symptom that outlasts this many retries is not for lack of stages.
_FUTILE_RETRIES = 4
# An unstable mode dominates the error estimate, so few iterations from there find it.
_SUSPECT_ITERATIONS = 4
# A solution that has fallen this far below its largest size is measured against that.
_FADED = 1e-4


class Verdict(NamedTuple):
    redo: Flag
    # For the next try, of this piece or the one after. `need` counts only for a redo.
    need: Scalar
    level: Count
    rung: Count
    retries: Count
    leap: Scalar
    # Unless it is redone.
    failure: FAILURES
    cost: Count


def _excess(
    setting: Setting, cursor: Cursor, trial: Trial, piece: Equation, thorough: bool
) -> tuple[Scalar, Count]:
    sizes = jnp.maximum(trial.sizes[0], _FADED * cursor.state._memory.reference[0])
    if thorough:
        sizes = jnp.maximum(sizes, tree.peaks(setting.start.y)[0])
    step, divided = trial.step(setting, cursor, piece), trial.plan.level > 0
    return transient.excess(step, sizes, divided, divided | setting.warm, thorough)


def screen(
    setting: Setting, cursor: Cursor, trial: Trial, piece: Equation
) -> tuple[Flag, Verdict]:
    """Whether `judge` is sure to accept a first try, and its verdict if so."""
    clear = trial.live & ~guard.is_suspect(cursor.state._memory, trial.sizes)
    doubt = setting.doubts(cursor.at.point.y, trial.outcome.end.y)
    clear = clear & ~doubt.unlikely
    if setting.estimates:
        clear = clear & trial.estimate.settled
    if setting.stepper.automatic:
        clear = clear & (trial.estimate.radius <= trial.limit)
        clear = clear & (_excess(setting, cursor, trial, piece, False)[0] <= 1)
    none, (level, rung, _) = jnp.int32(0), trial.plan
    accept = (jnp.array(False), trial.need, level, rung, none, cursor.leap)
    return clear, Verdict(*accept, FAILURES.none, doubt.cost)


def measure(setting: Setting, cursor: Cursor, trial: Trial, piece: Equation) -> Trial:
    """Finishes the estimate of ρ. A suspect piece's starts from its error, too.

    Without a `PowerIteration` only a suspect piece gets one, and where its last stage
    took the drift: stiffness that sets in after that is not its fault.
    """
    suspect, old = _is_suspect(cursor, trial), trial.estimate
    lead = jnp.where(suspect, tree.reciprocal(trial.sizes[1]), 0)
    direction = tree.add(old.direction, tree.scale_leaves(lead, trial.outcome.error))
    time, point = _site(setting, trial, piece)
    new = setting.iterate(
        lambda y: piece.drift(time, y),
        point,
        old._replace(direction=direction),
        least=jnp.where(suspect, _SUSPECT_ITERATIONS, 1),
        wanted=suspect | (trial.live & ~old.settled & setting.estimates),
    )
    return trial._replace(
        estimate=new if setting.estimates else new._replace(value=old.value)
    )


def _is_suspect(cursor: Cursor, trial: Trial) -> Flag:
    grown = guard.is_suspect(cursor.state._memory, trial.sizes)
    return trial.live & (grown | (cursor.retries > 0))


def _site(setting: Setting, trial: Trial, piece: Equation) -> tuple:
    out = trial.outcome
    return (piece.closing, out.end.y) if setting.estimates else out.last


class _Symptoms(NamedTuple):
    # A mode beyond the stability interval, which the error shows to have done harm.
    overflows: Flag
    # The end is not finite although the start is.
    blew_up: Flag
    unlikely: Flag
    # More stages have not yet been tried often enough to rule them out.
    patient: Flag


class _Remedy(NamedTuple):
    stiffer: Flag
    shorter: Flag
    # The h·ρ of the piece that a stiffer try is for.
    need: Scalar
    excess: Scalar
    # The stiffness set in so abruptly that only some methods survive it.
    abrupt: Flag
    leap: Scalar
    cost: Count


def _need(setting: Setting, trial: Trial, overflows: Flag, hinted: Flag) -> Scalar:
    measured = _SAFETY * setting.estimator.safety * trial.estimate.radius
    guessed = jnp.where(hinted, _RETRY_FACTOR**0.5, _RETRY_FACTOR).astype(
        measured.dtype
    )
    measured = jnp.minimum(measured, _RETRY_FACTOR * trial.reach)
    return jnp.where(overflows, measured, guessed * trial.reach)


def _remedy_by_pieces(
    setting: Setting, cursor: Cursor, trial: Trial, piece: Equation, seen: _Symptoms
) -> _Remedy:
    level, rung, _ = trial.plan
    excess, cost = _excess(setting, cursor, trial, piece, True)
    excess = jnp.where(trial.finite, excess, 0)
    excess = jnp.where(seen.blew_up | seen.unlikely, jnp.inf, excess)
    room = trial.reach < setting.capacity(level, rung)
    # Stiffness that has only risen a little is cheaper to meet with stages.
    risen = seen.overflows & (cursor.retries == 0) & room
    risen = risen & (trial.estimate.radius < _RETRY_FACTOR**0.5 * trial.limit)
    # A shorter piece would be as short of stages.
    starved = seen.unlikely & seen.patient & room
    spare = MAX_PIECES - cursor.pieces > RESERVE
    shorter = ((excess > 1) | seen.overflows) & ~risen & ~starved
    shorter = shorter & spare & (level < MAX_LEVEL)
    stiffer = seen.overflows | starved | (seen.blew_up & seen.patient & ~spare)
    need = _need(setting, trial, seen.overflows, starved)
    return _Remedy(stiffer, shorter, need, excess, jnp.array(False), cursor.leap, cost)


def _remedy_by_stages(
    setting: Setting, cursor: Cursor, trial: Trial, piece: Equation, seen: _Symptoms
) -> _Remedy:
    found, no, zero = trial.estimate, jnp.array(False), setting.stepper.zero
    step = trial.step(setting, cursor, piece)._replace(radius=found.radius)
    hidden = tree.when(
        _is_suspect(cursor, trial),
        lambda: guard.hidden_stiffness(step, trial.limit),
        guard.Hidden(zero, no, zero, jnp.int32(0)),
    )
    # A leap is genuine if more stages leap about as far.
    repeated = (hidden.leap < 4 * cursor.leap) & (cursor.leap < 4 * hidden.leap)
    leaps = (hidden.leap > 1) & ~repeated
    leaps = leaps | ((seen.unlikely | hidden.straddles) & seen.patient)
    stiffer = seen.overflows | leaps | (seen.blew_up & seen.patient)
    need = _need(setting, trial, seen.overflows, leaps)
    need = jnp.maximum(need, _SAFETY * setting.estimator.safety * hidden.steepest)
    abrupt = (hidden.leap > 1) & (cursor.retries > 0)
    abrupt = abrupt & found.decays & (found.radius > 2)
    return _Remedy(stiffer, no, need, zero, abrupt, hidden.leap, hidden.cost)


def _overflows(setting: Setting, cursor: Cursor, trial: Trial) -> Flag:
    large = jnp.any(trial.sizes[1] > transient.TOLERANCE * trial.sizes[0])
    harmed = trial.live & large & setting.stepper.automatic
    harmed = harmed | _is_suspect(cursor, trial)
    # Where more stages are not to be had, one that grows in truth is no instability.
    unstable = trial.estimate.decays | setting.estimates
    return harmed & unstable & (trial.estimate.radius > 1.001 * trial.limit)


def _exceeds_bound(
    setting: Setting, cursor: Cursor, trial: Trial, piece: Equation
) -> Flag:
    """Whether the user's bound is wrong, and not just overtaken within the step."""
    if setting.bound is None:
        return jnp.array(False)
    h, (time, y) = setting.stepper.equation.h, _site(setting, trial, piece)
    span = trial.share.astype(h.dtype) * jnp.asarray(time, h.dtype)
    bound = setting.bound(1 - fraction(cursor.at.ticks, h) + span, y)
    return trial.estimate.radius > 1.05 * trial.share * setting.h * bound


def judge(setting: Setting, cursor: Cursor, trial: Trial, piece: Equation) -> Verdict:
    stepper, plan, no = setting.stepper, trial.plan, jnp.array(False)
    step, site = trial.step(setting, cursor, piece), _site(setting, trial, piece)
    unlikely, improbable, spent = setting.doubts(step.y0, trial.outcome.end.y)
    overflows = _overflows(setting, cursor, trial)
    wrong_bound = overflows & _exceeds_bound(setting, cursor, trial, piece)
    blew_up = ~trial.finite & tree.all_finite((step.y0, stepper.equation.dw))
    seen = _Symptoms(overflows, blew_up, unlikely, cursor.retries < _FUTILE_RETRIES)
    prescribe = _remedy_by_pieces if stepper.automatic else _remedy_by_stages
    remedy = prescribe(setting, cursor, trial, piece, seen)

    capacity = setting.capacity(plan.level, plan.rung)
    curable = (trial.refusal == FAILURES.none) & ~wrong_bound & setting.adapts
    shorter = remedy.shorter & curable
    curable = curable & (cursor.retries < _MAX_RETRIES)
    stiffer = remedy.stiffer & curable & (shorter | (trial.reach < capacity))
    oscillates, severely, cost = no, no, jnp.int32(0)
    if not setting.gradient:
        oscillates, severely, cost = tree.when(
            _is_suspect(cursor, trial) & ~stiffer & ~shorter & ~overflows,
            lambda: guard.oscillation(stepper, plan, step, cursor.state._memory, *site),
            (oscillates, severely, cost),
        )
    level, rung = plan.level, jnp.minimum(plan.rung + 1, TOP_RUNG)
    damper = oscillates & curable & (rung > plan.rung)
    damper = damper & (trial.share * trial.need <= setting.capacity(level, rung))

    redo = stiffer | shorter | damper
    need = jnp.where(shorter, remedy.need, jnp.minimum(remedy.need, 0.9999 * capacity))
    if stepper.automatic:
        resized = _next_level(trial, remedy.excess, shorter)
        level = jnp.where(redo & ~shorter, level, resized)
    failure = first_failure(
        (trial.refusal != FAILURES.none, trial.refusal),
        (redo, FAILURES.none),
        (~trial.finite, FAILURES.nonfinite),
        (wrong_bound, FAILURES.bound_too_small),
        (overflows, FAILURES.too_stiff if setting.adapts else FAILURES.too_few_stages),
        (improbable, FAILURES.improbable),
        (severely, FAILURES.oscillatory),
        (remedy.abrupt & (not stepper.method._survives_jumps), FAILURES.abrupt),
    )
    return Verdict(
        redo,
        jnp.where(stiffer, need / trial.share, trial.need),
        level,
        jnp.where(damper, rung, plan.rung),
        jnp.where(redo, cursor.retries + (~shorter).astype(jnp.int32), 0),
        remedy.leap,
        failure,
        spent + remedy.cost + cost,
    )


def _next_level(trial: Trial, excess: Scalar, shorter: Flag) -> Count:
    # The error of a piece goes as the square of its length. Aim for two thirds.
    level, change = trial.plan.level, jnp.clip(halvings(jnp.sqrt(1.5 * excess)), -2, 2)
    finer = jnp.maximum(level, halvings(1 / trial.share)) + jnp.maximum(change, 1)
    # From far away the stages can overshoot a barrier however much they are damped, so
    # a step that is divided starts from a piece that resolves every mode.
    graded = jnp.maximum(halvings(trial.need / (2 * transient.RESOLVED)), 2)
    finer = jnp.minimum(jnp.where(level == 0, graded, finer), MAX_LEVEL)
    return jnp.where(shorter, finer, jnp.maximum(level + jnp.minimum(change, 0), 1))
