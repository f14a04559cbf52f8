"""What `calibrate` returns, and how it writes a solver."""

import dataclasses
import inspect
import math
from typing import TYPE_CHECKING, Any

import diffrax
import equinox as eqx
import jax
import jax.tree_util as jtu

from .candidate import Verdict
from .moments import KINDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A larger array would drown the table.
_MOST_ENTRIES = 8


@dataclasses.dataclass(frozen=True)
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
    - `unguarded`: `solver` with `safeguards=()`, if that was found right at `dt` too.
        Otherwise `None`, as also for an integer `stages` or a budget that was spent.
    - `advice`: what to use, or why nothing was found right. It names a solver by the
        call that builds it, as does each trial's `label`.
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
    unguarded: diffrax.AbstractSolver | None = None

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
        It draws on `ax`, or by default in a new figure, and returns the axes.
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
        # Linear below `rtol`, where a bar may reach zero.
        ax.set_yscale("symlog", linthresh=self.rtol)
        ax.set(xscale="log", xlabel="Evaluations a path", ylim=(0, None))
        ax.set_ylabel(f"Worst error of a {' or a '.join(self._kinds)}")
        ax.legend()
        return ax


def _errors(trial: Trial) -> list[WorstError]:
    return [worst for worst in (trial.mean, trial.spread) if worst is not None]


def _cells(trial: Trial) -> tuple[str, ...]:
    failed, errors = 100 * trial.failed / trial.paths, map(str, _errors(trial))
    counts = f"{trial.paths:,}", f"{failed:.3g}%", f"{trial.cost:,.0f}"
    return trial.label, f"{trial.dt:.4g}", *errors, *counts, trial.verdict


def _point(trial: Trial) -> tuple[float, float, float]:
    worst = max(_errors(trial), key=lambda worst: abs(worst.error))
    return trial.cost, abs(worst.error), 2 * worst.standard_error


class _Source(str):
    """Text that a container prints without quotes."""

    __repr__ = str.__str__


def label(x: Any, where: str) -> str:
    """Source text for `x`, which the user can also reach by the expression `where`.

    A part that has no source text, such as a lambda, is written as such an expression.
    """
    if _is_ours(x) and (arguments := _arguments(x)) is not None:
        options = (f"{k}={label(v, f'{where}.{k}')}" for k, v in arguments.items())
        return f"{type(x).__name__}({', '.join(options)})"
    if eqx.is_array(x) and x.size <= _MOST_ENTRIES:
        return f"jnp.array({x.tolist()})" if x.ndim else repr(x.tolist())
    if x is None or isinstance(x, int | float | str):
        return repr(x)
    if type(x) in (tuple, list, dict):
        part = lambda path, y: _Source(label(y, where + jtu.keystr(path)))
        return repr(jax.tree.map_with_path(part, x, is_leaf=lambda y: y is not x))
    if inspect.isfunction(x) and x.__qualname__.isidentifier():
        return x.__qualname__
    return where


def _is_ours(x: Any) -> bool:
    """Whether its class is one of this package's, or derives from one."""
    package = __name__.partition(".")[0]
    return any(cls.__module__.partition(".")[0] == package for cls in type(x).__mro__)


def _arguments(x: Any) -> dict[str, Any] | None:
    """The fewest arguments with which its class builds `x` again, if it keeps them."""
    parameters = inspect.signature(type(x).__init__).parameters
    given = {}
    for name, parameter in list(parameters.items())[1:]:
        value = getattr(x, name, parameter.default)
        if not eqx.tree_equal(value, parameter.default):
            given[name] = value
    # A default of `None` may be stored as a number. `SKROCK()` has a damping of 0.05,
    # and yet differs from `SKROCK(damping=0.05)`. Only building both tells them apart.
    for name in [name for name in given if parameters[name].default is None]:
        others = {k: v for k, v in given.items() if k != name}
        if _builds(others, x):
            given = others
    return given if _builds(given, x) else None


def _builds(arguments: dict[str, Any], x: Any) -> bool:
    try:
        return bool(eqx.tree_equal(type(x)(**arguments), x))
    except (TypeError, ValueError):
        # A user's subclass may need an argument that it does not keep.
        return False
