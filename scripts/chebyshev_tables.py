"""Best damping and mean-square stability length of Itô and Stratonovich S-ROCK.

Run `python scripts/chebyshev_tables.py` to rewrite srock.csv and stratonovich.csv.

The test equation is dX = λX dt + μX dW, with p = hλ and q = μ√h. A step multiplies X
by R(p, q, ξ), and the gain is the largest E R² over the q for which the equation
itself is mean-square stable.
"""

import math
from collections.abc import Callable

import numpy as np
from table_tools import bump_grid, round_to, safe_length, stable_length, write_table

Gain = Callable[[int, float, np.ndarray], np.ndarray]

# Just below the best damping a bump of the gain passes 1 and the length collapses.
DAMPING_MARGIN = 1e-3


def _chebyshev(degree: int, offset: np.ndarray | float) -> np.ndarray:
    """T_degree(1 + offset), without the rounding error of forming 1 + offset."""
    half = np.asarray(offset) / 2
    inside = np.cos(2 * degree * np.arcsin(np.sqrt(np.clip(-half, 0, 1))))
    excess = np.maximum(np.maximum(half, -1 - half), 0)
    return inside * np.cosh(2 * degree * np.arcsinh(np.sqrt(excess)))


def _scaling(stages: int, damping: float) -> tuple[float, float]:
    """ω0 - 1 and ω1."""
    delta = damping / stages**2
    theta = 2 * math.asinh(math.sqrt(delta / 2))
    return delta, math.sinh(theta) / (stages * math.tanh(stages * theta))


def _stage(i: int, delta: float, w1: float, p: np.ndarray) -> np.ndarray:
    return _chebyshev(i, delta + w1 * p) / _chebyshev(i, delta)


def srock_gain(stages: int, damping: float, p: np.ndarray) -> np.ndarray:
    """R = P_s (1 + qξ), for q² <= -2p."""
    return _stage(stages, *_scaling(stages, damping), p) ** 2 * (1 - 2 * p)


def stratonovich_gain(stages: int, damping: float, p: np.ndarray) -> np.ndarray:
    """R = P_s + B qξ + P_{s-2} q²ξ² / 2, for q² <= -p."""
    delta, w1 = _scaling(stages, damping)
    w0 = 1 + delta
    nu = 2 * w0 * _chebyshev(stages - 1, delta) / _chebyshev(stages, delta)
    p0, p1, p2 = (_stage(stages - back, delta, w1, p) for back in range(3))
    b = (1 + w1 * p / w0) * p2 + nu * (p1 - p2) / 2
    # E R² is convex in q², so it is largest at q² = 0 or at q² = -p.
    return p0**2 + np.maximum(0, -p * (b**2 + p0 * p2) + 0.75 * (p * p2) ** 2)


def length(gain: Gain, stages: int, damping: float, density: int = 16) -> float:
    delta, w1 = _scaling(stages, damping)
    grid = bump_grid(stages, delta / w1, (2 + delta) / w1, density)
    return stable_length(lambda p: gain(stages, damping, p), grid)


def _best_row(gain: Gain, stages: int) -> tuple[int, float, float]:
    # The length jumps as the damping varies, so zoom in on a grid.
    dampings = np.geomspace(1, 200, 41)
    while True:
        best = int(np.argmax([length(gain, stages, eta) for eta in dampings]))
        low, high = dampings[np.clip([best - 1, best + 1], 0, dampings.size - 1)]
        if high < low * (1 + 1e-5):
            break
        dampings = np.geomspace(low, high, 7)
    damping = round_to(high * (1 + DAMPING_MARGIN), 5, math.ceil)
    return stages, damping, safe_length(length(gain, stages, damping))


def srock_row(stages: int) -> tuple[int, float, float]:
    """The row (stages, damping, length) of srock.csv."""
    if stages == 1:
        # Euler-Maruyama at any damping: (1 + p)²(1 - 2p) = 1 - p²(3 + 2p).
        return 1, 1.0, safe_length(1.5)
    return _best_row(srock_gain, stages)


def stratonovich_row(stages: int) -> tuple[int, float, float]:
    """The row (stages, damping, length) of stratonovich.csv, for stages >= 2."""
    if stages == 2:
        # The length grows with the damping for ever, but by only 1.2% beyond this.
        return 2, 12.0, safe_length(length(stratonovich_gain, 2, 12.0))
    return _best_row(stratonovich_gain, stages)


def tabulated_stages() -> list[int]:
    """Every count up to 64, then steps of about 5% that land on round numbers."""
    stages = list(range(1, 65))
    for stop in (100, 200, 500, 1000, 2000, 5000, 10000):
        steps = round(math.log(stop / stages[-1], 1.05))
        stages += [round(s) for s in np.geomspace(stages[-1], stop, steps + 1)[1:]]
    return stages


def main() -> None:
    stages = tabulated_stages()
    columns = "stages,damping,length"
    write_table("srock.csv", __file__, columns, map(srock_row, stages))
    rows = map(stratonovich_row, stages[1:])
    write_table("stratonovich.csv", __file__, columns, rows)


if __name__ == "__main__":
    main()
