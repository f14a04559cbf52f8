"""Figure 5: weak convergence on a population model, non-stiff and stiff."""

from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes

import diffrax_skrock as sk

from . import common, quadrature

# The stage counts in the paper's caption, by damping, from 1 step to 128.
STIFF_STAGES = {
    0.05: (8, 6, 5, 4, 4, 3, 3, 3, 2, 2, 2, 1, 1, 1),
    4.0: (13, 9, 8, 7, 6, 5, 4, 4, 3, 3, 3, 3, 2, 2),
}


class Args(NamedTuple):
    rate: float
    noise: float
    least_radius: float = 0.0


def drift(t: Array, state: Array, args: Args) -> Array:
    x, y = state
    return jnp.array([2 * (y - 1) + args.rate * x * (1 - x), y * (1 - y)])


def diffusion(t: Array, state: Array, args: Args) -> Array:
    return -jnp.array([args.noise, 0.5]) * state * (1 - state)


def radius(t: Array, state: Array, args: Args) -> Array:
    # The paper's stages, and more only in the far tails, where those are unstable.
    rates = jnp.array([args.rate, 1]) * jnp.abs(1 - 2 * state)
    return jnp.maximum(rates.max(), args.least_radius)


def solve(
    args: Args, damping: float, stages: int, steps: int, quick: bool
) -> quadrature.Result:
    args = args._replace(least_radius=common.radius_for(stages, damping, 1 / steps))
    problem = quadrature.Problem(drift, diffusion, args, [0.95, 0.95])
    solver = sk.SKROCK(damping, sk.StageController(radius))
    nx, ny, nodes = (13, 10, 3) if quick else (61, 25, 8)
    # The law gathers at (1, 1), and so do the grid's points.
    axes = np.linspace(-3, 3, nx), np.linspace(-3, 1.5, ny)
    grid = [1 + np.sinh(axis) / np.sinh(3) for axis in axes]
    return quadrature.solve(solver, problem, 1.0, steps, grid, nodes)


def panel(
    ax: Axes, title: str, args: Args, curves: dict[str, tuple], quick: bool
) -> None:
    # No closed form is known, so extrapolate from two shorter steps.
    coarse, fine = (solve(args, 0.0, 1, n, quick).second_moment for n in (256, 512))
    reference = 2 * fine - coarse
    print(f"  {title}: E X(1)² = {reference:.8f}")

    every = 5 if quick else 1
    steps = common.step_counts(1, 2, 14)[::every]
    for label, (damping, stages) in curves.items():
        pairs = common.progress(list(zip(stages[::every], steps)), label)
        moments, _, lost = np.array([solve(args, damping, *x, quick) for x in pairs]).T
        errors = moments - reference
        common.plot_error(ax, 1 / steps, errors, label)
        # Between the longest steps, which are erratic, and the quadrature's own error.
        fitted = (steps >= 8) & (steps <= 45)
        order = common.slope(1 / steps[fitted], errors[fitted], fitted.sum())
        print(f"    {label}: slope {order:.2f}, probability lost {lost.max():.0e}")
        print("      " + ", ".join(f"1/{n}: {e:.1e}" for n, e in zip(steps, errors)))
    ax.set(title=title, xlabel="h", ylabel="error of E X(1)²")


def run(output: Path, quick: bool) -> None:
    figure, axes = common.panels(1, 2)
    curves = {f"s = {s}": (0.05, (s,) * 14) for s in (1, 10)}
    panel(axes[0], "Non-stiff", Args(rate=1.0, noise=1.0), curves, quick)
    curves = {f"η = {eta:g}": (eta, stages) for eta, stages in STIFF_STAGES.items()}
    panel(axes[1], "Stiff", Args(rate=100.0, noise=10.0), curves, quick)
    for ax in axes:
        common.plot_slopes(ax, [1])
        ax.legend(fontsize=8)
    common.save(figure, output, "population")
