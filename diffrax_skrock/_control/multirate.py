"""How often a step evaluates a `SlowTerm`.

While it is mild, its value at the step's start is added to every stage's drift. Beyond
that, the step integrates the averaged force of mRKC (Abdulle, Grote and Rosilho de
Souza), which is no stiffer than the slow term: each stage takes the slow term once, and
runs a sweep of the fast drift alone.
"""

import dataclasses
import functools as ft
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .._base import tree
from .._base.closure import Closed
from .._base.types import Control, Count, Flag, Scalar, ScalarLike, Y
from .._equation.equation import Drift, Equation
from .._stages.chebyshev import Chebyshev
from .._stages.recurrence import Sweep, first_stage, sweep
from .pieces import Plan, Stepper, halvings
from .search import Record, search
from .spectral_radius import unknown
from .stage_controller import StageController, fewest_stages
from .state import FAILURES, SlowMemory, SolverState
from .trial import Setting

# By the damping, four fifths of the h·ρ at which a frozen term is first unstable, over
# random pairs of symmetric operators.
_DAMPINGS = (0.0, 0.05, 0.5, 2.0, 4.0)
_LIMITS = (0.0, 0.1, 0.62, 1.18, 1.36)
# The inner sweep's damping, and the most by which it then exceeds backward Euler.
_INNER_DAMPING = 2.0
_INNER_RIPPLE = 1.3
# A frozen term is estimated this often, and whenever its change over a step is steep.
_INTERVAL = 16
_ITERATIONS = 4
# Nothing checks an inner sweep but the step as a whole. So it has a wide margin on its
# h·ρ, which a redone step raises by a factor.
_INNER_MARGIN = 1.3
_RETRY_FACTOR = 4
_MAX_ATTEMPTS = 3


class Rates(NamedTuple):
    """All that was decided about the slow term."""

    nested: Flag
    # The inner sweep: its stages, and its share of the step.
    stages: Count
    span: Scalar


class _Forced(eqx.Module):
    """z -> span · (h f(y + z) + force), at one time."""

    fast: Drift
    time: Scalar
    y: Y
    force: Y
    span: Scalar

    def __call__(self, c: ScalarLike, z: Y) -> Y:
        fast = self.fast(self.time, tree.add(self.y, z))
        return tree.scale(self.span, tree.add(fast, self.force))


class _Multirate(eqx.Module):
    equation: Equation
    frozen: Y
    rates: Rates | None
    sweep: Sweep = eqx.field(static=True)

    def average(self, c: ScalarLike, y: Y, force: Y, rates: Rates) -> Y:
        time, zeros = jnp.asarray(c, self.equation.h.dtype), tree.zeros_like(y)
        inner = _Forced(self.equation.drift, time, y, force, rates.span)
        row = Chebyshev(rates.stages, jnp.asarray(_INNER_DAMPING, rates.span.dtype))
        first = first_stage(row, zeros, inner(0, zeros))
        end, _ = self.sweep(inner, row, first, rates.stages)
        return tree.scale(1 / rates.span, end.value)

    def __call__(self, c: ScalarLike, y: Y) -> Y:
        rates, slow = self.rates, self.equation.slow
        frozen = lambda: tree.add(self.equation.drift(c, y), self.frozen)
        if rates is None or slow is None:
            return frozen()

        def nested():
            force = tree.where(rates.nested, slow(c, y), self.frozen)
            return self.average(c, y, force, rates)

        return jax.lax.cond(eqxi.unvmap_any(rates.nested), nested, frozen)


class _DampedNoise(eqx.Module):
    """The noise as the inner sweep passes it on, which keeps mean-square stability."""

    drift: _Multirate

    def __call__(self, c: Scalar, y: Y, control: Control) -> Y:
        equation, rates = self.drift.equation, self.drift.rates
        kick = equation.noise(c, y, control)
        if rates is None:
            return kick
        force = lambda: tree.sub(kick, equation.drift(c, y))
        damped = lambda: self.drift.average(c, y, force(), rates)
        return tree.when(rates.stages > 1, damped, kick)


def with_slow(
    stepper: Stepper, frozen: Y, rates: Rates | None, inner: Sweep
) -> Stepper:
    """On the equation that the step integrates."""
    equation = stepper.equation
    drift = _Multirate(equation, frozen, rates, inner)
    damps = equation.dw and not stepper.keeps_variance
    noise = _DampedNoise(drift) if damps else equation._noise
    return stepper._replace(
        equation=dataclasses.replace(equation, drift=drift, _noise=noise)
    )


def fresh_memory(y0: Y) -> SlowMemory:
    zeros, none = tree.zeros_like(y0), jnp.int32(0)
    zero = jnp.zeros((), tree.real_dtype(y0))
    return SlowMemory(zeros, zeros, zero, none, zeros, zeros, zero, none)


