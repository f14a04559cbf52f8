"""One solver at one step, and what its paths have shown so far."""

import functools
import math

import diffrax
import jax.tree_util as jtu
import numpy as np

from .._control.state import FAILURES
from .batches import Batch, candidate_batch
from .moments import Estimate, Moments
from .runner import FIRST_PATHS, Runner
from .solvers import with_traced_taper

_STREAM = 0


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

    def add(self, paths: int) -> None:
        runner, start = self._runner, self.moments.paths
        program = functools.partial(
            candidate_batch,
            runner.problem,
            with_traced_taper(self.solver),
            runner.time(self.dt),
        )
        for first in range(start, start + paths, runner.batch_size):
            activity = f"{self.label} at dt = {self.dt:.3g}, {first:,} paths"
            batch = runner.run(program, _STREAM, first, activity)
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
