"""Notices and redoes a step that throws the chain to where the density is tiny.

Stages that go unstable on a saturating gradient, as in logistic regression, land where
the Hessian is tame and the gradient bounded. Only the density shows it.
"""

import dataclasses

import jax
import jax.numpy as jnp

from .._base import Count, Scalar, Y, tree
from .._base.tracing import Closed
from .._control import loop
from .._control.state import FAILURES, SolverState
from .._control.step import Record, Step
from .._safeguards import SAFEGUARDS
from .targets import Score, Target, function_of

_IMPOSSIBLE_FALL = 1000
# An unlikely step is redone with stages for this many times the h·ρ.
_RETRY_FACTOR, _MAX_RETRIES = 4, 4


def _fall(target: Target, y0: Y, y1: Y, allowed: float) -> tuple[Scalar, Count]:
    """Of the log density over the step, and the evaluations of the score spent."""
    fn = tree.stop_gradient(Closed(function_of(target), y0))
    if not isinstance(target, Score):
        return fn(y0) - fn(y1), jnp.int32(0)
    # The midpoint and the trapezoidal rule err to opposite sides. Either alone would
    # take a chord across a curved ridge for a fall.
    chord = tree.sub(y1, y0)
    rate = lambda y: -tree.dot(chord, tree.cast_like(fn(y), chord))
    middle = rate(tree.axpy(0.5, chord, y0))
    both = lambda: (jnp.minimum(middle, (rate(y0) + rate(y1)) / 2), jnp.int32(3))
    return tree.when(middle > allowed, both, (middle, jnp.int32(1)))


def _charged(state: SolverState, tried: SolverState) -> SolverState:
    """`state`, having paid for an attempt that was rejected."""
    counts = state.statistics
    if counts is not None and tried.statistics is not None:
        pieces = tried.statistics.num_pieces + tried.statistics.num_rejected
        counts = dataclasses.replace(counts, num_rejected=pieces - counts.num_pieces)
    costs = dict(num_drift_evals=tried.num_drift_evals, num_jvps=tried.num_jvps)
    return dataclasses.replace(state, statistics=counts, **costs)


def watched_step(step: Step, target: Target) -> tuple[Record, Scalar]:
    """The step, with stages for more than its `floor` if it is unlikely.

    Also returns the h·ρ that such a redo called for, or zero.
    """
    stepper, start, old, floor = step.stepper, step.start, step.state, step.floor
    split, d = step.options.layout.split, tree.size(start.y)
    # From the mode to the typical set the log density falls by d/2, give or take √d.
    allowed = d / 2 + 4 * d**0.5 + 10

    def controlled(state: SolverState, floor: Scalar) -> Record:
        return loop.run(dataclasses.replace(step, state=state, floor=floor), SAFEGUARDS)

    attempt = Closed(controlled, old, floor)

    def body(carry):
        last, floor, _, n = carry
        record = attempt(_charged(old, last.state), floor)
        fall, cost = _fall(target, split(start.y), split(record.end.y), allowed)
        state, sound = record.state, record.state.failure == FAILURES.none
        ends = jnp.maximum(record.stiffness, step.h * state.spectral_radius)
        covered = stepper.method._coefficients(state.stages, stepper.zero).length
        more = _RETRY_FACTOR * jnp.maximum(floor, jnp.maximum(covered, ends))
        redo = sound & (fall > allowed) & (n < _MAX_RETRIES) & step.options.adapts
        redo = redo & (more < step.capacity)
        lost = sound & (fall > allowed + _IMPOSSIBLE_FALL)
        if not step.options.adapts:
            # With fixed stages no shorter piece was tried, and the remedy is `dt`.
            lost = lost | (state.failure == FAILURES.left_domain)
        failure = FAILURES.where(lost, FAILURES.improbable, state.failure)
        state = dataclasses.replace(state, num_jvps=state.num_jvps + cost)
        record = record._replace(state=state).failing(failure)
        return record, jnp.where(redo, more, floor), redo, n + 1

    init = attempt.zeros()._replace(state=old), floor, jnp.array(True), jnp.int32(0)
    init = tree.batched_with(init, (stepper.equation, start))
    record, floor, _, n = jax.lax.while_loop(lambda carry: carry[2], body, init)
    return record, jnp.where(n > 1, floor, 0)
