"""`calibrate`, and the advice that it gives."""

import math
from collections.abc import Sequence

import diffrax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._base import Args, ScalarLike, checks, tree
from .candidate import Candidate, Comparison
from .moments import KINDS, Tolerance
from .problem import MakeTerms, Observe, checked_problem
from .reference import PRECISION, SHARE_OF_BUDGET, Reference, round_up
from .report import Calibration, Trial, WorstError
from .runner import FIRST_PATHS, Runner, progress_bar
from .search import Search, checked_solvers

_AT_THE_END = diffrax.SaveAt(t1=True)


def calibrate(
    terms: MakeTerms,
    t0: ScalarLike,
    t1: ScalarLike,
    dt0: ScalarLike,
    y0: PyTree[ArrayLike],
    observe: Observe,
    *,
    key: PRNGKeyArray,
    args: Args = None,
    rtol: float = 0.1,
    atol: float = 0.0,
    spreads: bool = True,
    saveat: diffrax.SaveAt = _AT_THE_END,
    solvers: Sequence[diffrax.AbstractSolver] | None = None,
    max_evals: float = 2e9,
    batch_size: int = 256,
    progress: bool = True,
) -> Calibration:
    """Finds the cheapest solver and step that get a model's observables right.

    It runs ensembles at `dt0`, `dt0 / 2` and so on, and compares the mean and the
    spread (the standard deviation) of each observable with those of a reference that
    resolves the stiffest mode. It then tries its choice without safeguards. Call it
    once for a model, before the long runs, and outside `jit`. Calls with the same
    `terms` and `observe` share their compilations. It returns a
    [`Calibration`][diffrax_skrock.Calibration].

    **Arguments:**

    - `terms`: a function `(key, dt)` that builds the terms of one path, to be solved
        with steps of `dt`. Both arguments are traced.
    - `t0`, `t1`, `y0`, `args`: as for `diffrax.diffeqsolve`.
    - `dt0`: the longest step to try.
    - `observe`: a function from one path's `diffrax.Solution` to a dict of named real
        arrays. Each entry of each array is judged.
    - `key`: a JAX random key. One key gives one report, but for its measured speed.
    - `rtol`: the relative error allowed in each mean and spread. A mean that is smaller
        than its spread is judged against the spread, and a spread of zero against the
        mean.
    - `atol`: an absolute error that is always allowed. An observable needs it if both
        its mean and its spread decay to zero.
    - `spreads`: with `False`, only the means are judged. That is enough for an
        expectation, and may allow a far longer step.
    - `saveat`: as for `diffrax.diffeqsolve`, without `steps` or `dense`.
    - `solvers`: a list of this package's solvers. By default `SKROCK()`, and
        `BalancedSKROCK` with a `taper` of `None`, the default and 1.25.
    - `max_evals`: the budget, in evaluations of the drift over all paths. To spend the
        default takes minutes for a model of a few variables. If it ends before any
        choice is found right, the advice estimates the budget that would do.
    - `batch_size`: the number of paths that are in memory at once.
    - `progress`: whether a long call shows a progress bar, in a terminal or a notebook.

    **Raises:**

    A `ValueError`, before the reference is run, if `max_evals` is too small for it. A
    `RuntimeError` if the reference, or every path of every solver, fails at each step.
    """
    options = rtol, atol, saveat, solvers, max_evals
    if checks.is_traced(t0, t1, dt0, y0, key, args, options):
        raise ValueError(
            "`calibrate` decides what to run from what it has seen, so it cannot be "
            "traced. Call it outside `jit`, `vmap` and `grad`."
        )
    spreads = checks.flag("spreads", spreads)
    problem = checked_problem(terms, t0, t1, dt0, y0, observe, args, saveat)
    rtol = float(checks.number("rtol", rtol, lambda x: 0 < x < 1, "between 0 and 1"))
    atol = float(checks.at_least("atol", atol, 0))
    tolerance = Tolerance(rtol, atol, tree.epsilon(problem.y0), spreads)
    listed, key = checked_solvers(solvers), checks.key(key)
    batch_size = checks.integer("batch_size", batch_size, 1)
    max_evals = float(checks.positive("max_evals", max_evals))
    with progress_bar(checks.flag("progress", progress)) as bar:
        runner = Runner(problem, key, batch_size, max_evals, tolerance, bar)
        search = Search(runner, listed, float(dt0))
        return _summarize(search, search.run())


def _summarize(search: Search, comparisons: list[Comparison]) -> Calibration:
    trials = tuple(_trial(search, comparison) for comparison in comparisons)
    best = next((c.candidate for c in comparisons if c.verdict == "right"), None)
    if best is None:
        advice, core = _why_none(search, trials), None
    else:
        advice, core = _use(search, best), search.unguarded(best)
        if core is not None and core is not best:
            advice += (
                f" Without safeguards it is right too, and ran "
                f"{core.speed_over(best):.1f} times as fast: {core.label}."
            )
    return Calibration(
        solver=None if best is None else best.solver,
        dt=None if best is None else best.dt,
        unguarded=None if core is None else core.solver,
        advice=advice,
        trials=trials,
        rtol=search.tolerance.rtol,
        spectral_radius=search.reference.radius,
        reference_dt=search.reference.dt,
        reference_paths=search.reference.paths,
        num_evals=round(search.runner.spent),
    )


