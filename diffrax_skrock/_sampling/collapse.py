"""Notices and redoes a step that throws the chain to where the density is tiny.

Stages that go unstable on a saturating gradient, as in logistic regression, land where
the Hessian is tame and the gradient bounded. Only the density shows it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base import tree
from .._base.tracing import Closed
from .._base.types import Count, Flag, Scalar, ScalarLike, Y
from .._control import loop
from .._control.state import FAILURES, SolverState, charged
from .._control.step import Record, Step
from .targets import Score

_IMPOSSIBLE_FALL = 1000
# An unlikely step is redone with stages for this many times the h·ρ.
_RETRY_FACTOR, _MAX_RETRIES = 4, 4


class Doubt(NamedTuple):
    unlikely: Flag
    impossible: Flag
    # Evaluations of the score.
    cost: Count


def watch(
    target: Callable[[Y], ScalarLike] | Score, like: Y
) -> Callable[[Y, Y], Doubt]:
    scored, d = isinstance(target, Score), tree.size(like)
    fn = target.fn if isinstance(target, Score) else target
    fn = tree.stop_gradient(Closed(fn, like))
    # From the mode to the typical set the log density falls by d/2, give or take √d.
    allowed = d / 2 + 4 * d**0.5 + 10

    def doubts(y0: Y, y1: Y) -> Doubt:
        if scored:
            fall, cost = _least_fall(fn, y0, y1, allowed)
        else:
            fall, cost = fn(y0) - fn(y1), jnp.int32(0)
        return Doubt(fall > allowed, fall > allowed + _IMPOSSIBLE_FALL, cost)

    return doubts


def _least_fall(
    score: Callable[[Y], Y], y0: Y, y1: Y, allowed: float
) -> tuple[Scalar, Count]:
    """The score's integral along the step, and the evaluations spent.

    The midpoint and the trapezoidal rule err to opposite sides. Either alone would take
    a chord across a curved ridge for a fall.
    """
    chord = tree.sub(y1, y0)
    rate = lambda y: -tree.dot(chord, tree.cast_like(score(y), chord))
    middle = rate(tree.axpy(0.5, chord, y0))
    both = lambda: (jnp.minimum(middle, (rate(y0) + rate(y1)) / 2), jnp.int32(3))
    return tree.when(middle > allowed, both, (middle, jnp.int32(1)))


def watched_step(step: Step, doubts: Callable[[Y, Y], Doubt]) -> tuple[Record, Scalar]:
    """The step, with stages for more than its `floor` if it is unlikely.

    Also returns the h·ρ that such a redo called for, or zero.
    """
    stepper, start, old, floor = step.stepper, step.start, step.state, step.floor
    split = step.options.layout.split

    def controlled(state: SolverState, floor: Scalar) -> Record:
        return loop.run(dataclasses.replace(step, state=state, floor=floor))

    attempt = Closed(controlled, old, floor)

    def body(carry):
        (*_, last), floor, _, n = carry
        record = attempt(charged(old, last), floor)
        doubt, state = doubts(split(start.y), split(record.end.y)), record.state
        sound = state.failure == FAILURES.none
        ends = jnp.maximum(record.stiffness, step.h * state.spectral_radius)
        met = jnp.maximum(
            stepper.method._coefficients(state.stages, stepper.zero).length, ends
        )
        more = _RETRY_FACTOR * jnp.maximum(floor, met)
        redo = sound & doubt.unlikely & (n < _MAX_RETRIES) & step.options.adapts
        redo = redo & (more < step.capacity)
        lost = sound & doubt.impossible
        if not step.options.adapts:
            # With fixed stages no shorter piece was tried, and the remedy is `dt`.
            lost = lost | (state.failure == FAILURES.left_domain)
        state = dataclasses.replace(
            state,
            num_jvps=state.num_jvps + doubt.cost,
            failure=FAILURES.where(lost, FAILURES.improbable, state.failure),
        )
        return record._replace(state=state), jnp.where(redo, more, floor), redo, n + 1

    init = attempt.zeros()._replace(state=old), floor, jnp.array(True), jnp.int32(0)
    init = tree.batched_with(init, (stepper.equation, start))
    record, floor, _, n = jax.lax.while_loop(lambda carry: carry[2], body, init)
    return record, jnp.where(n > 1, floor, 0)
