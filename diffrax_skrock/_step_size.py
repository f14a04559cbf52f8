import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ._base import Args, Flag, Scalar, ScalarLike, Y, checks, hashing, tree
from ._base.tracing import Closed
from ._control.jacobian import jacobian_of
from ._control.power_iteration import Estimate, PowerIteration, power_iterate
from ._equation.equation import Equation, equation_over
from ._equation.sorting import user_time
from ._solvers.base import AbstractStabilizedSolver
from ._solvers.failure import Report

# The solver makes its own estimate, which must not tip the step into one stage more.
_MARGIN = 0.95


class _Estimate(NamedTuple):
    # The step that the spectral radius allows, and the next warm start.
    dt: Scalar
    direction: Y


class _State(eqx.Module):
    dt0: Scalar
    last: _Estimate
    # The end of the step that was asked for.
    asked: Scalar
    # Diffrax shows a controller the terms and the solver only in `init`, so they travel
    # in here: their arrays, and the rest.
    arrays: PyTree = eqx.field(repr=False)
    rest: eqxi.Static = eqx.field(repr=False)


class StableStepSize(diffrax.AbstractStepSizeController[_State, ScalarLike | None]):
    """Takes `dt0`, or less where `dt0` would need more than `max_stages` stages.

    It picks each step from the state at the step's start, and never from its noise,
    which would bias an Itô solution. So it bounds stiffness, not error. If the
    stiffness rises within a step, the solver takes more stages for that step. A step is
    rejected only if it fails or is the first of a resumed solve, and is too long.

    The spectral radius comes from the same source as the solver's. The choice of step
    carries no gradient. Steps fall anywhere, so use `diffrax.VirtualBrownianTree` or
    accept the slower bisection of `GridBrownianPath`.

    **Arguments:**

    - `max_stages`: the stages to aim for in a shortened step. If the solver allows
        fewer, its limit counts.
    """

    max_stages: int = eqx.field(static=True)

    # Only it knows if a failed step is final, so it takes a `Report` as the error.
    _raises_failures: ClassVar[bool] = True

    def __init__(self, max_stages: int = 200):
        self.max_stages = checks.integer("max_stages", max_stages, 1)

    def wrap(self, direction: ScalarLike) -> "StableStepSize":
        return self

    def init(
        self,
        terms: PyTree[diffrax.AbstractTerm],
        t0: ScalarLike,
        t1: ScalarLike,
        y0: Y,
        dt0: ScalarLike | None,
        args: Args,
        func: Callable,
        error_order: ScalarLike | None,
    ) -> tuple[Scalar, _State]:
        if dt0 is None:
            raise ValueError("`StableStepSize` needs `dt0`, the longest step to take.")
        solver = _solver_of(func)
        t0, y0 = jnp.asarray(t0), jax.tree.map(jnp.asarray, y0)
        cold = _Estimate(jnp.zeros((), tree.real_dtype(y0)), tree.zeros_like(y0))
        arrays, rest = eqx.partition(tree.stop_gradient((terms, solver)), eqx.is_array)
        state = _State(jnp.asarray(dt0, t0.dtype), cold, t0, arrays, eqxi.Static(rest))
        return self._next_step(t0, y0, args, state)

    def adapt_step_size(
        self,
        t0: ScalarLike,
        t1: ScalarLike,
        y0: Y,
        y1_candidate: Y,
        args: Args,
        y_error: Y | Report | None,
        error_order: ScalarLike | None,
        controller_state: _State,
    ) -> tuple[Flag, Scalar, Scalar, bool, _State, diffrax.RESULTS]:
        t0, t1, state = jnp.asarray(t0), jnp.asarray(t1), controller_state
        # A resumed solve starts with a step of its own `dt0`, which was never checked.
        foreign, taken = t1 != state.asked, t1 - t0
        state = dataclasses.replace(state, dt0=jnp.where(foreign, taken, state.dt0))
        # A step that failed gives NaN, or under an event stays where it was.
        moved = tree.peak(tree.stop_gradient(tree.sub(y1_candidate, y0)))
        allowed = tree.when(
            (foreign | (moved == 0) | jnp.isinf(moved)) & (taken > 0),
            lambda: self._next_step(t0, y0, args, state)[0] - t0,
            taken,
        )
        keep = ~(allowed < _MARGIN * taken)
        if isinstance(y_error, Report):
            keep = y_error.raised(keep, keep)
        t, y = tree.where(keep, (t1, y1_candidate), (t0, y0))
        t2, state = self._next_step(t, y, args, state)
        return keep, t, t2, False, state, diffrax.RESULTS.successful

    def _next_step(
        self, t: Scalar, y: Y, args: Args, state: _State
    ) -> tuple[Scalar, _State]:
        terms, solver = eqx.combine(state.arrays, state.rest.value)
        inputs = tree.stop_gradient((t, state.dt0, y, state.last))

        def estimate(t, dt0, y, last):
            slow, clock = solver._takes_slow_terms, lambda t: user_time(terms, t)
            ode = equation_over(terms, t, t + dt0, y, args, noisy=False, with_slow=slow)
            options = solver._options(clock, y, args)
            most = min(self.max_stages, options.stages[-1])
            stages = max(most, solver._stage_range[0])
            length = _MARGIN * solver._reach(solver._stepper(ode, y), stages)
            if options.bound is None:
                return _estimated(ode, options.estimator, length, y, last)
            return last._replace(dt=length / options.bound(t, options.layout.join(y)))

        # Closed, so that the gradient also stops at whatever the drift closes over.
        last = tree.stop_gradient(Closed(estimate, *inputs))(*inputs)
        dt = last.dt.astype(t.dtype)
        # If no step is short enough, take `dt0` and let the solver say what is wrong.
        shorter = (dt < state.dt0) & (dt > 4 * jnp.finfo(t.dtype).eps * jnp.abs(t))
        end = t + jnp.where(shorter, dt, state.dt0)
        return end, dataclasses.replace(state, last=last, asked=end)


def _estimated(
    equation: Equation, estimator: PowerIteration, length: Scalar, y: Y, last: _Estimate
) -> _Estimate:
    """The step whose h·ρ is `length`."""
    budget = length * equation.h.astype(length.dtype) / estimator.safety
    # With a little of every mode, so that one which had died out can take over.
    generic, most = hashing.generic(y), estimator.max_iterations
    start = tree.axpy(1e-2, generic, tree.where(last.dt > 0, last.direction, generic))
    _, found = power_iterate(
        jacobian_of(lambda y: equation.drift(0, y), y),
        y,
        Estimate(budget * tree.reciprocal(last.dt), start, jnp.int32(0)),
        least=jnp.where(last.dt == 0, most, 2),
        most=most,
        size=tree.peak(y),
    )
    return _Estimate(budget / found.radius, found.direction)


def _solver_of(func: Callable) -> AbstractStabilizedSolver:
    solver = getattr(func, "__self__", None)
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    if not isinstance(solver, AbstractStabilizedSolver):
        raise ValueError(
            "`StableStepSize` needs a solver that has stages, such as `SKROCK()`, got "
            f"`{type(solver).__name__}`."
        )
    return solver
