"""The gallery's results as Markdown."""

import math
from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

from tools.tables import figure, markdown, signed_percent

from .estimates import Estimate, Estimates, relative_error
from .model import Model
from .references import FINE_STEP
from .runs import Run

UNTAPERED, TAPERED = "`BalancedSKROCK(taper=None)`", "`BalancedSKROCK()`"
CORE = "The same, `safeguards=()`"
_TOLERANCE = 0.1

_LEGEND = f"""\
Each error is the worst signed relative error among a model's means and standard
deviations, ± one standard error. Failed paths are counted beside it, and left out of
it. Work is drift evaluations plus JVPs a step, and time is for 500 paths.
† marks a reference from a closed form or a quadrature.
The others are Euler-Maruyama's at hρ ≤ {FINE_STEP}, which overstates a
stiff variance by up to {FINE_STEP / (2 - FINE_STEP):.1%}. A model is right if no path \
fails and every error is within
{_TOLERANCE:.0%}, allowing two standard errors."""


def _size(error: Estimate) -> float:
    return math.inf if math.isnan(error.value) else abs(error.value)


def _percent(error: Estimate) -> str:
    return "fails" if _size(error) > 100 else signed_percent(*error)


def _by_name(estimates: Estimates) -> dict[str, Estimate]:
    return {
        f"{kind} of {name}": estimate
        for kind, found in estimates.items()
        for name, estimate in found.items()
    }


class Case(NamedTuple):
    model: Model
    reference: Estimates
    # By the solver's label. `None` if it cannot take the model.
    runs: dict[str, Run | None]

    def errors(self, solver: str) -> dict[str, Estimate]:
        truth, run = _by_name(self.reference), self.runs[solver]
        found = run and run.estimates
        if found is None:
            return dict.fromkeys(truth, Estimate(math.nan, math.nan))
        return {k: relative_error(x, truth[k]) for k, x in _by_name(found).items()}

    def misses(self, solver: str) -> dict[str, Estimate]:
        within = lambda error: _size(error) - 2 * error.standard_error <= _TOLERANCE
        return {k: e for k, e in self.errors(solver).items() if not within(e)}

    def is_right(self, solver: str) -> bool:
        return not (self.misses(solver) or self.runs[solver].failed)


def _cells(case: Case, solvers: list[str], counted: list[str]) -> Iterator[str]:
    yield case.model.title + " †" * (case.model.law is not None)
    yield f"{case.model.dt * case.model.radius:,.0f}"
    for solver in solvers:
        run, worst = case.runs[solver], max(case.errors(solver).values(), key=_size)
        if run is None:
            yield ""
            continue
        failed = f" ({run.failed:,} of {run.paths:,} failed)" if run.failed else ""
        yield _percent(worst) + failed
    if counted:
        yield ", ".join(f"{case.runs[solver].work:.0f}" for solver in counted)
        yield ", ".join(figure(1e3 * case.runs[solver].seconds) for solver in counted)


def table(cases: list[Case], counted: list[str], work_title: str) -> str:
    """A row to a model. The last columns have the cost of the `counted` solvers."""
    solvers = list(cases[0].runs)
    header = ["Model", "hρ", *solvers, *[work_title, "Time, ms"] * bool(counted)]
    rows = [list(_cells(case, solvers, counted)) for case in cases]
    right = [sum(case.is_right(solver) for case in cases) for solver in solvers]
    rows.append([f"Right, of {len(cases)}", "", *right, *["", ""] * bool(counted)])
    return f"{markdown(header, rows)}\n\n{_LEGEND}"


def summary(cases: list[Case]) -> str:
    names = {UNTAPERED: "untapered", TAPERED: "tapered", CORE: "the core"}
    counted = [solver for solver in cases[0].runs if solver in names]
    parts = [table(cases, counted, f"Work: {', '.join(map(names.get, counted))}")]
    if {TAPERED, UNTAPERED} <= set(counted):
        ratio = fmean(c.runs[TAPERED].work / c.runs[UNTAPERED].work for c in cases)
        parts.append(f"On average the taper takes {ratio:.2f} times the work.")
    misses = [
        f"- {case.model.title}, {name}: {_percent(error)}"
        for case in cases
        if TAPERED in case.runs
        for name, error in case.misses(TAPERED).items()
    ]
    if misses:
        parts += [f"{TAPERED} misses these:", "\n".join(misses)]
    return "\n\n".join(parts)


def every_observable(case: Case) -> str:
    rows = [
        [
            name,
            f"{figure(true.value, 4)} ± {figure(true.standard_error, 1)}",
            *(_percent(case.errors(solver)[name]) for solver in case.runs),
        ]
        for name, true in _by_name(case.reference).items()
    ]
    header = ["Observable", "Reference", *case.runs]
    return f"### {case.model.title}\n\n{markdown(header, rows)}"
