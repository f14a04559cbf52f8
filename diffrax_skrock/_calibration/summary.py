"""Turns a finished search into a `Calibration`."""

import numpy as np

from .comparison import Comparison
from .forecast import needed_budget
from .moments import KINDS
from .report import Calibration, Trial, WorstError
from .search import Search


def summarize(search: Search, comparisons: list[Comparison]) -> Calibration:
    trials = tuple(_trial(search, comparison) for comparison in comparisons)
    best = next((trial for trial in trials if trial.verdict == "right"), None)
    return Calibration(
        solver=None if best is None else best.solver,
        dt=None if best is None else best.dt,
        advice=_why_none(search, trials) if best is None else _use(search, best),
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
        return WorstError(
            observable=search.runner.entry_name(entry),
            error=float(comparison.error[kind, entry]),
            standard_error=float(comparison.standard_error[kind, entry]),
        )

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


def _use(search: Search, best: Trial) -> str:
    judged = "mean and spread" if search.tolerance.spreads else "mean"
    # The step has all its digits, since a rounded one can add a step to the solve.
    advice = (
        f"Use {best.label} with dt = {best.dt!r}, the cheapest choice found to have "
        f"every {judged} within {100 * search.tolerance.rtol:g}%"
    )
    if search.out_of_budget:
        return f"{advice}; a larger `max_evals` might find a cheaper one."
    return f"{advice}."


def _why_none(search: Search, trials: tuple[Trial, ...]) -> str:
    reference, start = search.reference, "No choice was found right"
    evals = needed_budget(search)
    more_budget = f"raise `rtol` or raise `max_evals` to about {evals:.2g}"
    if search.reference_too_rough:
        margin = 2 * reference.standard_error + reference.bias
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
