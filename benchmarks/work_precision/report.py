"""The results as Markdown, ready for `docs/performance.md`."""

import math
from collections.abc import Iterator

from tools.tables import duration, figure, markdown

from .measurements import Case, Point, Row
from .problems import SAFEGUARDS

_OURS = ("skrock", "core", "balanced", "untapered")
_PEERS = ("euler", "implicit", "fft")
# A solver that errs by more has no speed worth comparing.
_USEFUL_ERROR = 0.25

_SCALED = "† marks a time that was scaled up from a part of the interval."
_OVERHEADS = """\
Each ratio is of times at the same step. The scan is hand-written, is told the least
stable s and checks nothing. The floor is the same step inside `diffeqsolve`."""
_SPEED_UPS = f"""\
Each speed-up is the peer's time over ours, to come within the stated error. Times are
interpolated between the steps of a sweep. Where a solver's longest step is more
accurate than that, its own error is in brackets. ≥ marks an explicit peer at its
longest stable step, which is too short for the reference to judge.
{_SCALED}"""


def _percent(error: float | None) -> str:
    if error is None:
        return ""
    return f"{figure(100 * error)}%" if error < 100 else "fails"


def _time(point: Point) -> str:
    return duration(point.seconds) + " †" * point.scaled


def _reach(row: Row, tolerance: float) -> Point | None:
    """The cheapest run within `tolerance`, interpolated between steps of the sweep.

    A step counts only if every shorter one is accurate enough too. If no error is
    known, the longest step bounds the time from below.
    """
    if row.main.error is None:
        return row.main
    fine = None
    for point in reversed([p for p in row.points if p.error is not None]):
        if point.error <= tolerance:
            fine = point
        elif fine is None or point.error > 1:
            break
        else:
            share = math.log(tolerance / fine.error, point.error / fine.error)
            seconds = fine.seconds * (point.seconds / fine.seconds) ** share
            return fine._replace(seconds=seconds, error=tolerance)
    return fine


def _qualified(text: str, point: Point, tolerance: float) -> str:
    text += " †" * point.scaled
    if point.error is None:
        return f"≥ {text}"
    return text if point.error == tolerance else f"{text} ({_percent(point.error)})"


def _speed_ups(case: Case, ours: Row) -> Iterator[list[str]]:
    """At the problem's tolerance, and at a larger error of the equal step."""
    tolerance, own = case.problem.tolerance, ours.main.error
    for error in [tolerance, own] if tolerance < own < _USEFUL_ERROR else [tolerance]:
        if (mine := _reach(ours, error)) is None:
            continue
        cells = [_percent(error), _qualified(duration(mine.seconds), mine, error)]
        for peer in map(case.rows.get, _PEERS):
            if theirs := peer and _reach(peer, error):
                ratio = figure(theirs.seconds / mine.seconds)
                cells.append(_qualified(ratio, theirs, error))
            else:
                cells.append("not reached" if peer else "")
        yield [case.title, ours.label, *cells]


def speed_up_table(cases: list[Case]) -> str:
    header = ["Problem", "Solver", "Error", "Time", "Speed-up on `diffrax.Euler()`"]
    header += ["On implicit Euler", "On semi-implicit Euler by FFT"]
    ours = [(case, case.rows[k]) for case in cases for k in _OURS if k in case.rows]
    rows = [row for pair in ours for row in _speed_ups(*pair)]
    return f"{markdown(header, rows)}\n\n{_SPEED_UPS}"


def _over(case: Case, key: str, *baselines: str) -> str:
    """A row's time over that of the fastest of `baselines`."""
    ours, *theirs = (case.rows[k].main for k in (key, *baselines))
    if ours.error == math.inf:
        return "fails"
    return figure(ours.seconds / min(point.seconds for point in theirs), 3)


def _overheads(case: Case) -> list[object]:
    ours, solvers = case.rows["skrock"], ("core", "skrock", "integer", "bound")
    euler = case.rows["euler"].compile_seconds
    return [
        case.title,
        ours.stages,
        _time(ours.main),
        ", ".join(_over(case, key, "floor") for key in solvers),
        ", ".join(_over(case, key, "scan", "lagged") for key in solvers),
        ", ".join(
            figure(case.rows[key].compile_seconds / euler) for key in solvers[:2]
        ),
    ]


def overhead_table(cases: list[Case]) -> str:
    header = [
        "`SKROCK()`",
        "s",
        "Time",
        "Over the floor: core, default, given s, given ρ",
    ]
    header += ["Over the scan: the same", "Compile over `Euler`: core, default"]
    tapered = [
        f"{case.title}: `BalancedSKROCK()` over a hand-written scan of the same pieces "
        f"is {_over(case, 'balanced', 'tapered_scan')}. With `shared=True`, `SKROCK` "
        f"over the floor is {_over(case, 'shared', 'floor')}, and on the core "
        f"{_over(case, 'shared_core', 'floor')}."
        for case in cases
        if "tapered_scan" in case.rows
    ]
    alone = [
        f"{case.title}: each safeguard alone, over the core: "
        + ", ".join(f"{name} {_over(case, name, 'core')}" for name in SAFEGUARDS)
        for case in cases
        if SAFEGUARDS[0] in case.rows
    ]
    table = markdown(header, map(_overheads, cases))
    return "\n\n".join([table, _OVERHEADS, *tapered, *alone])


def _time_within(case: Case, key: str) -> str:
    row, tolerance = case.rows[key], case.problem.tolerance
    if key not in (*_OURS, *_PEERS, "srock"):
        return ""
    if (point := _reach(row, tolerance)) is None:
        return "not reached"
    return _qualified(duration(point.seconds), point, tolerance)


def case_table(case: Case, timing_only: bool) -> str:
    problem = case.problem
    setting = f"T = {problem.t1:g} and ρ = {figure(problem.radius, 3)}."
    header = ["Solver", "Steps", "s", "Error", "Time", "Compile"]
    rows = [
        [
            row.label,
            f"{row.main.steps:,}",
            row.stages or "",
            _percent(row.main.error),
            _time(row.main),
            f"{row.compile_seconds:.1f} s",
        ]
        for row in case.rows.values()
    ]
    if timing_only:
        setting += " No error was measured, but a failure shows."
    else:
        header.append(f"Time for {_percent(problem.tolerance)} error")
        rows = [[*row, _time_within(case, key)] for row, key in zip(rows, case.rows)]
    if case.reference_error is not None:
        setting += (
            f" The reference takes {problem.reference_steps:,} steps, and moves by "
            f"{_percent(case.reference_error)} with half as many."
        )
    return f"### {case.title}\n\n{setting} {_SCALED}\n\n{markdown(header, rows)}"
