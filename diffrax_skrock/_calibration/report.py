"""What `calibrate` returns."""

import dataclasses
import math
from typing import TYPE_CHECKING

import diffrax

from .comparison import Verdict
from .moments import KINDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, kw_only=True)
class WorstError:
    observable: str
    error: float
    standard_error: float

    def __str__(self) -> str:
        if math.isnan(self.error):
            return "-"
        error, noise = 100 * self.error, 100 * self.standard_error
        if not abs(error) < 1e4:
            return f"{error:+.1e}% {self.observable}"
        return f"{error:+.1f} ± {noise:.1f}% {self.observable}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial:
    solver: diffrax.AbstractSolver
    label: str
    dt: float
    mean: WorstError
    spread: WorstError | None
    paths: int
    failed: int
    cause: str | None
    cost: float
    verdict: Verdict


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Calibration:
    """The result of [`calibrate`][diffrax_skrock.calibrate]. Print it for its table.

    **Attributes:**

    - `solver`, `dt`: the cheapest choice that was found right, or `None`.
    - `advice`: one sentence: what to use, or why nothing was found right. It names a
        solver by the call that builds it, as does each trial's `label`.
    - `trials`: the table's rows, from cheap to dear. Each has `solver`, `label`, `dt`,
        `verdict`, `cost` in evaluations a path, `paths`, the number that `failed`, and
        the first failure's `cause`. Its `mean` and `spread` are the worst of their
        kind, each with `observable`, `error` and `standard_error`. With
        `spreads=False`, `spread` is `None`.
    - `rtol`: as given.
    - `spectral_radius`: the largest that the first paths met.
    - `reference_dt`, `reference_paths`: the reference's step and its number of paths.
    - `num_evals`: the evaluations spent, out of `max_evals`.
    """

    solver: diffrax.AbstractSolver | None
    dt: float | None
    advice: str
    trials: tuple[Trial, ...]
    rtol: float
    spectral_radius: float
    reference_dt: float
    reference_paths: int
    num_evals: int

    @property
    def _kinds(self) -> tuple[str, ...]:
        return KINDS[: len(_errors(self.trials[0]))]

    def __repr__(self) -> str:
        errors = [f"Worst {kind}" for kind in self._kinds]
        head = "Solver", "dt", *errors, "Paths", "Failed", "Cost", "Verdict"
        rows = [head, *map(_cells, self.trials)]
        widths = [max(map(len, column)) for column in zip(*rows)]
        pads = [str.ljust] * (2 + len(errors)) + [str.rjust] * 3 + [str.ljust]
        lines = [
            "  ".join(pad(x, n) for pad, x, n in zip(pads, row, widths)).rstrip()
            for row in rows
        ]
        notes = [
            f"Cost: evaluations a path. Reference: {self.reference_paths:,} paths at "
            f"dt = {self.reference_dt:.3g}, for a spectral radius of "
            f"{self.spectral_radius:.3g}."
        ]
        causes = dict.fromkeys(trial.cause for trial in self.trials if trial.cause)
        notes += [f"Some paths failed, and are not in the errors: {c}" for c in causes]
        return "\n".join([*lines, "", *notes, self.advice])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws each trial's worst error against its cost. It needs Matplotlib.

        Bars are two standard errors. A cross marks a trial in which paths failed.

        **Arguments:**

        - `ax`: the axes to draw on. By default, those of a new figure.

        **Returns:**

        The axes.
        """
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError(
                    "`Calibration.plot` needs Matplotlib: `pip install matplotlib`."
                ) from error
            ax = plt.subplots(layout="constrained")[1]
        for label in dict.fromkeys(trial.label for trial in self.trials):
            trials = [trial for trial in self.trials if trial.label == label]
            trials.sort(key=lambda trial: -abs(trial.dt))
            costs, errors, bars = zip(*map(_point, trials))
            ax.errorbar(costs, errors, bars, marker="o", capsize=2, label=label)
        for trial in self.trials:
            if trial.failed:
                ax.plot(*_point(trial)[:2], "kx", markersize=12)
            if trial.solver is self.solver and trial.dt == self.dt:
                ring = dict(markersize=14, fillstyle="none", label=f"dt = {self.dt:g}")
                ax.plot(*_point(trial)[:2], "ko", **ring)  # pyright: ignore
        ax.axhline(self.rtol, color="k", linestyle=":", label="rtol")
        ax.set_xscale("log")
        # Linear below `rtol`, where a bar may reach zero.
        ax.set_yscale("symlog", linthresh=self.rtol)
        ax.set_ylim(bottom=0)
        ax.set_xlabel("Evaluations a path")
        ax.set_ylabel(f"Worst error of a {' or a '.join(self._kinds)}")
        ax.legend()
        return ax


def _errors(trial: Trial) -> list[WorstError]:
    return [worst for worst in (trial.mean, trial.spread) if worst is not None]


def _cells(trial: Trial) -> tuple[str, ...]:
    return (
        trial.label,
        f"{trial.dt:.4g}",
        *map(str, _errors(trial)),
        f"{trial.paths:,}",
        f"{100 * trial.failed / trial.paths:.3g}%",
        f"{trial.cost:,.0f}",
        trial.verdict,
    )


def _point(trial: Trial) -> tuple[float, float, float]:
    worst = max(_errors(trial), key=lambda worst: abs(worst.error))
    return trial.cost, abs(worst.error), 2 * worst.standard_error
