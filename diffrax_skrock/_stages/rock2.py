"""The orthogonal polynomials behind S-ROCK2, rebuilt from the rows of its table."""

import functools as ft
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import Count, Scalar, tree
from .method import AbstractCoefficients
from .tables import load

MIN_STAGES, MAX_STAGES = 3, 200


class ROCK2Coefficients(NamedTuple):
    """Stages j = 1..s in increment form, and the two weights of the finish.

        D_j = mu[j] h f(t0 + c[j-1] h, K_{j-1}) + beta[j] D_{j-1}
        K_j = K_{j-1} + D_j

    K_j sits at time t0 + c[j] h, with c[s-1] = 1/2. Entry 0 of each array is zero.
    Without noise, a step multiplies by (1 + 2 sigma p + tau p²) P_{s-2}(p).
    """

    mu: np.ndarray
    beta: np.ndarray
    c: np.ndarray
    sigma: float
    tau: float


def stieltjes(
    stages: int, sigma: float, tau: float, interval: float, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """mu and beta in P_j = (1 + mu[j] z) P_{j-1} + beta[j] (P_{j-1} - P_{j-2}).

    The P_j are orthogonal on [-shift - interval, -shift] for the Chebyshev weight
    times (1 + 2 sigma z + tau z²)².
    """
    # Gauss-Chebyshev is exact on this many nodes: no integrand's degree exceeds 2s + 3.
    nodes = stages + 2
    z = -shift - interval * np.sin((np.arange(nodes) + 0.5) * np.pi / (2 * nodes)) ** 2
    # Carrying the weight's square root makes inner products plain dot products.
    values = 1 + z * (2 * sigma + tau * z)
    increment = np.zeros(nodes)
    mu, beta = np.zeros(stages + 1), np.zeros(stages + 1)
    previous = np.inf
    for j in range(1, stages + 1):
        slope = z * values
        norm = values @ values
        coupling = norm / previous
        mu[j] = -1 / (slope @ values / norm + coupling)
        beta[j] = mu[j] * coupling
        increment = mu[j] * slope + beta[j] * increment
        values = values + increment
        previous = mu[j] * norm
    return mu, beta


def second_order_finish(mu: np.ndarray, beta: np.ndarray) -> tuple[float, float]:
    """sigma and tau with (1 + 2 sigma z + tau z²) P_{s-2}(z) = exp(z) + O(z³)."""
    linear = quadratic = d_linear = d_quadratic = 0.0
    for m, b in zip(mu[1:-2].tolist(), beta[1:-2].tolist(), strict=True):
        d_linear = m + b * d_linear
        d_quadratic = m * linear + b * d_quadratic
        linear += d_linear
        quadratic += d_quadratic
    sigma = (1 - linear) / 2
    return sigma, 0.5 - 2 * sigma * linear - quadratic


def rock2_coefficients(
    stages: int, sigma: float, tau: float, interval: float, shift: float
) -> ROCK2Coefficients:
    """The coefficients of S-ROCK2 for one row of srock2.csv."""
    stages = int(stages)
    mu, beta = stieltjes(stages, sigma, tau, interval, shift)
    gaps = np.zeros(stages + 1)
    for j in range(1, stages + 1):
        gaps[j] = mu[j] + beta[j] * gaps[j - 1]
    c = np.cumsum(gaps)
    # Weak order two needs K_{s-1} at the midpoint, so stretch the step to put it there.
    mu, c = mu / (2 * c[-2]), c / (2 * c[-2])
    # Solved afresh, so that the order does not depend on the table's rounding.
    return ROCK2Coefficients(mu, beta, c, *second_order_finish(mu, beta))


@ft.cache
def _expanded() -> tuple[np.ndarray, np.ndarray]:
    """For each s, every stage's (μ_i, β_i, c_{i−1}), and the finish's (σ, τ)."""
    table = load("srock2")
    stages = np.tile([0.0, 1.0, 0.0], (len(table), MAX_STAGES + 1, 1))
    finish = np.empty((len(table), 2))
    for n, row in enumerate(table):
        mu, beta, c, sigma, tau = rock2_coefficients(*row[:-1])
        finish[n] = sigma, tau
        stages[n, : len(c), 2] = c
        stages[n, : len(c) - 1, :2] = np.stack([mu[1:], beta[1:]], axis=1)
    return stages, finish


class ROCK2(AbstractCoefficients):
    """Coefficients of S-ROCK2 with `stages` stages."""

    stages: Count
    sigma: Scalar
    tau: Scalar
    length: Scalar
    limit: Scalar
    # Zero, since this family has no η.
    damping: Scalar
    _rows: Float[Array, "stages 3"]

    def __init__(self, stages: Count, dtype: jnp.dtype):
        own = lambda table: tree.row(jnp.asarray(table, dtype), stages - MIN_STAGES)
        rows, finish = map(own, _expanded())
        self.stages = stages
        self.sigma, self.tau = finish
        self.length = self.limit = own(load("srock2")[:, -1])
        self.damping = jnp.zeros_like(self.limit)
        self._rows = rows

    def __call__(self, i: Count) -> tuple[Scalar, Scalar, Scalar]:
        """μ_i, β_i, and the time c_{i−1} at which stage i takes the drift."""
        mu, beta, c = tree.row(self._rows, i - 1)
        return mu, beta, c