def run(setting: Setting, memory: SlowMemory) -> tuple[Record, Rates]:
    """`search`, redone if the slow term turns out too stiff for its `Rates`."""
    y0, h, none = setting.start.output, setting.h, jnp.int32(0)
    slow = setting.stepper.equation.slow
    assert slow is not None
    # The value comes with the first estimate, or else from the end of the last step.
    stale = setting.stale | (tree.norm(tree.sub(y0, memory.point)) != 0)
    start = unknown(memory.direction, h * memory.radius)
    start = start._replace(value=tree.scale(h, memory.value))
    found = setting.iterate(
        lambda y: slow(0, y), y0, start, least=_ITERATIONS, wanted=stale
    )
    memory = dataclasses.replace(
        memory,
        radius=jnp.where(h > 0, found.radius / h, memory.radius),
        direction=found.direction,
        num_evals=memory.num_evals + found.cost,
    )
    state = dataclasses.replace(setting.state, _slow=memory)
    attempt = Closed(ft.partial(_attempt, setting, found.value), state, none)

    def body(carry):
        # A redone step keeps its counts, and what it has learned of the slow term.
        (*_, last), _, _, n = carry
        kept = {
            name: getattr(last, name)
            for name in ("num_drift_evals", "num_jvps", "_slow")
        }
        return *attempt(dataclasses.replace(state, **kept), n), n + 1

    record, rates, _ = attempt.zeros()
    init = (record._replace(state=state), rates, jnp.array(True), none)
    return jax.lax.while_loop(lambda carry: carry[2], body, init)[:2]


def _attempt(
    setting: Setting, frozen: Y, state: SolverState, n: Count
) -> tuple[Record, Rates, Flag]:
    """The step, how it took the slow term, and whether to redo it."""
    stepper, h, y0 = setting.stepper, setting.h, setting.start.output
    fast, slow = stepper.equation.drift, stepper.equation.slow
    memory, zero, none = state._slow, stepper.zero, jnp.int32(0)
    assert slow is not None and memory is not None
    plain = Plan(none, none, jnp.maximum(state.stages, 2))
    damping = stepper.coefficients(plain).damping
    limit = jnp.interp(damping, *jnp.array([_DAMPINGS, _LIMITS], zero.dtype))
    radius, per_time = h * memory.radius, tree.reciprocal(h)
    need = setting.estimator.safety * radius
    nested = need > limit
    # Averaging the fast drift would lose its variance.
    averaged = nested & (not stepper.keeps_variance)

    inner = unknown(memory.fast_direction, zero)
    least = jnp.where(memory.span > 0, 1, setting.estimator.max_iterations)
    inner = setting.iterate(
        lambda y: fast(0, y), y0, inner, least=least, wanted=averaged
    )
    # A power of two, so that the solution does not follow every change in the estimate.
    span = jnp.where(averaged, 0.5 ** jnp.maximum(halvings(need), 1).astype(h.dtype), 1)
    mode = jnp.where(nested, span, 0)
    margin = _INNER_MARGIN * _RETRY_FACTOR ** n.astype(h.dtype)
    length = lambda s: Chebyshev(s, zero + _INNER_DAMPING).length
    most = getattr(setting.stages, "max_stages", StageController().max_stages)
    rates = Rates(
        nested, fewest_stages(length, margin * span * inner.radius, n, 1, most), span
    )

    def bound(c, y):
        assert setting.bound is not None
        own = jnp.where(averaged, _INNER_RIPPLE / span * per_time, setting.bound(c, y))
        return own + jnp.where(nested, need * per_time, 0)

    record = search(
        dataclasses.replace(
            setting,
            stepper=with_slow(stepper, frozen, rates, sweep),
            state=state,
            stale=setting.stale | (mode != memory.span),
            bound=None if setting.bound is None else bound,
            # A single undamped stage has no room for the slow term on top of the fast.
            floor=jnp.where(~nested & (need > _LIMITS[1]), 2.01, zero),
        )
    )

    y1, after = record.end.output, record.state
    failed, value = after.failure != FAILURES.none, slow(1, y1)
    change = tree.sub(value, frozen)
    secant = tree.norm(change) * tree.reciprocal(tree.norm(tree.sub(y1, y0)))
    due = nested | (secant > limit) | (memory.age >= _INTERVAL)
    least = jnp.where(secant > jnp.maximum(need, limit), _ITERATIONS, 1)
    end = unknown(memory.direction, radius)
    end = setting.iterate(
        lambda y: slow(1, y), y1, end, least=least, wanted=due & ~failed
    )
    redo = jnp.where(nested, failed, end.radius > limit / 0.8) & (n + 1 < _MAX_ATTEMPTS)

    stages = after.num_drift_evals - state.num_drift_evals
    jvps = after.num_jvps - state.num_jvps
    memory = SlowMemory(
        y1,
        tree.scale(per_time, value),
        jnp.where(h > 0, end.radius * per_time, memory.radius),
        jnp.where(due, 1, memory.age + 1),
        end.direction,
        inner.direction,
        mode,
        memory.num_evals + jnp.where(nested, stages + jvps, 0) + 1 + end.cost,
    )
    after = dataclasses.replace(
        after,
        num_drift_evals=state.num_drift_evals + rates.stages * stages,
        num_jvps=state.num_jvps + rates.stages * jvps + inner.cost,
        _slow=memory,
    )
    if record.error is not None:
        lag = tree.scale(jnp.where(nested, 0, zero + 0.5), change)
        record = record._replace(error=tree.larger(record.error, lag))
    return record._replace(state=after), rates, redo
