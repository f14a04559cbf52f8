"""Tries the choices from cheap to dear, until no cheaper one than the best is left."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import diffrax
import equinox as eqx

from .._control.stage_controller import StageController
from .._control.state import FAILURES
from .._solvers.balanced import BalancedSKROCK
from .._solvers.base import is_stabilized
from .._solvers.skrock import SKROCK
from .candidate import TURNS, Candidate, Comparison, Solver
from .reference import Reference, round_up
from .report import label
from .runner import Runner
from .trapezoid import Trapezoid

Solvers = Sequence[Solver]

# Below this share of the reference's step, a step is halved only while its error falls.
_FINEST = 1 / 32
# Two halvings should quarter an error. If they leave this share of it, it has stalled.
_STALLED = 0.9
# After so many undecided steps in a row, the error may be the reference's own.
_MOST_UNDECIDED = 3
# If every path still fails after so many halvings, the model is taken to be at fault.
_MOST_PILOT_HALVINGS = 10
# The causes of failure that a short enough step always removes.
_CURABLE = FAILURES[FAILURES.too_stiff], FAILURES[FAILURES.oscillatory]

# Something that could be run next, and the least that the choice it serves can cost.
_Task = tuple[float, Callable[[], None]]


class Search:
    reference: Reference

    def __init__(self, runner: Runner, solvers: Solvers, dt0: float):
        self.runner, self.tolerance = runner, runner.tolerance
        self._solvers, self._dt0 = solvers, dt0
        # For each solver, its candidates at dt0, dt0/2 and so on.
        self.tried: list[list[Candidate]] = [[] for _ in solvers]
        # Whether something that mattered was left out for want of budget.
        self.out_of_budget = False

    def run(self) -> list[Comparison]:
        """Every choice that was tried, from cheap to dear."""
        self._pilot()
        self.reference.settle()
        while True:
            # As the reference grows, any verdict may change.
            rows = [[Comparison(c, self.reference) for c in row] for row in self.tried]
            everything = [comparison for row in rows for comparison in row]
            right = [c.candidate.cost for c in everything if c.verdict == "right"]
            best = min(right, default=math.inf)
            self.out_of_budget = False
            tasks = [x for i, row in enumerate(rows) for x in self._tasks(i, row, best)]
            if not tasks or self.reference_too_rough:
                return sorted(everything, key=lambda c: c.candidate.cost)
            min(tasks, key=lambda task: task[0])[1]()

    def unguarded(self, chosen: Candidate) -> Candidate | None:
        """The `chosen` solver without safeguards, if that is right too."""
        given, runner = chosen.solver.stages, self.runner
        if not isinstance(given, StageController):
            return None
        if not given.safeguards:
            return chosen
        kept = "spectral_radius max_stages domain max_pieces statistics shared".split()
        bare = StageController(safeguards=(), **{k: getattr(given, k) for k in kept})
        solver = eqx.tree_at(lambda solver: solver.stages, chosen.solver, bare)
        # Part of the budget is set aside for timing the two.
        timing = 2 * TURNS * runner.batch_size * chosen.cost
        if 2 * self._first_evals(chosen) + timing > runner.left:
            return None
        core = Candidate(runner, solver, label(solver, "report.unguarded"), chosen.dt)
        # It has the same paths as the chosen one, so a few times as many will decide.
        while (verdict := Comparison(core, self.reference).verdict) == "undecided":
            paths = core.moments.paths
            more = runner.more_paths(paths, core.cost, runner.left - timing)
            if not more or paths >= 3 * chosen.moments.paths:
                break
            core.add(more)
        return core if verdict == "right" else None

    @property
    def reference_too_rough(self) -> bool:
        """Whether its uncertainty alone keeps every choice from being found right."""
        stuck = not self.reference.more_paths() or self.reference.bias.max() > 1
        return stuck and not (self.reference.margin < self.tolerance.rtol).all()

    def _pilot(self) -> None:
        """Learns ρ and each solver's cost, and refuses a budget that is too small."""
        runner, radius = self.runner, 0.0
        self._plan_reference(radius, noisy=False)
        # A solver with fixed stages does not follow ρ.
        follows = lambda solver: isinstance(solver.stages, StageController)
        pilots = tuple(filter(follows, self._solvers)) or (SKROCK(),)
        for halvings in itertools.count():
            dt, solved, last = self._dt0 / 2**halvings, False, None
            for solver in pilots:
                last = self._candidate(solver, dt)
                if last.moments.failed < last.moments.paths:
                    radius, solved = max(radius, last.peak_radius), True
                    self._plan_reference(radius, last.estimate.value[1].max() > 0)
            if solved:
                break
            assert last is not None
            failure = f"Every path failed, at each step down to {dt:.3g}. {last.cause}"
            hopeless = halvings >= _MOST_PILOT_HALVINGS and last.cause not in _CURABLE
            if hopeless or not runner.problem.resolves(dt / 2):
                raise RuntimeError(failure)
            evals = 2 * len(pilots) * self._first_evals(last)
            if evals > runner.left:
                raise RuntimeError(
                    f"{failure} To try a shorter step, raise `max_evals` to at least "
                    f"{round_up(runner.spent + evals):.2g}."
                )
        for solver, row in zip(self._solvers, self.tried):
            if not row:
                self._candidate(solver, self._dt0)

    def _plan_reference(self, radius: float, noisy: bool) -> None:
        solver = Trapezoid(_is_stratonovich(self._solvers[0]))
        self.reference = Reference(self.runner, solver, self._dt0, radius)
        self.reference.check_budget(noisy)

    def _candidate(self, solver: Solver, dt: float) -> Candidate:
        places = [i for i, listed in enumerate(self._solvers) if listed is solver]
        name = label(solver, f"solvers[{min(places, default=0)}]")
        candidate = Candidate(self.runner, solver, name, dt)
        for i in places:
            self.tried[i].append(candidate)
        return candidate

    def _first_evals(self, candidate: Candidate) -> float:
        return candidate.cost * self.runner.whole_batches()

    def _tasks(self, index: int, row: list[Comparison], best: float) -> Iterator[_Task]:
        for comparison in row:
            if comparison.candidate.cost < best and (add := self._adding(comparison)):
                yield comparison.candidate.cost, add
        last = row[-1].candidate
        # Half the step costs more, and at most twice as much.
        if last.cost >= best or not self.runner.problem.resolves(last.dt / 2):
            return
        if last.dt / self.reference.dt < 2 * _FINEST and not _converging(row):
            return
        if 2 * self._first_evals(last) > self.runner.left:
            self.out_of_budget = True
            return
        verdicts = [comparison.verdict for comparison in row[-_MOST_UNDECIDED:]]

        def halve() -> None:
            self._candidate(self._solvers[index], last.dt / 2)
            if verdicts == _MOST_UNDECIDED * ["undecided"]:
                self.reference.grow()

        yield last.cost, halve

    def _adding(self, comparison: Comparison) -> Callable[[], None] | None:
        """Adds paths to whichever side buys more certainty for an evaluation."""
        statistic = comparison.worth_more_paths()
        if statistic is None:
            return None
        candidate, reference = comparison.candidate, self.reference
        paths = candidate.moments.paths
        own = comparison.own_noise[statistic] ** 2
        other = comparison.reference_noise[statistic] ** 2
        more = self.runner.more_paths(paths, candidate.cost, self.runner.left)
        options = []
        # Paths on a side that holds a tenth of the variance would change nothing.
        if more and paths < self.tolerance.most_paths and own > other / 9:
            add = functools.partial(candidate.add, more)
            options.append((own / (paths * candidate.cost), add))
        if reference.more_paths() and other > own / 9:
            options.append((other / (reference.paths * reference.cost), reference.grow))
        if not options:
            self.out_of_budget = True
            return None
        return max(options, key=lambda option: option[0])[1]


def _converging(row: list[Comparison]) -> bool:
    """Whether a still shorter step promises a smaller error."""
    earlier, last = row[-3:][0], row[-1]
    if last.candidate.moments.failed:
        return last.candidate.cause in _CURABLE
    return last.worst_error < _STALLED * earlier.worst_error


def checked_solvers(solvers: Any) -> Solvers:
    if solvers is None:
        balanced = (BalancedSKROCK(taper=taper) for taper in (None, 2.0, 1.25))
        return SKROCK(), *balanced
    listed = isinstance(solvers, Sequence) and len(solvers) > 0
    if not (listed and all(map(is_stabilized, solvers))):
        raise ValueError(
            "`solvers` must be a list of this package's solvers, which count their own "
            f"cost, such as `[SKROCK(), BalancedSKROCK()]`, got {solvers!r}."
        )
    if len({_is_stratonovich(solver) for solver in solvers}) > 1:
        raise ValueError(
            "`solvers` mixes Itô and Stratonovich solvers, which solve different "
            "equations. Calibrate each kind on its own."
        )
    return tuple(solvers)


def _is_stratonovich(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractStratonovichSolver)
