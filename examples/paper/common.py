"""What the experiments share: step counts, stage counts, progress and plotting."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import diffrax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from tqdm import tqdm

import diffrax_skrock as sk

T = TypeVar("T")

# Hollow and different, so that curves which coincide all stay visible.
MARKERS = "os^xv+"
# Nothing here is differentiated, and this adjoint is the quickest to compile.
ADJOINT = diffrax.ForwardMode()


def step_counts(first: int, per_octave: int, count: int) -> np.ndarray:
    """The paper's [first · 2^(i / per_octave)] for i = 1 to `count`, each once."""
    exact = first * 2 ** (np.arange(1, count + 1) / per_octave)
    return np.unique(np.round(exact).astype(int))


def radius_for(stages: int, damping: float, h: float) -> float:
    """The spectral radius at which stage control gives SK-ROCK this many stages.

    `stages=7` would be compiled anew for each number. A radius can be traced.
    """
    return 0.999 * float(sk.stability_length(sk.SKROCK(damping, stages))) / h


def slope(h: ArrayLike, error: ArrayLike, points: int = 4) -> float:
    """The order of convergence, fitted to the last few points."""
    x, y = np.log(h)[-points:], np.log(np.abs(error))[-points:]
    return float(np.polyfit(x, y, 1)[0])


def progress(items: Iterable[T], label: str) -> Iterable[T]:
    return tqdm(items, desc=f"  {label}", leave=False, disable=None)


def panels(rows: int, columns: int, height: float = 3.4) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def plot_error(ax: Axes, x: ArrayLike, error: ArrayLike, label: str) -> None:
    marker = MARKERS[len(ax.lines) % len(MARKERS)]
    ax.loglog(x, np.abs(error), marker=marker, mfc="none", ms=5, lw=1, label=label)


def plot_slopes(ax: Axes, orders: Sequence[float]) -> None:
    """Guide lines, from a little below the last point of the first curve."""
    h, error = ax.lines[0].get_data()
    for order, style in zip(orders, ("k--", "k:")):
        guide = error[-1] / 2 * (h / h[-1]) ** order
        ax.loglog(h, guide, style, lw=0.8, label=f"slope {order:g}")


def save(figure: Figure, output: Path, name: str) -> None:
    path = output / f"paper_{name}.png"
    figure.savefig(path, dpi=85)
    print(f"  wrote {path}")
