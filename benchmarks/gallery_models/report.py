"""The gallery's results as Markdown."""

import math
from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

from work_precision.tables import duration, figure, markdown

from .estimates import Estimate, Estimates, relative_error
from .model import Model
from .references import FINE_STEP
from .runs import IMPLICIT, Run

PLAIN, BALANCED = "SKROCK", "BalancedSKROCK"
LABELS = {PLAIN: "SKROCK", BALANCED: "Balanced", IMPLICIT: "Implicit"}
_KINDS = ("mean", "spread")
_LARGE_ERROR = 0.1

_LEGEND = f"""\
Each error is the worst signed relative error among a model's means, or among its
standard deviations, in percent, ± one standard error. Failed paths are left out of it.
Times are for all the paths, without compiling. † marks a reference from a closed form
or a quadrature. The others are Euler-Maruyama's at hρ ≤ {FINE_STEP}, which overstates a
stiff variance by up to {FINE_STEP / (2 - FINE_STEP):.1%}."""


class Case(NamedTuple):
    model: Model
    reference: Estimates
    runs: dict[str, Run]

    def errors(self, solver: str, kind: str) -> dict[str, Estimate]:
        found = self.runs[solver].estimates
        if found is None:
            return dict.fromkeys(self.reference[kind], Estimate(math.nan, math.nan))
        return {
            name: relative_error(found[kind][name], true)
            for name, true in self.reference[kind].items()
        }

    def work_ratio(self) -> float | None:
        plain, balanced = (self.runs[s].drift_evals for s in (PLAIN, BALANCED))
        return balanced / plain if plain and balanced else None


def _size(error: Estimate) -> float:
    return math.inf if math.isnan(error.value) else abs(error.value)


def _percent(error: Estimate) -> str:
    if _size(error) > 100:
        return "fails"
    digits = int(_size(error) < 1)
    return f"{100 * error.value:+.{digits}f} ± {100 * error.standard_error:.{digits}f}"


def _cells(case: Case, compare_work: bool) -> Iterator[str]:
    model = case.model
    yield model.title + " †" * (model.law is not None)
    yield f"{model.dt * model.radius:,.0f}"
    for solver, run in case.runs.items():
        for kind in _KINDS:
            yield _percent(max(case.errors(solver, kind).values(), key=_size))
        yield f"{run.failed:,} of {run.paths:,}" if run.failed else "0"
        yield duration(run.seconds)
    if compare_work:
        ratio = case.work_ratio()
        yield "" if ratio is None else f"{ratio:.2f}"


def _large_errors(cases: list[Case]) -> str:
    lines = [
        f"- {case.model.title}, {kind} of {name}: {_percent(error)}"
        for case in cases
        for kind in _KINDS
        for name, error in case.errors(BALANCED, kind).items()
        if _size(error) > _LARGE_ERROR
    ]
    if not lines:
        return f"`{BALANCED}` errs by over {_LARGE_ERROR:.0%} in no observable."
    return "\n".join([f"`{BALANCED}` errs by over {_LARGE_ERROR:.0%} in:", "", *lines])


def summary(cases: list[Case]) -> str:
    solvers = list(cases[0].runs)
    compare_work = PLAIN in solvers and BALANCED in solvers
    header = ["Model", "hρ"]
    for solver in solvers:
        header += [f"{LABELS[solver]}: means", "spreads", "failed", "time"]
    header += ["Drift evaluations, Balanced over SKROCK"] * compare_work
    parts = [markdown(header, [_cells(case, compare_work) for case in cases]), _LEGEND]
    if compare_work and (ratios := [r for c in cases if (r := c.work_ratio())]):
        parts.append(
            f"On average over the models, `{BALANCED}` takes {fmean(ratios):.2f} times "
            f"the drift evaluations of `{PLAIN}`."
        )
    if BALANCED in solvers:
        parts.append(_large_errors(cases))
    return "\n\n".join(parts)


def every_observable(case: Case) -> str:
    header = ["Observable", "Reference", *(LABELS[solver] for solver in case.runs)]
    rows = [
        [
            f"{kind} of {name}",
            f"{figure(true.value, 4)} ± {figure(true.standard_error, 1)}",
            *(_percent(case.errors(solver, kind)[name]) for solver in case.runs),
        ]
        for kind in _KINDS
        for name, true in case.reference[kind].items()
    ]
    return f"### {case.model.title}\n\n{markdown(header, rows)}"
