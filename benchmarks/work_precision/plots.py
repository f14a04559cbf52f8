"""Error against time, one panel for each ensemble size."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .measurements import Case

# A contender keeps its look from plot to plot. Ours are solid and the peers dashed.
_STYLES = {
    "skrock": ("C0", "o-"),
    "balanced": ("C9", "P-"),
    "untapered": ("C4", "X-"),
    "srock": ("C1", "s-"),
    "scan": ("black", "+"),
    "implicit": ("C2", "^--"),
    "fft": ("teal", "x--"),
    "euler": ("C3", "*--"),
}


def _panel(ax: Axes, case: Case) -> None:
    for key, row in case.rows.items():
        if key not in _STYLES:
            continue
        color, style = _STYLES[key]
        label = row.label.replace("`", "")
        if row.main.error is None:
            label += ", stable step"
            ax.axvline(row.main.seconds, color=color, linestyle="-.", label=label)
            continue
        shown = [p for p in row.points if p.error is not None and p.error < 100]
        times, errors = [p.seconds for p in shown], [p.error for p in shown]
        label += "" if shown else " (fails)"
        ax.plot(times, errors, style, color=color, label=label)
    ax.axhline(case.problem.tolerance, color="0.3", linestyle=":", linewidth=1)
    ax.set(xscale="log", yscale="log", title=case.title, xlabel="Time (s)")
    ax.grid(alpha=0.25)


def save_plot(cases: list[Case], path: Path) -> None:
    figure = Figure(figsize=(3.5 + 4 * len(cases), 3.8), layout="constrained")
    axes = figure.subplots(1, len(cases), sharey=True, squeeze=False)[0]
    for ax, case in zip(axes, cases):
        _panel(ax, case)
    axes[0].set_ylabel("Relative error")
    legend = axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)
