"""Runs the contenders on a problem, for their errors and their times."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray
from tools.timing import Program, build, fastest, log, race

from .contenders import CONTENDERS, EVERYWHERE, REFERENCE, TIMED, Contender, Result, Run
from .problems import Problem

# The sweep takes longer, and so gets fewer turns.
_TURNS, _SWEEP_TURNS = 9, 3


class Point(NamedTuple):
    steps: int
    seconds: float
    # `None` if not measured, and not finite if a path failed or blew up.
    error: float | None
    # Whether `seconds` is scaled up from a part of the interval.
    scaled: bool = False


class Row(NamedTuple):
    label: str
    # At the equal step, or for an explicit Euler method at its stable step.
    main: Point
    # From the longest step down.
    points: list[Point]
    stages: int
    compile_seconds: float


class Case(NamedTuple):
    problem: Problem
    paths: int
    # How far the reference moves when its step is doubled.
    reference_error: float | None
    rows: dict[str, Row]

    @property
    def title(self) -> str:
        if self.problem.paths == (1,):
            return self.problem.title
        return f"{self.problem.title}, {self.paths:,} path{'s' * (self.paths > 1)}"


def _run(problem: Problem, steps: int, cells: int | None) -> Run:
    cell = None if cells is None else jnp.float32(problem.t1 / cells)
    y0 = jnp.asarray(problem.y0, jnp.float32)
    return Run(y0, jnp.float32(problem.t1 / steps), jnp.int32(steps), cell)


def _keys(paths: int, seed: int = 0) -> PRNGKeyArray:
    return jr.split(jr.key(seed), paths)


def _ensemble(
    contender: Contender, problem: Problem, run: Run, keys: PRNGKeyArray
) -> Result:
    solve = partial(contender.solve, problem, run)
    if len(keys) == 1:
        y1, stages = solve(keys[0])
        return y1[None], stages
    y1, stages = jax.vmap(solve)(keys)
    return y1, stages.max()


def _final_states(problem: Problem, solve: Callable, steps: int) -> np.ndarray:
    """The states after `steps` steps, on the paths that all contenders share."""
    run = _run(
        problem, steps, problem.reference_steps if problem.exact is None else steps
    )
    keys = [_keys(problem.paths[0], seed) for seed in range(problem.repeats)]
    return np.concatenate([solve(run, k)[0] for k in keys], dtype=np.float64)


def _error(problem: Problem, reference: np.ndarray | None, ys: np.ndarray) -> float:
    if not np.isfinite(ys).all():
        return math.inf
    if reference is None:
        return abs(problem.statistic(ys) / problem.exact - 1)
    return float(np.linalg.norm(ys - reference) / np.linalg.norm(reference))


def _main_steps(contender: Contender, problem: Problem) -> int:
    return problem.euler_steps if contender.steps == "stable" else problem.steps


def _step_counts(contender: Contender, problem: Problem) -> list[int]:
    main = _main_steps(contender, problem)
    if contender.steps == "stable":
        return [main, *(n for n in problem.sweep if n > main)]
    return list(problem.sweep) if contender.steps == "sweep" else [main]


def _errors(
    contender: Contender,
    problem: Problem,
    program: Program,
    reference: np.ndarray | None,
) -> dict[int, float]:
    if not contender.has_error:
        return {}
    if contender.steps == "stable" and problem.euler_error is not None:
        return {problem.euler_steps: problem.euler_error}
    solve = program.run
    if contender.hand_written:
        # It is timed on its own draws, and now needs the shared path.
        solve = jax.jit(partial(_ensemble, contender, problem))
    return {
        steps: _error(problem, reference, _final_states(problem, solve, steps))
        for steps in _step_counts(contender, problem)
        # The reference cannot judge a run that is finer than itself.
        if reference is None or steps < problem.reference_steps
    }


def _affordable(solve: Callable[[int], object], steps: int, budget: float) -> int:
    """How many steps to time, for a method whose steps all cost the same."""
    part = min(steps, 16)
    while part < steps and fastest(partial(solve, part), 0) < budget / 5:
        part = min(steps, 3 * part)
    return part


def _timed_run(contender: Contender, problem: Problem, steps: int) -> Run:
    return _run(problem, steps, None if contender.hand_written else steps)


def _rows(
    programs: dict[str, Program],
    errors: dict[str, dict[int, float]],
    problem: Problem,
    keys: PRNGKeyArray,
    budget: float,
) -> dict[str, Row]:
    """Races the programs at their main steps, and then at the rest of the sweep."""
    mains, sweep, parts = {}, {}, {}
    for name, program in programs.items():
        contender = CONTENDERS[name]
        for steps in _step_counts(contender, problem):
            run, part = _timed_run(contender, problem, steps), steps
            if contender.steps == "stable":
                first = partial(_first_steps, program, run, keys)
                part = _affordable(first, steps, budget)
            runs = mains if steps == _main_steps(contender, problem) else sweep
            run, parts[name, steps] = run._replace(steps=jnp.int32(part)), part
            runs[name, steps] = partial(program.run, run, keys)
    seconds = race(mains, _TURNS, budget) | race(sweep, _SWEEP_TURNS, budget)

    def point(name: str, steps: int) -> Point:
        share, error = parts[name, steps] / steps, errors.get(name, {}).get(steps)
        return Point(steps, seconds[name, steps] / share, error, share < 1)

    rows = {}
    for (name, steps), run in mains.items():
        contender, (ys, stages) = CONTENDERS[name], run()
        main = point(name, steps)
        rows[name] = Row(
            label=contender.label,
            # A solve that stops early is quick, so its failure must always show.
            main=main if np.isfinite(ys).all() else main._replace(error=math.inf),
            points=[point(name, n) for n in _step_counts(contender, problem)],
            stages=int(stages),
            compile_seconds=programs[name].compile_seconds,
        )
    return rows


def _first_steps(program: Program, run: Run, keys: PRNGKeyArray, n: int) -> Result:
    return program.run(run._replace(steps=jnp.int32(n)), keys)


def run_problem(
    name: str, problem: Problem, budget: float, timing_only: bool
) -> list[Case]:
    """One case for each ensemble size. `budget` is the seconds of a run's one turn."""
    reference = reference_error = None
    if problem.exact is None and not timing_only:
        log(f"{name}: reference")
        solve = jax.jit(partial(_ensemble, REFERENCE, problem))
        reference = _final_states(problem, solve, problem.reference_steps)
        coarser = _final_states(problem, solve, problem.reference_steps // 2)
        reference_error = _error(problem, reference, coarser)

    cases, errors = [], {}
    for paths in problem.paths:
        programs, keys = {}, _keys(paths)
        entered = EVERYWHERE.union(() if cases else problem.extras)
        for key, contender in CONTENDERS.items():
            if key not in entered or (timing_only and key not in TIMED):
                continue
            log(f"{name}, {paths} paths: {key}")
            run = _timed_run(contender, problem, problem.steps)
            programs[key] = build(partial(_ensemble, contender, problem), run, keys)
            if key not in errors and not timing_only:
                errors[key] = _errors(contender, problem, programs[key], reference)
        log(f"{name}, {paths} paths: timing")
        rows = _rows(programs, errors, problem, keys, budget)
        cases.append(Case(problem, paths, reference_error, rows))
    return cases
