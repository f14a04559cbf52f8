"""Figures 1 to 3: stability domains and stability functions."""

from pathlib import Path

import diffrax
import jax
import numpy as np
from numpy.typing import ArrayLike

import diffrax_skrock as sk

from . import common


def gain(solver: diffrax.AbstractSolver, p: np.ndarray, q2: ArrayLike) -> np.ndarray:
    # With the damping as an array and p always complex, one compilation serves all.
    solver = jax.tree.map(lambda x: np.asarray(x) if type(x) is float else x, solver)
    p, q = np.broadcast_arrays(p + 0j, np.sqrt(q2))
    return np.asarray(sk.mean_square_gain(solver, p, q))


def deterministic(output: Path, size: int) -> None:
    figure, (domains, functions) = common.panels(2, 1, height=2.5)
    real, imaginary = np.linspace(-102, 2, 3 * size), np.linspace(-8, 8, size + 1)
    p = real + 1j * imaginary[:, None]
    for i, damping in enumerate((0.0, 0.05, 3.98)):
        solver = sk.SKROCK(damping, stages=7)
        modulus = np.sqrt(gain(solver, p, 0))
        domains.contour(real, imaginary, modulus, [1], colors=f"C{i}", linewidths=1)
        functions.plot(real, modulus[size // 2], lw=1, label=f"η = {damping:g}")
        print(f"  s = 7, η = {damping:g}: length {sk.stability_length(solver):.1f}")
    domains.set(title="The boundary |R(p)| = 1, s = 7", xlabel="Re p", ylabel="Im p")
    functions.set(xlabel="p", ylabel="|R(p)|", xlim=domains.get_xlim(), ylim=(0, 1.4))
    functions.legend(ncols=3, fontsize=8, loc="upper center")
    common.save(figure, output, "chebyshev")


def mean_square(output: Path, size: int) -> None:
    figure, axes = common.panels(2, 2, height=2.5)
    for row, s in zip(axes, (7, 20)):
        p, q2 = (
            np.linspace(-2.05 * s**2, 0, 3 * size),
            np.linspace(0, 5 * s**2, size + 1),
        )
        for ax, solver in zip(row, (sk.SROCK(stages=s), sk.SKROCK(stages=s))):
            title = f"{type(solver).__name__}, s = {s}"
            length = float(sk.stability_length(solver))
            ax.contourf(p, q2, gain(solver, p, q2[:, None]), [0, 1], colors="lightblue")
            ax.plot(p, -2 * p, "k--", lw=1)
            ax.axvline(-length, color="C3", lw=1)
            ax.set(title=title, xlabel="p", ylabel="q²")
            print(f"  {title}: length {length:.1f} = {length / s**2:.2f} s²")
    common.save(figure, output, "mean_square")


def contributions(output: Path, size: int) -> None:
    figure, axes = common.panels(3, 1, height=1.7)
    solver = sk.SKROCK(stages=7)
    p = np.linspace(-float(sk.stability_length(solver)), 0, 3 * size)
    drift = gain(solver, p, 0)
    for ax, (title, factor) in zip(axes, {"0": 0, "−p": 1, "−2p": 2}.items()):
        total = gain(solver, p, -factor * p)
        ax.plot(p, total, "k", lw=1, label="E |R|²")
        ax.plot(p, drift, "r:", label="A²")
        ax.plot(p, total - drift, "b--", lw=1, label="B²q²")
        ax.set(ylabel=f"q² = {title}", ylim=(0, 1.05))
        print(f"  q² = {title}: largest gain {total.max():.6f}")
    axes[-1].set(xlabel="p")
    figure.legend(handles=list(axes[0].lines), loc="outside upper center", ncols=3)
    common.save(figure, output, "gain")


def run(output: Path, quick: bool) -> None:
    for draw in (deterministic, mean_square, contributions):
        draw(output, 40 if quick else 400)
