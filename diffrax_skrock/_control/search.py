"""Tries a step, judges it, and accepts it or redoes it with more stages or more care.

Nothing here is differentiated. Gradients replay what was accepted from its `Record`.
"""

import dataclasses
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._autodiff.reversal import Trail
from .._base import tree
from .._base.lanes import rarely
from .._base.types import Count, Flag, Scalar, Y
from .._equation.equation import Equation
from .._stages.method import Point
from . import guard
from .pieces import MAX_PIECES, Progress, fraction
from .spectral_radius import power_step, unknown
from .state import FAILURES, Memory, SolverState
from .trial import Cursor, Setting, Trial, attempt
from .verdict import Verdict, judge, measure, screen

# The share of an early piece's error that is taken to outlast the pieces after it.
_LASTING = 0.01
# Stages that follow a stiffness which noise moves up and down would often fall short,
# and redoing just those steps biases the variance. So a method that keeps the variance
# forgets a larger h·ρ at this rate per step, while it is within this factor.
FORGETTING = 0.99
_HEADROOM = 4


class Record(NamedTuple):
    end: Point
    # `None` if steps must not adapt to the noise.
    error: Y | None
    # The packed plan of each piece, their number, and the sweeps of the last.
    plans: Int[Array, " pieces"]
    pieces: Count
    trails: list[Trail]
    # The h·ρ that the last piece was planned for, as for a whole step.
    need: Scalar
    state: SolverState


class _Loop(NamedTuple):
    cursor: Cursor
    error: Y | None
    plans: Int[Array, " pieces"]
    # Of the last try.
    trails: list[Trail]
    need: Scalar
    done: Flag

    @property
    def record(self) -> Record:
        at, state, pieces = self.cursor[:3]
        return Record(
            at.point, self.error, self.plans, pieces, self.trails, self.need, state
        )


def search(setting: Setting) -> Record:
    # Most steps stand at the first try, and run no more than this.
    whole = dataclasses.replace(
        setting, stepper=setting.stepper._replace(divides=False)
    )
    cursor = _begin(setting)
    first, equation = attempt(whole, cursor)
    if setting.estimates:
        drift = lambda y: equation.drift(equation.closing, y)
        estimate = power_step(
            drift, first.outcome.end.y, first.estimate, equation.reach
        )
        first = first._replace(estimate=estimate)
    sound = first.outcome.noise_error is not None or not equation.dw
    error = tree.zeros_like(setting.start.y) if sound else None
    plans = jnp.zeros(MAX_PIECES if setting.stepper.automatic else 1, jnp.int32)
    start = _Loop(cursor, error, plans, first.trails, first.need, jnp.array(False))
    clear, verdict = screen(whole, cursor, first, equation)
    accepted = _conclude(whole, start, first, equation, verdict).record
    # The screen's evaluations count whether or not it clears the step.
    doubted = start._replace(cursor=cursor.charged(verdict.cost))
    return rarely(~clear, lambda: _review(setting, doubted, first), accepted)


def _review(setting: Setting, start: _Loop, first: Trial) -> Record:
    """Judges the `first` try in full, and goes on until the step is over."""

    def body(carry: tuple[_Loop, Flag]) -> tuple[_Loop, Flag]:
        loop, begun = carry
        again = lambda: attempt(setting, loop.cursor, loop.done)[0]
        trial = jax.lax.cond(begun, again, lambda: first)
        piece = setting.stepper.piece(loop.cursor.at, trial.plan.level)
        # A lane that is done must not set off any further look.
        trial = trial._replace(sizes=jnp.where(loop.done, jnp.nan, trial.sizes))
        trial = measure(setting, loop.cursor, trial, piece)
        verdict = judge(setting, loop.cursor, trial, piece)
        new = _conclude(setting, loop, trial, piece, verdict)
        return tree.where(loop.done, loop, new), jnp.array(True)

    pending = lambda carry: eqxi.unvmap_any(~carry[0].done)
    return jax.lax.while_loop(pending, body, (start, jnp.array(False)))[0].record


