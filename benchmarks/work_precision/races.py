"""The time that each contender takes to come within a problem's error."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from tools.tables import duration, figure, print_table
from tools.timing import build, log, race

from .contenders import CONTENDERS, REFERENCE, Contender, Run
from .problems import Problem

# Of an iterative linear solve. Each peer gets the one with which it is fastest.
_TOLERANCES = 0.1, 0.03, 0.01, 0.003
# Euler's steps all cost the same, so only this many are timed.
_EULER_PART = 256

_LEGEND = """
Times are interpolated between two numbers of steps. A contender whose longest step is
more accurate than is asked has its own error, and one that is never accurate enough has
its least. Euler's time is scaled up from a part of the interval."""


class Point(NamedTuple):
    steps: int
    tolerance: float
    # `None` for Euler's method at a stable step too short for the reference to judge.
    error: float | None


def _ends(problem: Problem, solve: Callable, steps: int, *tolerance) -> np.ndarray:
    """On the paths that all contenders share."""
    cells = problem.reference_steps if problem.exact is None else steps
    run = Run.of(problem, steps, cells, *tolerance)
    keys = [jr.split(jr.key(seed), problem.paths) for seed in range(problem.repeats)]
    return np.concatenate([solve(run, k) for k in keys], dtype=np.float64)


def _error(problem: Problem, reference: np.ndarray | None, ys: np.ndarray) -> float:
    if not np.isfinite(ys).all():
        return math.inf
    if reference is None:
        return abs(problem.statistic(ys) / problem.exact - 1)
    return float(np.linalg.norm(ys - reference) / np.linalg.norm(reference))


def _sweep(
    problem: Problem,
    reference: np.ndarray | None,
    solve: Callable,
    counts: Iterable[int],
    tolerance: float,
) -> list[Point]:
    """The first run that is accurate enough and the one before it, or else the best."""
    points = []
    for steps in counts:
        ys = _ends(problem, solve, steps, tolerance)
        points.append(Point(steps, tolerance, _error(problem, reference, ys)))
        if points[-1].error <= problem.tolerance:
            return [point for point in points[-2:] if point.error < 1]
    return [min(points, key=lambda point: point.error)]


def _sweeps(
    problem: Problem, reference: np.ndarray | None, name: str, solve: Callable
) -> list[list[Point]]:
    contender, counts = CONTENDERS[name], problem.sweep
    if name == "euler":
        first = problem.euler_steps
        if reference is None or 4 * first > problem.reference_steps:
            return [[Point(first, 0, problem.tolerance if reference is None else None)]]
        counts = first, 2 * first, 4 * first
    if contender.hand_written:
        # It is timed on its own draws, and now needs the shared path.
        solve = jax.jit(partial(contender.ensemble, problem))
    tolerances = _TOLERANCES if contender.tuned and problem.iterates else [0]
    return [_sweep(problem, reference, solve, counts, x) for x in tolerances]


def _timed(problem: Problem, contender: Contender, point: Point) -> Run:
    cells = None if contender.hand_written else point.steps
    return Run.of(problem, point.steps, cells, point.tolerance)


def _reached(problem: Problem, point: Point) -> bool:
    return point.error is None or point.error <= problem.tolerance


def _interpolated(problem: Problem, sweep: list[Point], seconds: list[float]) -> float:
    if len(sweep) == 1:
        return seconds[0]
    coarse, fine = (point.error for point in sweep)
    share = math.log(problem.tolerance / fine, coarse / fine)
    return seconds[1] * (seconds[0] / seconds[1]) ** share


def _percent(error: float | None) -> str:
    return "" if error is None else f"{figure(100 * error)}%" if error < 9 else "fails"


def _rows(problem: Problem) -> Iterator[list[object]]:
    reference, keys = None, jr.split(jr.key(0), problem.paths)
    if problem.exact is None:
        solve = jax.jit(partial(REFERENCE.ensemble, problem))
        reference = _ends(problem, solve, problem.reference_steps)

    sweeps, runs, shares = {}, {}, {}
    for name in (*problem.ours, "euler", *problem.peers):
        contender = CONTENDERS[name]
        run = _timed(problem, contender, Point(problem.steps, 0, None))
        program = build(partial(contender.ensemble, problem), run, keys)
        sweeps[name] = _sweeps(problem, reference, name, program.run)
        log(f"{problem.title}, {name}: {sweeps[name]}")
        for sweep in sweeps[name]:
            for point in sweep * _reached(problem, sweep[-1]):
                part = min(point.steps, _EULER_PART) if name == "euler" else point.steps
                run = _timed(problem, contender, point)._replace(steps=jnp.int32(part))
                runs[name, point] = partial(program.run, run, keys)
                shares[name, point] = part / point.steps
    times = race(runs, turns=3, budget=0.15)

    def seconds(name: str, sweep: list[Point]) -> float:
        if not _reached(problem, sweep[-1]):
            return math.inf
        each = [times[name, point] / shares[name, point] for point in sweep]
        return _interpolated(problem, sweep, each)

    first = problem.ours[0]
    base = seconds(first, sweeps[first][0])
    for name, tried in sweeps.items():
        best = min(tried, key=lambda sweep: (seconds(name, sweep), sweep[-1].error))
        time, last = seconds(name, best), best[-1]
        yield [
            problem.title,
            CONTENDERS[name].label + f", to {last.tolerance}" * bool(last.tolerance),
            " to ".join(f"{point.steps:,}" for point in best),
            _percent(problem.tolerance if len(best) > 1 else last.error),
            duration(time) if time < math.inf else "not reached",
            figure(time / base) if time < math.inf else "",
        ]


def races(problems: Iterable[Problem]) -> None:
    header = ["Problem", "Solver", "Steps", "Error", "Time", "Over the first"]
    print_table(header, (row for problem in problems for row in _rows(problem)))
    print(_LEGEND)
