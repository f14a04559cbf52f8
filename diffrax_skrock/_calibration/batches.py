"""The compiled programs: one batch of paths, by a candidate or by the reference."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Bool, Float, Key

from .._base import tree
from .._base.types import Args, Scalar, Y
from .._control.jacobian import jacobian_of
from .._control.stage_controller import estimator_of
from .._control.state import SolverState
from .._equation.equation import equation_over
from .._solvers.base import is_stabilized
from .problem import Problem, save_times
from .trapezoid import AbstractTrapezoid, GridSteps, split


class Batch(eqx.Module):
    observables: dict[str, Float[Array, "paths ..."]]
    failed: Bool[Array, " paths"]
    # These are a candidate's alone: its cost, its largest ρ, and its `FAILURES`.
    evals: Float[Array, " paths"] | None = None
    peak_radius: Float[Array, " paths"] | None = None
    failure: Any = None


class _PeakRadius(diffrax.AbstractWrappedSolver):
    """Keeps the largest spectral radius at the end of a step, beside the state."""

    solver: diffrax.AbstractSolver

    @property
    def term_structure(self) -> Any:  # pyright: ignore
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # pyright: ignore
        return self.solver.interpolation_cls

    def init(self, terms: Any, t0: Any, t1: Any, y0: Y, args: Args) -> Any:
        state = self.solver.init(terms, t0, t1, y0, args)
        return state, state.spectral_radius

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Y,
        args: Args,
        solver_state: Any,
        made_jump: Any,
    ) -> Any:
        state, peak = solver_state
        y1, error, dense, state, result = self.solver.step(
            terms, t0, t1, y0, args, state, made_jump
        )
        peak = jnp.fmax(peak, _radius(self.solver, terms, t0, t1, y1, args, state))
        return y1, error, dense, (state, peak), result

    def func(self, terms: Any, t0: Any, y0: Y, args: Args) -> Any:
        return self.solver.func(terms, t0, y0, args)


def _radius(
    solver: diffrax.AbstractSolver,
    terms: Any,
    t0: Any,
    t1: Any,
    y1: Y,
    args: Args,
    state: SolverState,
) -> Scalar:
    """At the step's end. The state's is what is planned for, which may be far more."""
    assert is_stabilized(solver)
    estimator, direction = estimator_of(solver.stages), state._memory.direction
    if estimator is None:
        return state.spectral_radius
    slow = state._slow is not None
    equation = equation_over(terms, t0, t1, y1, args, with_noise=False, with_slow=slow)
    jacobian = jacobian_of(lambda y: equation.drift(equation.closing, y), y1)
    # The solver has just iterated this vector at the same point.
    image = jacobian.apply(y1, direction)[1]
    after, before = tree.dots((image, image), (direction, direction))
    radius = (
        estimator.safety * jnp.sqrt(after / before) / equation.h.astype(after.dtype)
    )
    # For a complex pair, one iteration can give far too much.
    return jnp.fmin(radius, state.spectral_radius)


def _solve(
    problem: Problem, terms: Any, solver: diffrax.AbstractSolver, **stepping: Any
) -> tuple[Batch, Any]:
    sol = diffrax.diffeqsolve(
        terms,
        solver,
        problem.t0,
        problem.t1,
        y0=problem.y0,
        args=problem.args,
        saveat=diffrax.SaveAt(subs=problem.saveat.subs, solver_state=True),
        # Its loop is a plain `while`, and it takes every kind of Brownian path.
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
        **stepping,
    )
    observables = problem.observables(sol)
    finite = [jnp.isfinite(x).all() for x in jtu.tree_leaves((observables, sol.ys))]
    solved = jnp.stack([sol.result == diffrax.RESULTS.successful, *finite]).all()
    return Batch(observables=observables, failed=~solved), sol.solver_state


@eqx.filter_jit
def candidate_batch(
    problem: Problem,
    solver: diffrax.AbstractSolver,
    dt: Scalar,
    keys: Key[Array, " paths"],
) -> Batch:
    def path(key: Key[Array, ""]) -> Batch:
        terms = problem.terms(key, dt)
        batch, (state, peak) = _solve(problem, terms, _PeakRadius(solver), dt0=dt)
        counts = state.num_drift_evals, state.num_jvps, state.num_slow_evals
        evals = jnp.stack(counts).astype(float).sum()
        return dataclasses.replace(
            batch, evals=evals, peak_radius=peak, failure=state.failure
        )

    return jax.vmap(path)(keys)


@eqx.filter_jit
def reference_batch(
    problem: Problem,
    solver: AbstractTrapezoid,
    cell: Scalar,
    dt: Scalar,
    keys: Key[Array, " paths"],
) -> Batch:
    """Steps of `dt` on Brownian paths built for steps of `cell`."""
    stops = [ts.astype(dt.dtype) for ts in save_times(problem.saveat)]
    steps = GridSteps(
        origin=problem.t0, dt=dt, stops=jnp.concatenate([*stops, problem.t1[None]])
    )

    def path(key: Key[Array, ""]) -> Batch:
        terms = split(problem.terms(key, cell))
        return _solve(problem, terms, solver, dt0=None, stepsize_controller=steps)[0]

    return jax.vmap(path)(keys)
