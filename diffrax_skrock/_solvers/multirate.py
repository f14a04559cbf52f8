"""A method that wraps another, and evaluates a `SlowTerm` less often than the stages.

The term is *frozen*: its value at the step's start is added to every stage's drift.
That is stable while its own h·ρ is under about 1. Beyond that the step is cut into
parts, and the term is frozen anew in each.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._autodiff.checkpoints import Checkpoints
from .._base import tree
from .._base.tracing import Closed
from .._base.types import Count, Flag, Scalar, ScalarLike, Y
from .._control import loop
from .._control.jacobian import jacobian_of
from .._control.power_iteration import Estimate, power_iterate, warm_start
from .._control.state import FAILURES, SlowMemory, SolverState, charged
from .._control.step import Record, Step, Stepper
from .._equation.equation import Drift, Equation
from .._stages.method import AbstractMethod, MethodCoefficients, Outcome, Point
from .._stages.recurrence import Sweep
from . import composite

# By the damping, four fifths of the h·ρ at which a frozen term is first unstable, over
# random pairs of symmetric operators.
_DAMPINGS = (0.0, 0.05, 0.5, 2.0, 4.0)
_LIMITS = (0.0, 0.1, 0.62, 1.18, 1.36)
_MARGIN = 0.8
# With less damping, the term destabilizes the stiff modes long before its own limit.
_DAMPING, _LIMIT = _DAMPINGS[3], _LIMITS[3]
_MAX_PARTS = 2**16
# The end of a step that has blown up overstates ρ, so a redo has at most this many
# times the parts.
_MAX_RISE = 16
# A mode that grows counts up to this h·ρ, at which it overflows within a few steps.
_GROWTH = 32
# A mild term is estimated this often, and whenever its change over a step is steep.
_INTERVAL = 16
_ITERATIONS = 4


class Frozen(eqx.Module):
    """A drift with a constant added."""

    drift: Drift
    force: Y

    def __call__(self, c: ScalarLike, y: Y) -> Y:
        return tree.add(self.drift(c, y), self.force)


class _Memo(NamedTuple):
    # The slow term's f, and the time for which it stays frozen.
    value: Y
    lasts: Scalar


class _Parts(eqx.Module):
    """The coefficients of each part, and their number."""

    each: MethodCoefficients
    count: Count

    @property
    def stages(self) -> Count:
        return self.each.stages

    @property
    def damping(self) -> Scalar:
        return self.each.damping

    @property
    def length(self) -> Scalar:
        return self.count.astype(self.damping.dtype) * self.each.length

    @property
    def limit(self) -> Scalar:
        return self.count.astype(self.damping.dtype) * self.each.limit


class Multirate(AbstractMethod):
    method: AbstractMethod
    parts: Count
    # The whole step's.
    h: Scalar
    least_damping: Scalar
    # The slow term's h·ρ, and its f at the step's start if that is `known`.
    stiffness: Scalar
    value: Y
    known: Flag

    @property
    def _anchors(self) -> tuple[float, ...]:
        return self.method._anchors

    @property
    def _closing_margin(self) -> int:
        return self.method._closing_margin

    def _kept_noise(self, stiffness: Scalar) -> ScalarLike:
        return self.method._kept_noise(stiffness)

    def _raised(self, least_damping: Scalar) -> Scalar:
        least_damping = jnp.maximum(least_damping, self.least_damping)
        return jnp.maximum(
            least_damping, jnp.where(self.parts > 1, _DAMPING, 0 * least_damping)
        )

    def _coefficients(self, stages: Count, least_damping: Scalar) -> _Parts:
        each = self.method._coefficients(stages, self._raised(least_damping))
        return _Parts(each, self.parts)

    def _capacity(self, most: int, least_damping: Scalar) -> Scalar:
        each = self.method._capacity(most, self._raised(least_damping))
        return self.parts.astype(each.dtype) * each

    def _size(
        self, stiffness: Scalar, least_damping: Scalar, guess: Count, among: range
    ) -> Count:
        each = stiffness / self.parts.astype(stiffness.dtype)
        if not self.method._keeps_variance:
            # A single stage is Euler's step, where the two terms share the interval.
            own = self.stiffness / self.parts.astype(each.dtype)
            each = jnp.maximum(each, jnp.where(own > _LIMITS[1], 2.01, 0 * each))
        return self.method._size(each, self._raised(least_damping), guess, among)

    def _log_gain(self, coefficients: _Parts, p: Array) -> Scalar:
        gain = self.method._log_gain(coefficients.each, p / self.parts.astype(p.dtype))
        return self.parts.astype(gain.dtype) * gain

    @property
    def _interval(self) -> Scalar:
        return jax.lax.stop_gradient(self.h) / self.parts.astype(self.h.dtype)

    def _begin(self, start: Point) -> Point:
        lasts = jnp.where(self.known, self._interval, -self._interval)
        return start._replace(memo=_Memo(self.value, lasts))

    def _advance(
        self, equation: Equation, coefficients: _Parts, start: Point, sweep: Sweep
    ) -> Outcome:
        parts = composite.Substeps(
            length=self.parts,
            params=(self.method, coefficients.each, self._interval),
            share=lambda _, number, left: left / (number + 1).astype(left.dtype),
            advance=_advance_part,
            checkpoints=Checkpoints.up_to(_MAX_PARTS, radix=2),
        )
        return composite.advance(parts, equation, start, sweep)


def _advance_part(
    params: tuple[AbstractMethod, MethodCoefficients, Scalar],
    number: Count,
    part: Equation,
    start: Point,
    sweep: Sweep,
) -> tuple[Outcome, Scalar]:
    (method, c, interval), (value, lasts), slow = params, start.memo, part.slow
    assert slow is not None
    h = jax.lax.stop_gradient(part.h)
    due = lasts < h / 2
    per_time = jnp.where(h > 0, 1 / jnp.where(h > 0, part.h, 1), 0)
    value = tree.when(due, lambda: tree.scale(per_time, slow(0, start.output)), value)
    force = tree.scale(part.h, value)
    frozen = dataclasses.replace(part, drift=Frozen(part.drift, force), slow=None)
    out = method._advance(frozen, c, start._replace(memo=None), sweep)
    end = out.end._replace(memo=_Memo(value, jnp.where(due, interval, lasts) - h))
    out = out._replace(end=end, forcing=force, forcing_cost=due.astype(jnp.int32))
    return out, c.length


def wrapped(stepper: Stepper, damps: bool, y0: Y, parts: Count | int = 1) -> Stepper:
    """For a step of so many `parts`, which evaluates the slow term at its start."""
    zero = stepper.zero
    method = Multirate(
        method=stepper.method,
        parts=jnp.asarray(parts, jnp.int32),
        h=stepper.equation.h,
        least_damping=zero + damps * _DAMPING,
        stiffness=zero,
        value=tree.zeros_like(y0),
        known=jnp.array(False),
    )
    return stepper._replace(method=method)


def run(step: Step) -> Record:
    """Stage control, with enough parts for the slow term at both ends of the step."""
    memory, y0, equation = step.state._slow, step.start.output, step.stepper.equation
    assert memory is not None
    stale = step.cold | equation.driven | (step.state.failure != FAILURES.none)
    known = ~stale & (tree.peak(tree.sub(y0, memory.point)) == 0)
    start = Estimate(
        radius=step.h * memory.radius,
        direction=warm_start(memory.direction, memory.radius > 0),
        cost=memory.num_evals,
        grows=jnp.array(False),
    )
    start = _estimate(step, 0, y0, start, _ITERATIONS, stale)
    plain = wrapped(step.stepper, step.options.damps, y0)
    stages = jnp.maximum(step.state.stages, 2)
    damping = plain.method._coefficients(stages, plain.zero).damping
    limit = jnp.interp(damping, *jnp.array([_DAMPINGS, _LIMITS], damping.dtype))

    def parts_for(radius: Scalar) -> Count:
        own = step.options.estimator.safety * radius
        parts = jnp.clip(jnp.ceil(own / _LIMIT), 2, _MAX_PARTS + 1).astype(jnp.int32)
        return jnp.where(own > limit, parts, 1)

    def attempt(state: SolverState, estimate: Estimate, parts: Count):
        stiff = parts > _MAX_PARTS
        parts = jnp.where(stiff, 1, parts)
        method = dataclasses.replace(
            plain.method,
            parts=parts,
            stiffness=estimate.radius,
            value=memory.value,
            known=known,
        )
        stepper = plain._replace(method=method)
        record = loop.run(dataclasses.replace(step, stepper=stepper, state=state))
        failure = FAILURES.where(stiff, FAILURES.too_stiff, record.state.failure)
        record = eqx.tree_at(lambda r: r.state.failure, record, failure)
        record, estimate = _closed(step, record, estimate, parts, limit)

        # It is redone if the term has turned too stiff for these parts.
        most = jnp.where(parts > 1, _LIMIT * parts.astype(limit.dtype), limit) / _MARGIN
        more = jnp.minimum(parts_for(estimate.radius), _MAX_RISE * parts)
        redo = (estimate.radius > most) & (more > parts) & ~stiff
        return record, estimate, jnp.where(redo, more, 0)

    traced = Closed(attempt, step.state, start, jnp.int32(1))

    def body(carry):
        last, estimate, parts = carry
        return traced(charged(step.state, last.state), estimate, parts)

    init = traced.zeros()[0]._replace(state=step.state), start, parts_for(start.radius)
    init = tree.batched_with(init, (equation, step.start))
    return jax.lax.while_loop(lambda carry: carry[2] > 0, body, init)[0]


def _estimate(
    step: Step, c: ScalarLike, y: Y, old: Estimate, least: Count | int, wanted: Flag
) -> Estimate:
    equation, most = step.stepper.equation, step.options.estimator.max_iterations
    slow = equation.slow
    assert slow is not None
    domain = None if equation.domain is None else lambda y: equation.contains(c, y)
    jacobian = jacobian_of(lambda y: slow(c, y), y, domain=domain)

    def iterate() -> Estimate:
        _, new = power_iterate(jacobian, y, old, least=least, most=most, wanted=wanted)
        # True growth is no instability, and a path that blows up would take every part.
        assert new.grows is not None
        most_stiff = jnp.where(new.grows, _GROWTH, new.radius)
        return new._replace(radius=jnp.minimum(new.radius, most_stiff))

    return tree.when(wanted, iterate, old)


def _closed(
    step: Step, record: Record, estimate: Estimate, parts: Count, limit: Scalar
) -> tuple[Record, Estimate]:
    """With the slow term's value and its ρ at the step's end."""
    memory, equation, h = step.state._slow, step.stepper.equation, step.h
    assert memory is not None and equation.slow is not None
    y0 = step.start.output
    y1 = equation.confine(1, record.end.output, y0)
    value = equation.slow(1, y1)
    lag = tree.scale(0.5, tree.axpy(-h, record.end.memo.value, value))
    change, chord = tree.maxima(lag, tree.sub(y1, y0))
    steep = (parts == 1) & (2 * change > limit * chord)
    due = jnp.isfinite(chord) & ((parts > 1) | steep | (memory.age >= _INTERVAL))
    estimate = estimate._replace(cost=estimate.cost + record.forcing_cost + 1)
    estimate = _estimate(step, 1, y1, estimate, jnp.where(steep, _ITERATIONS, 1), due)
    per_time = tree.reciprocal(h)
    memory = dataclasses.replace(
        memory,
        point=y1,
        value=tree.where(h > 0, tree.scale(per_time, value), memory.value),
        radius=jnp.where(h > 0, estimate.radius * per_time, memory.radius),
        age=jnp.where(due, 0, memory.age) + 1,
        direction=estimate.direction,
        parts=parts.astype(h.dtype),
        num_evals=estimate.cost,
    )
    record = record._replace(
        error=None if record.error is None else tree.larger(record.error, lag),
        state=dataclasses.replace(record.state, _slow=memory),
    )
    return record, estimate


def fresh_memory(y0: Y) -> SlowMemory:
    zeros, none = tree.zeros_like(y0), jnp.int32(0)
    zero = jnp.zeros((), tree.real_dtype(y0))
    return SlowMemory(
        point=zeros,
        value=zeros,
        radius=zero,
        age=none,
        direction=zeros,
        unused=zeros,
        parts=zero,
        num_evals=none,
    )
