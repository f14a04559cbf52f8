"""The polynomials and mean-square stability length of S-ROCK2.

Run `python scripts/srock2_table.py` to rewrite srock2.csv.

On the Itô equation dX = λX dt + μX dW, with p = hλ and q = μ√h, a step multiplies X by

    R = (1 + 2σp + τp²) P_{s-2} + (P_{s-1} + p P_s / 2) qξ + P_s q²(ξ² - 1) / 2.

The equation is mean-square stable for q² <= -2p. On that boundary E R² = 1 + O(p³),
and from about 20 stages the cubic term has the wrong sign: E R² rises to as much as
1.007 near p = -0.7. No interval and shift that we tried removes this for large s. So
for -GAP < p < 0 the length only vouches for q² <= -2p GAP_NOISE. Elsewhere it vouches
for the whole domain.
"""

import math
from functools import partial

import numpy as np
from scipy.optimize import brentq, root
from table_tools import bump_grid, safe_length, stable_length, write_table

from diffrax_skrock._stages.rock2 import (
    ROCK2Coefficients,
    rock2_coefficients,
    second_order_finish,
    stieltjes,
)

MAX_STAGES = 200
GAP = 2.0
GAP_NOISE = 0.99
# Bumps of E R² stay this low, so that stiff modes decay, in float32 too.
BUMP_HEIGHT = 0.95
# Candidates for interval / s². Lower ones add a few percent of length, but they raise
# every bump instead of only the first, so that the stiffest modes are barely damped.
INTERVAL_RATIOS = (0.40, 0.42, 0.44, 0.46, 0.48, 0.50)


def gain(
    coefficients: ROCK2Coefficients, p: np.ndarray, noise: np.ndarray | float = 1.0
) -> np.ndarray:
    """E R² at q² = -2p noise. It increases with q²."""
    mu, beta, _, sigma, tau = coefficients
    p0 = p1 = p2 = np.ones_like(p)
    increment = np.zeros_like(p)
    for m, b in zip(mu[1:], beta[1:], strict=True):
        increment = m * p * p0 + b * increment
        p0, p1, p2 = p0 + increment, p0, p1
    mean = (1 + p * (2 * sigma + tau * p)) * p2
    q2 = -2 * p * noise
    return mean**2 + q2 * (p1 + p * p0 / 2) ** 2 + (q2 * p0) ** 2 / 2


def _vouched_gain(coefficients: ROCK2Coefficients, p: np.ndarray) -> np.ndarray:
    return gain(coefficients, p, np.where(p > -GAP, GAP_NOISE, 1.0))


def _weight(stages: int, interval: float, shift: float) -> tuple[float, float]:
    """The σ and τ whose own orthogonal polynomials give a second-order method."""

    def residual(weight: np.ndarray) -> np.ndarray:
        sigma, tau = weight
        mu, beta = stieltjes(stages, sigma, tau, interval, shift)
        return weight - second_order_finish(mu, beta)

    solution = root(residual, [0.37, 0.28], tol=1e-13)
    if np.abs(solution.fun).max() > 1e-11:
        raise RuntimeError(f"No second-order weight for {stages, interval, shift}.")
    sigma, tau = solution.x.tolist()
    return sigma, tau


def _method(
    stages: int, interval: float, shift: float
) -> tuple[ROCK2Coefficients, np.ndarray]:
    """The coefficients, and a grid that resolves their gain."""
    row = (stages, *_weight(stages, interval, shift), interval, shift)
    coefficients = rock2_coefficients(*row)
    stretch = coefficients.mu[1] / stieltjes(*row)[0][1]
    far = max((interval + shift) / stretch, 2 * GAP)
    return coefficients, bump_grid(stages, GAP, far)


def _length(stages: int, interval: float, shift: float) -> float:
    coefficients, grid = _method(stages, interval, shift)
    return stable_length(partial(_vouched_gain, coefficients), grid)


def _least_shift(stages: int, interval: float) -> float:
    """More shift lowers the bumps but shortens the method."""

    def excess(shift: float) -> float:
        coefficients, grid = _method(stages, interval, shift)
        values = gain(coefficients, grid[grid <= -GAP])
        (falling,) = np.nonzero(np.diff(values) < 0)
        return math.log(values[: falling.max(initial=0) + 1].max() / BUMP_HEIGHT)

    return brentq(excess, 0.5, 2.5, xtol=1e-3)


def srock2_row(stages: int) -> tuple[int, float, float, float, float, float]:
    """The row (stages, sigma, tau, interval, shift, length), for stages >= 3."""
    intervals = [round(ratio * stages**2, 2) for ratio in INTERVAL_RATIOS]
    pairs = [(x, round(_least_shift(stages, x), 4)) for x in intervals]
    interval, shift = max(pairs, key=lambda pair: _length(stages, *pair))
    length = safe_length(_length(stages, interval, shift))
    return stages, *_weight(stages, interval, shift), interval, shift, length


def main() -> None:
    rows = map(srock2_row, range(3, MAX_STAGES + 1))
    write_table("srock2.csv", __file__, "stages,sigma,tau,interval,shift,length", rows)


if __name__ == "__main__":
    main()