def _trial(search: Search, comparison: Comparison) -> Trial:
    candidate, verdict = comparison.candidate, comparison.verdict

    def worst(kind: int) -> WorstError:
        # The entry that is most surely wrong, or else the furthest from being right.
        least, bound = comparison.least[kind], comparison.bound[kind]
        entry = int(np.argmax(least if least.max() > search.tolerance.rtol else bound))
        error, noise = comparison.error[kind], comparison.standard_error[kind]
        name = search.runner.entry_name(entry)
        return WorstError(name, float(error[entry]), float(noise[entry]))

    return Trial(
        solver=candidate.solver,
        label=candidate.label,
        dt=candidate.dt,
        mean=worst(0),
        spread=worst(1) if search.tolerance.spreads else None,
        paths=candidate.moments.paths,
        failed=candidate.moments.failed,
        cause=candidate.cause,
        cost=candidate.cost,
        verdict=verdict,
    )


def _use(search: Search, best: Candidate) -> str:
    judged = "mean and spread" if search.tolerance.spreads else "mean"
    # The step has all its digits, since a rounded one can add a step to the solve.
    advice = (
        f"Use {best.label} with dt = {best.dt!r}, the cheapest choice found to have "
        f"every {judged} within {100 * search.tolerance.rtol:g}%"
    )
    hint = "; a larger `max_evals` might find a cheaper one"
    return f"{advice}{hint if search.out_of_budget else ''}."


def _why_none(search: Search, trials: tuple[Trial, ...]) -> str:
    reference, start = search.reference, "No choice was found right"
    evals = _needed_budget(search)
    more_budget = f"raise `rtol` or raise `max_evals` to about {evals:.2g}"
    if search.reference_too_rough:
        margin = reference.margin
        kind, entry = worst = np.unravel_index(np.argmax(margin), margin.shape)
        name = f"{KINDS[kind]} of {search.runner.entry_name(int(entry))}"
        if reference.bias[worst] > 2 * reference.standard_error[worst]:
            return (
                f"{start}, because the reference's {name} still changes with its step: "
                f"set `atol` if it is near zero, or else lower `dt0`, {more_budget}."
            )
        capped = reference.paths >= search.tolerance.most_paths
        return (
            f"{start}, because {reference.paths:,} paths of the reference leave the "
            f"{name} uncertain by {margin[worst]:.0%}: observe something with lighter "
            f"tails, or {'raise `rtol`' if capped else more_budget}."
        )
    if search.out_of_budget:
        return f"{start} within the budget: {more_budget}."
    finest = min((trial.dt for trial in trials), key=abs)
    if not search.runner.problem.resolves(finest / 2):
        return (
            f"{start}, down to dt = {finest:.3g}, which is near the round-off in the "
            "times: use float64 or times nearer to 0, or raise `rtol`."
        )
    return (
        f"{start}, down to dt = {finest:.3g}: raise `rtol`, set `atol` for an "
        "observable near zero, or try other `solvers`."
    )


def _needed_budget(search: Search) -> float:
    """For an error of `rtol`/2, which leaves the other half for two standard errors."""
    runner, reference, tolerance = search.runner, search.reference, search.tolerance
    # The candidate and the reference each bring half of the variance.
    target = tolerance.rtol / (4 * math.sqrt(2))
    paths = reference.paths * (reference.standard_error.max() / target) ** 2
    paths = runner.whole_batches(max(np.fmin(paths, tolerance.most_paths), FIRST_PATHS))
    costs = [_needed_cost(row[-1], reference) for row in search.tried]
    # The search takes every solver as far as the cheapest right one. The first paths at
    # all the steps on the way cost twice as much as those at the last.
    on_the_way = 2 * runner.whole_batches()
    candidates = len(costs) * min(costs) * (paths + on_the_way)
    # The reference's own step may have to shrink too.
    finer = max(np.fmin(reference.bias.max(), 1) / (PRECISION * tolerance.rtol), 1)
    resolved = paths * finer * reference.cost / SHARE_OF_BUDGET
    return round_up(runner.max_evals + candidates + resolved)


def _needed_cost(candidate: Candidate, reference: Reference) -> float:
    """Evaluations a path at which this solver should be right."""
    comparison, rtol = Comparison(candidate, reference), reference.tolerance.rtol
    # A failure or an error above 100% is an instability, which obeys no order.
    error = min(comparison.worst_error, 1)
    # At weak order 1 the error falls at least as fast as the cost grows.
    cost = candidate.cost * max(error / (rtol / 2), 1)
    # But a stiff mode's variance may not converge until the step resolves that mode.
    return max(cost, reference.cost) if comparison.verdict == "wrong" else cost
