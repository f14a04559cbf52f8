"""What the loop over pieces carries, from a `SolverState` and back to one."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._autodiff.reversal import Trail
from .._base import Count, Flag, Scalar, Y, tree
from .growth import Reference
from .slow_state import Slow
from .state import FAILURES, Memory, Statistics, first_failure
from .step import Packed, Plan, Progress, Record, Step
from .substeps import Taken
from .trial import AbstractSafeguard


class Counts(NamedTuple):
    # It starts at −1 if the step opens with an empty piece, which only estimates ρ.
    tries: Count
    # Evaluations in the stages, and for checks.
    stages: Count
    checks: Count
    unresolved: Count


class Carry(NamedTuple):
    at: Progress
    # The last estimate of h·ρ at a point of the path, and the next warm start.
    radius: Scalar
    direction: Y | None
    reference: Reference
    safeguards: list[AbstractSafeguard]
    # The h·ρ to plan the next try for, and its largest share of the step.
    stiffness: Scalar
    longest: Scalar
    # Whether the last try would have failed the solve, had it not been redone.
    needs_reserve: Flag
    # Whether a safeguard rejected the last try.
    objected: Flag
    # Of the last try.
    plan: Plan
    trails: list[Trail]
    # Of the step so far.
    first_stiffness: Scalar
    plans: Packed
    error: Y | None
    counts: Counts
    slow: Slow | None
    failure: FAILURES

    @property
    def pending(self) -> Flag:
        return (self.at.left > 0) & (self.failure == FAILURES.none)

    @property
    def empty(self) -> Flag:
        """Whether the next try is the piece of no length."""
        estimates = self.direction is not None or self.slow is not None
        return self.counts.tries < 0 if estimates else jnp.array(False)


def begin(step: Step, safeguards: list[type], plan: Plan, shapes: Taken) -> Carry:
    """The `shapes` are those of a piece with this `plan`."""
    stepper, state, memory = step.stepper, step.state, step.state._memory
    zero, none, no = stepper.zero, jnp.int32(0), jnp.array(False)
    failed, last = state.failure != FAILURES.none, step.h * state.spectral_radius
    stiffness, estimate, opens, slow = zero, last, no, None
    # What the last step ended with may be out of date.
    stale = step.cold | failed | stepper.equation.driven
    if step.options.estimates:
        stiffness, estimate = last, last / step.options.estimator.safety
        opens = stale
    if state._slow is not None:
        slow, known = Slow.recalled(state._slow, step.h, step.start.output, stale)
        opens = ~known
    # A lane of a `vmap` that has failed must not keep the others waiting. It is NaN in
    # every entry, unless the caller has started it afresh.
    corner = jax.tree.map(lambda y: y.ravel()[:1], step.start.y)
    lost = failed & ~tree.all_finite(corner)
    adaptable = shapes.outcome.noise_error is not None or not stepper.equation.dw
    carry = Carry(
        at=stepper.start(step.start),
        radius=estimate,
        direction=memory.direction,
        reference=memory.reference,
        safeguards=[safeguard.init(step, memory.kept) for safeguard in safeguards],
        stiffness=stiffness,
        longest=zero + 1,
        needs_reserve=no,
        objected=no,
        plan=plan,
        trails=tree.zeros_like(shapes.trails),
        first_stiffness=stiffness,
        plans=tree.stacked(plan.packed, stepper.max_pieces),
        error=tree.zeros_like(step.start.y) if adaptable else None,
        counts=Counts(-opens.astype(jnp.int32), none, none, none),
        slow=slow,
        failure=first_failure((lost, FAILURES.nonfinite)),
    )
    return tree.batched_with(carry, (stepper.equation, step.start))


def end(step: Step, carry: Carry) -> Record:
    state, counts, at = step.state, carry.counts, carry.at
    coefficients, statistics = step.stepper.coefficients(carry.plan), state.statistics
    if statistics is not None:
        rejected = jnp.maximum(counts.tries, 0) - at.pieces
        more = Statistics(at.pieces, rejected, jnp.minimum(counts.unresolved, 1))
        statistics = tree.add(statistics, more)
    kept, stiffness = state._memory.kept, carry.stiffness
    for safeguard in carry.safeguards:
        kept = safeguard.keep(kept)
        demand = safeguard.demand(step, at, stiffness)
        stiffness = jnp.maximum(stiffness, demand.stiffness)
    radius = (stiffness if step.options.estimates else carry.radius) / step.h
    if step.options.bound is not None:
        radius = step.options.bound(step.time(0), step.start.y)
    counter, slow = state._memory.counter + 1, state._slow
    if slow is not None and carry.slow is not None:
        slow = carry.slow.stored(slow, step.h, at.point.output)
    state = dataclasses.replace(
        state,
        stages=coefficients.stages,
        damping=coefficients.damping,
        spectral_radius=jnp.where(step.h > 0, radius, state.spectral_radius),
        num_drift_evals=state.num_drift_evals + counts.stages,
        num_jvps=state.num_jvps + counts.checks,
        failure=carry.failure,
        _memory=Memory.of(carry.direction, carry.reference, counter, kept),
        _slow=slow,
        statistics=statistics,
    )
    replayed = carry.plans, at.pieces, carry.trails
    return Record(at.point, carry.error, *replayed, carry.first_stiffness, state)