def _begin(setting: Setting) -> Cursor:
    state, equation, none = setting.state, setting.stepper.equation, jnp.int32(0)
    at, zero = Progress.start(setting.start, equation), setting.stepper.zero
    if not setting.estimates:
        return Cursor(at, state, none, zero, none, none, zero)
    memory, safety = state._memory, setting.estimator.safety
    need = state.spectral_radius * setting.h
    stale = setting.stale | ~(need <= setting.capacity(0, none))

    def estimate():
        # Not at the kicked state: a saturating drift would look tame there.
        drift = lambda y: equation.drift(0, y)
        start = unknown(memory.direction, need / safety)
        least = jnp.where(state.stages == 0, setting.estimator.max_iterations, 1)
        found = setting.iterate(
            drift, setting.start.y, start, least=least, wanted=stale
        )
        return safety * found.radius, found.direction, found.cost

    need, direction, cost = tree.when(stale, estimate, (need, memory.direction, none))
    memory = dataclasses.replace(memory, direction=direction)
    state = dataclasses.replace(state, _memory=memory)
    return Cursor(at, state, none, need, none, none, zero).charged(cost)


def _conclude(
    setting: Setting, loop: _Loop, trial: Trial, piece: Equation, verdict: Verdict
) -> _Loop:
    """Moves on past the trial, or readies its redo."""
    cursor, error = loop.cursor, loop.error
    state, found, redo = cursor.state, trial.estimate, verdict.redo
    memory, failed = state._memory, verdict.failure != FAILURES.none
    end = cursor.at.past(piece, trial.plan.level, trial.outcome.end)

    if setting.estimates:
        ahead = setting.estimator.safety * found.radius / trial.share
        if setting.stepper.keeps_variance:
            kept = jnp.minimum(FORGETTING * trial.need, _HEADROOM * ahead)
            # After a transient ρ may have fallen for good.
            lasts = (trial.plan.level == 0) | setting.stationary
            ahead = jnp.where(lasts, jnp.maximum(ahead, kept), ahead)
        latest, known = jnp.where(failed, trial.need, ahead), True
        # A rejected piece's mode replaces the warm start only if it is the stiffer one.
        better = trial.live & (~redo | (verdict.need > trial.need))
        direction = tree.where(better, found.direction, memory.direction)
    else:
        ahead, direction = jnp.zeros_like(trial.need), None
        latest = trial.need if setting.adapts else found.radius
        known = setting.adapts | (found.radius > 0)

    remembered = guard.remember(memory, trial.sizes)
    remembered = tree.where(redo, (memory.reference, memory.age), remembered)
    state = dataclasses.replace(
        state,
        stages=trial.plan.stages,
        damping=trial.damping,
        spectral_radius=jnp.where(
            known & (setting.h > 0), latest / setting.h, state.spectral_radius
        ),
        num_drift_evals=state.num_drift_evals + trial.outcome.cost,
        num_jvps=state.num_jvps + found.cost + verdict.cost,
        failure=verdict.failure,
        _memory=Memory(direction, verdict.rung, *remembered),
    )
    if error is not None:
        more = trial.step(setting, cursor, piece).error
        if trial.outcome.noise_error is not None:
            more = tree.larger(more, trial.outcome.noise_error)
        # Later pieces damp most of an early one's error, which is of stiff modes.
        weight = jnp.maximum((1 - fraction(end.ticks, ahead)) ** 2, _LASTING)
        more = tree.axpy(weight, tree.cast_like(tree.magnitude(more), error), error)
        error = tree.where(redo, error, more)
    slot = jnp.arange(len(loop.plans), dtype=jnp.int32) == cursor.pieces
    cursor = Cursor(
        tree.where(redo, cursor.at, end),
        state,
        cursor.pieces + (~redo).astype(jnp.int32),
        jnp.where(redo, verdict.need, ahead),
        verdict.level,
        verdict.retries,
        verdict.leap,
    )
    done = ~redo & (failed | (end.ticks == 0))
    plans = jnp.where(slot, trial.plan.pack(), loop.plans)
    return _Loop(cursor, error, plans, trial.trails, trial.need, done)
