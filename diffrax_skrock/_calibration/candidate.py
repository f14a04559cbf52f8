"""One solver at one step: what its paths have shown, and the verdict on that."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jaxtyping import Array, Key

from .._base import tree
from .._base.types import Args, Scalar, Y
from .._control.jacobian import jacobian_of
from .._control.stage_controller import estimator_of
from .._control.state import FAILURES, SolverState
from .._equation.equation import equation_over
from .._solvers.base import is_stabilized
from .moments import Estimate, Moments, Tolerance, chance_deviation, credible, share
from .problem import Problem
from .reference import Reference
from .runner import FIRST_PATHS, Batch, Runner, solve_path

_STREAM = 0
# For timing a batch.
TURNS = 3

Verdict = Literal["right", "wrong", "undecided"]


class Candidate:
    """Runs its first paths when it is built."""

    estimate: Estimate

    def __init__(
        self, runner: Runner, solver: diffrax.AbstractSolver, label: str, dt: float
    ) -> None:
        self.solver, self.dt, self.label = solver, dt, label
        self.moments = Moments()
        # The largest ρ on a path that did not fail, and why the first to fail did.
        self.peak_radius = 0.0
        self.cause: str | None = None
        self._runner, self._evals = runner, 0.0
        self.add(runner.whole_batches(FIRST_PATHS))

    @property
    def steps(self) -> int:
        return math.ceil(self._runner.problem.span / self.dt)

    @property
    def cost(self) -> float:
        """Evaluations a path. A path that fails early does not make a choice cheap."""
        return max(self._evals / self.moments.paths, self.steps)

    def _run(self, first: int, activity: str) -> Batch:
        runner, solver = self._runner, _with_traced_taper(self.solver)
        program = functools.partial(
            candidate_batch, runner.problem, solver, runner.time(self.dt)
        )
        return runner.run(program, _STREAM, first, activity)

    def speed_over(self, other: "Candidate") -> float:
        """From the fastest runs of one batch, taken in turns."""

        def seconds(candidate: Candidate) -> float:
            start = time.perf_counter()
            batch = candidate._run(0, f"timing {candidate.label}")
            self._runner.spent += float(np.sum(np.asarray(batch.evals, np.float64)))
            return time.perf_counter() - start

        own, others = np.min([(seconds(self), seconds(other)) for _ in range(TURNS)], 0)
        return others / own

    def add(self, paths: int) -> None:
        runner, start = self._runner, self.moments.paths
        for first in range(start, start + paths, runner.batch_size):
            activity = f"{self.label} at dt = {self.dt:.3g}, {first:,} paths"
            batch = self._run(first, activity)
            runner.record(batch, self.moments)
            evals = float(np.sum(np.asarray(batch.evals, np.float64)))
            runner.spent += evals
            self._evals += evals
            radii = np.asarray(batch.peak_radius)[~batch.failed]
            self.peak_radius = float(radii.max(initial=self.peak_radius))
            self.cause = self.cause or _cause(batch)
        self.estimate = self.moments.estimate()


def _cause(batch: Batch) -> str | None:
    if not batch.failed.any():
        return None
    first = np.argmax(batch.failed)
    failure = jtu.tree_map(lambda x: np.array(x[first]), batch.failure)
    return FAILURES[failure] or "An observable or a saved value is not finite."


class Comparison:
    """Every array holds one share of the reference's scale for each statistic."""

    @np.errstate(all="ignore")
    def __init__(
        self, candidate: Candidate, reference: Reference, tolerance: Tolerance
    ) -> None:
        self.candidate, self._tolerance = candidate, tolerance
        found, truth = tolerance.judged(candidate.estimate), reference.estimate.value
        scale = reference.scale
        self.error = share(found.value - truth, scale)
        # Where the truth is its own scale, its noise is in the denominator too.
        ratio = np.where(scale == np.abs(truth), np.abs(share(found.value, scale)), 1)
        self.own_noise = share(found.standard_error, scale)
        self.reference_noise = ratio * reference.standard_error
        self._noise = np.hypot(self.own_noise, self.reference_noise)
        # Two standard errors then cover the whole of the reference's bias.
        self.standard_error = self._noise + reference.bias / 2
        # What the error may be, at worst.
        self.bound = np.abs(self.error) + 2 * self.standard_error
        self._chance = chance_deviation(self.error)
        # To be right every statistic must pass, so their number adds no risk. To be
        # wrong one is enough, so among many it must stand out by more.
        chance = self._chance * np.hypot(credible(self.own_noise), self.reference_noise)
        self.least = np.abs(self.error) - chance - reference.bias

    @property
    def verdict(self) -> Verdict:
        broken = self.candidate.moments.failed or not np.isfinite(self.error).all()
        if broken or (self.least > self._tolerance.rtol).any():
            return "wrong"
        return "right" if (self.bound <= self._tolerance.rtol).all() else "undecided"

    @property
    def worst_error(self) -> float:
        """Infinite if a path failed."""
        worst = np.nan_to_num(np.abs(self.error).max(), nan=np.inf, posinf=np.inf)
        return np.inf if self.candidate.moments.failed else float(worst)

    def worth_more_paths(self) -> tuple[int, int] | None:
        """The statistic that most needs paths, if they may yet show that all is right.

        An error close to `rtol` would take any number of paths to decide. A dearer
        choice that is plainly right is the better answer then.
        """
        if self.verdict != "undecided":
            return None
        rtol, paths = self._tolerance.rtol, self.candidate.moments.paths
        finest = rtol / (self._chance + 4)
        likely = np.abs(self.error) - (self._chance - 1) * self._noise
        needed = paths * (2 * self.own_noise.max() / rtol) ** 2
        if likely.max() > rtol - 2 * finest or not needed <= self._tolerance.most_paths:
            return None
        unsettled = (self.bound > rtol) & (self._noise > finest)
        if not unsettled.any():
            return None
        worst = np.argmax(np.where(unsettled, self.bound, 0))
        return divmod(int(worst), self.error.shape[1])


def _with_traced_taper(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The same method, in a form that shares its compilation with other tapers."""
    taper = getattr(solver, "taper", None)
    if taper is None:
        return solver
    return eqx.tree_at(lambda s: s.taper, solver, jnp.asarray(float(taper)))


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


@eqx.filter_jit
def candidate_batch(
    problem: Problem,
    solver: diffrax.AbstractSolver,
    dt: Scalar,
    keys: Key[Array, " paths"],
) -> Batch:
    def path(key: Key[Array, ""]) -> Batch:
        terms = problem.terms(key, dt)
        batch, (state, peak) = solve_path(problem, terms, _PeakRadius(solver), dt0=dt)
        counts = state.num_drift_evals, state.num_jvps, state.num_slow_evals
        evals = jnp.stack(counts).astype(float).sum()
        return dataclasses.replace(
            batch, evals=evals, peak_radius=peak, failure=state.failure
        )

    return jax.vmap(path)(keys)
