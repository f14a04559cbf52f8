"""Figures 6 and 7: dX = −X dt + √2 dW from X = 2, with and without postprocessing."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

import diffrax_skrock as sk

from . import common, langevin, quadrature

# Interpolation is exact for the second moment of a linear equation.
GRID = [np.linspace(-40, 40, 81)]


def error(method: type, damping: float, stages: int, t1: float, steps: int) -> float:
    radius = common.radius_for(stages, damping, t1 / steps)
    if radius < 1:
        # The step is too long to be stable with so few stages.
        return np.nan
    problem = langevin.problem(langevin.Args(-1.0, 0.0, radius), x0=2.0)
    solver = method(damping, langevin.STAGES)
    result = quadrature.solve(solver, problem, t1, steps, GRID)
    return result.second_moment - (1 + 3 * np.exp(-2 * t1))


def panel(
    ax: Axes, method: type, damping: float, t1: float, steps: np.ndarray, quick: bool
) -> None:
    title = f"{method.__name__}, η = {damping:g}, T = {t1:g}"
    h = t1 / steps
    for s in common.progress((1, 5) if quick else (1, 5, 10, 100), title):
        errors = [error(method, damping, s, t1, n) for n in steps]
        common.plot_error(ax, h, errors, f"s = {s}")
        order = f", slope {common.slope(h, errors):.2f}" if damping else ""
        print(f"  {title}, s = {s}: error {errors[-1]:.2e} at h = {h[-1]:.3g}{order}")
    ax.set(title=title, xlabel="h", ylabel="error of E X(T)²")


def run(output: Path, quick: bool) -> None:
    every = 4 if quick else 1
    short = common.step_counts(1, 2, 16)[::every]
    long = common.step_counts(10, 8, 16)[::every]

    figure, axes = common.panels(2, 2, height=3.2)
    for row, (t1, steps) in zip(axes, ((0.5, short), (10.0, long))):
        for ax, method in zip(row, (sk.SKROCK, sk.PSKROCK)):
            panel(ax, method, 0.05, t1, steps, quick)
            common.plot_slopes(ax, [2 if ax is axes[1, 1] else 1])
    axes[0, 0].legend(fontsize=8)
    axes[1, 1].legend(fontsize=8)
    common.save(figure, output, "ornstein_uhlenbeck")

    figure, ax = common.panels(1, 1)
    panel(ax, sk.PSKROCK, 0.0, 10.0, short, quick)
    ax.axhline(1e-4, color="k", ls="--", lw=0.8, label="noise of 10⁸ samples")
    ax.legend(fontsize=8)
    common.save(figure, output, "undamped")
