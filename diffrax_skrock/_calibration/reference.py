"""The ensemble that stands for the truth, with the uncertainty of its own step."""

import functools as ft
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base import Scalar
from .moments import Estimate, Moments, Statistics, chance_deviation, credible, share
from .problem import Problem, save_times
from .runner import FIRST_PATHS, Batch, Runner, solve_path
from .trapezoid import EVALS_PER_STEP, GridSteps, Trapezoid, split

# hρ at the start. The check at twice that is then well inside the method's stability.
_RESOLUTION = 1
_MOST_HALVINGS = 6
# The share of the budget that it may take. The rest is kept for the candidates.
SHARE_OF_BUDGET = 0.75
# Its standard error, and its difference from the check, are brought under this × rtol.
PRECISION = 1 / 3
_STREAM = 1


class Reference:
    """Resolved paths, of which half are solved again at twice the step.

    Both solves of a pair follow one Brownian path, so their difference has little
    noise. It bounds the reference's bias, for a method of weak order 1 or more.
    """

    estimate: Estimate
    scale: Statistics
    # As shares of `scale`.
    standard_error: Statistics
    bias: Statistics
    margin: Statistics

    def __init__(self, runner: Runner, solver: Trapezoid, dt0: float, radius: float):
        self._runner, self.tolerance, self._solver = runner, runner.tolerance, solver
        self._spent, self._halvings, self.radius = 0.0, 0, radius
        span = runner.problem.span
        # Where nothing is stiff, it is still finer than the step that it judges.
        steps = max(abs(span) * radius / _RESOLUTION, span / dt0)
        # Both solves of a pair also step to each saved time. With fewer steps than
        # this they could take the same ones, and would agree however wrong they were.
        saved = sum(ts.size for ts in save_times(runner.problem.saveat))
        self._start(2 * max(math.ceil(steps / 2), saved))

    @property
    def dt(self) -> float:
        return self._runner.problem.span / self._steps

    @property
    def paths(self) -> int:
        return self._all.paths

    @property
    def cost(self) -> float:
        """Evaluations a path, with its share of the check."""
        return 1.25 * EVALS_PER_STEP * self._steps

    def check_budget(self, noisy: bool) -> None:
        """Refuses a budget that would not do even for Gaussian observables."""
        runner, target = self._runner, PRECISION * self.tolerance.rtol
        # A mean may need next to no paths, but a Gaussian spread needs this many.
        needed = 1 / (2 * target**2) if noisy and self.tolerance.spreads else 0
        paths = runner.whole_batches(max(FIRST_PATHS, needed))
        evals = self._evals(paths, self._steps)
        if evals > self._left:
            least = round_up(max(evals / SHARE_OF_BUDGET, evals + runner.spent))
            shorter = abs(runner.problem.span) * runner.max_evals / least
            raise ValueError(
                f"The drift's spectral radius reaches {self.radius:.3g}, and the "
                f"reference needs {self._steps:,} steps on each of at least {paths:,} "
                f"paths, which `max_evals={runner.max_evals:.3g}` does not allow. "
                f"Calibrate on an interval shorter than {shorter:.2g}, or raise "
                f"`max_evals` to at least {least:.2g}."
            )

    def settle(self) -> None:
        """Halves the step and adds paths until it is precise, or can do no more."""
        target = PRECISION * self.tolerance.rtol
        if not self.paths:
            self._add(self._runner.whole_batches())
        while True:
            failed = self._all.failed + self._coarse.failed
            if (failed or self._disagreement > target) and self._can_halve(failed > 0):
                self._halvings += 1
                self._start(2 * self._steps)
                self._add(self._runner.whole_batches())
            elif failed:
                raise RuntimeError(
                    f"{failed:,} of the reference's "
                    f"{self.paths + self._coarse.paths:,} solves were not finite, even "
                    f"at dt = {self.dt:.3g}. Check that the vector fields and the "
                    "observables are defined wherever a step can land, as by clipping "
                    "the argument of a square root. If they are, raise `max_evals` or "
                    "lower `dt0`."
                )
            elif self.standard_error.max() > target and self.more_paths():
                self._add(self.more_paths())
            else:
                return

    def more_paths(self) -> int:
        """How many `grow` would add."""
        if self.paths >= self.tolerance.most_paths:
            return 0
        # The check comes in whole batches, so it may be up to one ahead of its share.
        left = self._left - self._runner.batch_size * self.cost / 5
        return self._runner.more_paths(self.paths, self.cost, left)

    def grow(self) -> None:
        self._add(self.more_paths())
        self.settle()

    @property
    def _left(self) -> float:
        runner = self._runner
        return min(SHARE_OF_BUDGET * runner.max_evals - self._spent, runner.left)

    def _evals(self, paths: int, steps: int) -> float:
        checked = self._runner.whole_batches(paths / 2)
        return EVALS_PER_STEP * steps * (paths + checked / 2)

    def _can_halve(self, must: bool) -> bool:
        # Halving starts afresh, and is no gain if it then cannot afford as many paths.
        paths = self._runner.whole_batches() if must else self.paths
        affordable = self._evals(paths, 2 * self._steps) <= self._left
        resolved = self._runner.problem.resolves(self.dt / 2)
        return affordable and resolved and self._halvings < _MOST_HALVINGS

    def _start(self, steps: int) -> None:
        self._steps = steps
        self._all, self._fine, self._coarse = Moments(), Moments(), Moments()

    def _add(self, paths: int) -> None:
        runner = self._runner
        for first in range(self.paths, self.paths + paths, runner.batch_size):
            if first // runner.batch_size % 2:
                self._run(first, 1, self._all)
            else:
                self._run(first, 1, self._all, self._fine)
                self._run(first, 2, self._coarse)
        tolerance, estimate = self.tolerance, self._all.estimate()
        self.estimate = tolerance.judged(estimate)
        self.scale = tolerance.scale(estimate.value)
        self.standard_error = share(self.estimate.standard_error, self.scale)
        change = tolerance.judged(self._fine.minus(self._coarse))
        difference = share(change.value, self.scale)
        noise = credible(share(change.standard_error, self.scale))
        chance = chance_deviation(difference)
        self.bias = np.maximum(np.abs(difference) - (chance - 1) * noise, 0)
        self.margin = 2 * self.standard_error + self.bias
        self._disagreement = np.nan_to_num(self.bias - noise, nan=np.inf).max()

    def _run(self, first: int, stride: int, *ensembles: Moments) -> None:
        runner = self._runner
        cell, dt = runner.time(self.dt), runner.time(stride * self.dt)
        program = ft.partial(_batch, runner.problem, self._solver, cell, dt)
        activity = f"reference at dt = {self.dt:.3g}, {first:,} paths"
        batch = runner.run(program, _STREAM, first, activity)
        for moments in ensembles:
            runner.record(batch, moments)
        evals = EVALS_PER_STEP * self._steps / stride * runner.batch_size
        runner.spent += evals
        self._spent += evals


def round_up(x: float) -> float:
    """To two significant digits."""
    unit = 10 ** (math.floor(math.log10(x)) - 1)
    return math.ceil(x / unit) * unit


@eqx.filter_jit
def _batch(
    problem: Problem, solver: Trapezoid, cell: Scalar, dt: Scalar, keys: PRNGKeyArray
) -> Batch:
    """Steps of `dt` on Brownian paths built for steps of `cell`."""
    stops = [ts.astype(dt.dtype) for ts in save_times(problem.saveat)]
    steps = GridSteps(problem.t0, dt, jnp.concatenate([*stops, problem.t1[None]]))

    def path(key: PRNGKeyArray) -> Batch:
        terms = split(problem.terms(key, cell))
        stepping = dict(dt0=None, stepsize_controller=steps)
        return solve_path(problem, terms, solver, **stepping)[0]

    return jax.vmap(path)(keys)
