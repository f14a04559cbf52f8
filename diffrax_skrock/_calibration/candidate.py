"""One solver at one step: what its paths have shown, and the verdict on that."""

import functools as ft
import math
from timeit import timeit
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base import Scalar
from .._control.jacobian import jacobian_of
from .._control.stage_controller import estimator_of
from .._control.state import FAILURES
from .._equation.equation import equation_over
from .._solvers.base import AbstractStabilizedSolver, AbstractWrapper
from .moments import Estimate, Moments, chance_deviation, credible, share
from .problem import Problem
from .reference import Reference
from .runner import Batch, Runner, solve_path

_STREAM = 0
# For timing a batch.
TURNS = 3

Solver = AbstractStabilizedSolver
Verdict = Literal["right", "wrong", "undecided"]


class Candidate:
    """Runs its first paths when it is built."""

    estimate: Estimate

    def __init__(self, runner: Runner, solver: Solver, label: str, dt: float):
        self.solver, self.dt, self.label = solver, dt, label
        self.moments = Moments()
        # The largest ρ on a path that did not fail, and why the first to fail did.
        self.peak_radius = 0.0
        self.cause: str | None = None
        self._runner, self._evals = runner, 0.0
        self.add(runner.whole_batches())

    @property
    def cost(self) -> float:
        """Evaluations a path. A path that fails early does not make a choice cheap."""
        steps = math.ceil(self._runner.problem.span / self.dt)
        return max(self._evals / self.moments.paths, steps)

    def _run(self, first: int, activity: str) -> tuple[Batch, float]:
        """A batch, and the evaluations that it has taken from the budget."""
        runner, solver = self._runner, self.solver
        if (taper := getattr(solver, "taper", None)) is not None:
            # As an array, it shares its compilation with other tapers.
            solver = eqx.tree_at(lambda s: s.taper, solver, jnp.asarray(float(taper)))
        dt = runner.time(self.dt)
        program = ft.partial(candidate_batch, runner.problem, solver, dt)
        batch = runner.run(program, _STREAM, first, activity)
        evals = float(np.sum(np.asarray(batch.evals, np.float64)))
        runner.spent += evals
        return batch, evals

    def speed_over(self, other: "Candidate") -> float:
        """From the fastest runs of one batch, taken in turns."""
        seconds = lambda c: timeit(lambda: c._run(0, f"timing {c.label}"), number=1)
        own, others = np.min([(seconds(self), seconds(other)) for _ in range(TURNS)], 0)
        return others / own

    def add(self, paths: int) -> None:
        runner, start = self._runner, self.moments.paths
        for first in range(start, start + paths, runner.batch_size):
            activity = f"{self.label} at dt = {self.dt:.3g}, {first:,} paths"
            batch, evals = self._run(first, activity)
            runner.record(batch, self.moments)
            self._evals += evals
            radii = np.asarray(batch.peak_radius)[~batch.failed]
            self.peak_radius = float(radii.max(initial=self.peak_radius))
            self.cause = self.cause or _cause(batch)
        self.estimate = self.moments.estimate()


def _cause(batch: Batch) -> str | None:
    if not batch.failed.any():
        return None
    first = np.argmax(batch.failed)
    failure = jax.tree.map(lambda x: np.array(x[first]), batch.failure)
    return FAILURES[failure] or "An observable or a saved value is not finite."


class Comparison:
    """Every array holds one share of the reference's scale for each statistic."""

    @np.errstate(all="ignore")
    def __init__(self, candidate: Candidate, reference: Reference):
        self.candidate, self._tolerance = candidate, reference.tolerance
        found = self._tolerance.judged(candidate.estimate)
        truth, scale = reference.estimate.value, reference.scale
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


class _PeakRadius(AbstractWrapper):
    """Keeps the largest spectral radius at the end of a step, beside the state."""

    def init(self, *args: Any, **kwargs: Any) -> Any:
        state = self.solver.init(*args, **kwargs)
        return state, state.spectral_radius

    def step(self, *arguments: Any) -> Any:  # pyright: ignore
        terms, t0, t1, y0, args, (state, peak), made_jump = arguments
        out = self.solver.step(terms, t0, t1, y0, args, state, made_jump)
        y1, error, dense, state, result = out
        radius, mode = state.spectral_radius, state._memory.direction
        # That radius is what is planned for, and may be far more than the path meets.
        if (estimator := estimator_of(self.solver.stages)) is not None:
            slow = state._slow is not None
            ode = equation_over(terms, t0, t1, y1, args, noisy=False, with_slow=slow)
            gain = jacobian_of(ft.partial(ode.drift, ode.closing), y1).gain(y1, mode)
            found = estimator.safety * gain / ode.h.astype(gain.dtype)
            # For a complex pair, one iteration can give far too much.
            radius = jnp.fmin(found, radius)
        return y1, error, dense, (state, jnp.fmax(peak, radius)), result


@eqx.filter_jit
def candidate_batch(
    problem: Problem, solver: Solver, dt: Scalar, keys: PRNGKeyArray
) -> Batch:
    def path(key: PRNGKeyArray) -> Batch:
        terms = problem.terms(key, dt)
        batch, (state, peak) = solve_path(problem, terms, _PeakRadius(solver), dt0=dt)
        counts = state.num_drift_evals, state.num_jvps, state.num_slow_evals
        evals = jnp.stack(counts).astype(float).sum()
        return Batch(batch.observables, batch.failed, evals, peak, state.failure)

    return jax.vmap(path)(keys)
