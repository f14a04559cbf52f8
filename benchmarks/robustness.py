"""Counts what bare solvers do on random stable linear systems.

A run is unstable if some mode ever exceeds `GROWTH` times the largest initial mode,
although every true mode decays. A refusal is a false alarm if the shortest pieces
that are allowed, with the fewest stable stages, amplify no mode. Otherwise it must name
oscillation as its cause.
"""

import argparse
import collections
import itertools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from tools.tables import print_table
from tqdm import trange

import diffrax_skrock as sk

SPECTRA = ("spread", "clustered", "hidden", "non-normal", "complex", "oscillating")
OUTCOMES = (
    "solved",
    "rightly refused",
    "wrong cause",
    "false alarm",
    "silently unstable",
)
MAX_STEPS = 100
GROWTH = 10
# The most into which oscillation divides a step.
PIECES = 64


class Case(NamedTuple):
    spectrum: str
    eigenvalues: np.ndarray
    matrix: np.ndarray
    # Takes a state to the amplitudes of its modes.
    to_modes: np.ndarray
    y0: np.ndarray
    dt: float
    steps: int


def random_case(seed: int, size: int, dtype: type) -> Case:
    rng = np.random.default_rng(seed)
    spectrum = SPECTRA[rng.integers(len(SPECTRA) if size > 1 else 1)]
    rates = 10 ** rng.uniform(-4, 0, size)
    if spectrum == "clustered":
        rates = 1 - 10 ** rng.uniform(-3, -0.5, size)
    elif spectrum == "hidden":
        rates = np.full(size, 10 ** rng.uniform(-2, -0.05))
    rates[0] = 1

    blocks = [np.array([[-rate]]) for rate in rates]
    if spectrum in ("complex", "oscillating"):
        low, high = (-3, 0) if spectrum == "complex" else (0, np.log10(1.57))
        # One pair up to all of them, and not always the dominant mode.
        for i in rng.permutation(size // 2)[: rng.integers(1, size // 2 + 1)]:
            angle = 10 ** rng.uniform(low, high)
            cos, sin = np.cos(angle), np.sin(angle)
            blocks[2 * i] = -rates[2 * i] * np.array([[cos, -sin], [sin, cos]])
            blocks[2 * i + 1] = np.zeros((0, 0))
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    if spectrum == "non-normal":
        other = np.linalg.qr(rng.normal(size=(size, size)))[0]
        basis = basis * 10 ** rng.uniform(-1.5, 0, size) @ other

    dt = 10 ** rng.uniform(-3, 1)
    normal_form = scipy.linalg.block_diag(*blocks) * 10 ** rng.uniform(-2, 4) / dt
    to_modes = np.linalg.inv(basis)
    # Some modes start tiny, so that they can grow unseen for a while.
    amplitudes = rng.normal(size=size) * 10.0 ** rng.choice([0, -5], size)
    return Case(
        spectrum,
        np.linalg.eigvals(normal_form),
        (basis @ normal_form @ to_modes).astype(dtype),
        to_modes,
        (basis @ amplitudes * 10 ** rng.uniform(-3, 3)).astype(dtype),
        dt,
        int(rng.integers(3, MAX_STEPS)),
    )


@eqx.filter_jit
def _solve(solver, matrix, y0, dt, t1) -> diffrax.Solution:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, matrix: matrix @ y),
        solver,
        0 * dt,
        t1,
        dt,
        y0,
        matrix,
        saveat=diffrax.SaveAt(steps=True, solver_state=True),
        max_steps=MAX_STEPS + 1,
        throw=False,
    )


def _chebyshev_gain(p: np.ndarray, stages: int, damping: float) -> np.ndarray:
    t = np.polynomial.Chebyshev.basis(stages)
    omega0 = 1 + damping / stages**2
    return t(omega0 + t(omega0) / t.deriv()(omega0) * p) / t(omega0)


def _balanced_gain(p: np.ndarray, stages: int, damping: float) -> np.ndarray:
    beta = np.exp(-np.sqrt(8 * damping) / stages)
    mu = 1 / (np.cumsum(beta ** np.arange(stages)).sum() - stages / 2)
    x, v = np.ones_like(p), np.zeros_like(p)
    for _ in range(stages):
        middle = x + beta * v / 2
        v = beta * v + mu * p * middle
        x = middle + v / 2
    return x


def outcome(solver: diffrax.AbstractSolver, case: Case) -> tuple[str, float]:
    """What happened, and how far the modes grew if the solver reported success."""
    times = (np.asarray(t, case.y0.dtype) for t in (case.dt, case.dt * case.steps))
    sol = _solve(solver, case.matrix, case.y0, *times)
    if sol.result == diffrax.RESULTS.successful:
        modes = np.asarray(sol.ys)[np.isfinite(sol.ts)] @ case.to_modes.T
        growth = np.abs(modes).max() / np.abs(case.to_modes @ case.y0).max()
        return "solved" if growth <= GROWTH else "silently unstable", growth
    state = sol.solver_state
    if _pieces_would_do(solver, case.dt * case.eigenvalues, float(state.damping)):
        return "false alarm", 0
    named = state.failure == sk.FAILURES.oscillatory
    return "rightly refused" if named else "wrong cause", 0


def _pieces_would_do(
    solver: diffrax.AbstractSolver, rates: np.ndarray, damping: float
) -> bool:
    gain = _balanced_gain if isinstance(solver, sk.BalancedSKROCK) else _chebyshev_gain
    p = rates / PIECES
    interval = np.linspace(-1.1 * np.abs(p).max(), 0, 200, endpoint=False)
    stable = lambda p, s: bool(np.all(abs(gain(p, s, damping)) <= 1))
    return stable(p, next(s for s in itertools.count(1) if stable(interval, s)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000)
    cases = parser.parse_args().cases
    jax.config.update("jax_enable_x64", True)
    solvers = (sk.SKROCK(), sk.SROCK(), sk.PSKROCK(), sk.BalancedSKROCK())
    counts = collections.defaultdict(collections.Counter)
    worst = collections.defaultdict(float)
    for seed in trange(cases):
        size, dtype = (1, 2, 5, 16, 64)[seed % 5], (np.float32, np.float64)[seed % 2]
        case = random_case(seed, size, dtype)
        result, growth = outcome(solvers[seed // 2 % 4], case)
        for name in (case.spectrum, "all"):
            counts[name][result] += 1
            worst[name] = np.maximum(worst[name], growth)
    rows = [
        [name, *(counts[name][result] for result in OUTCOMES), f"{worst[name]:.1f}"]
        for name in (*SPECTRA, "all")
    ]
    print_table(["spectrum", *OUTCOMES, "worst growth in a success"], rows)


if __name__ == "__main__":
    main()
