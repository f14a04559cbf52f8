"""The SK-ROCK paper's heat equation du = u_xx dt + u dW, by central differences.

The noise is white in space and time, u(t, 0) = 5 and u_x(t, 1) = 0. The state holds u
at x = 1/n, 2/n, ..., 1, for any n.
"""

import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

Field = Float[Array, " n"]

LEFT = 5.0


def grid(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / n


def start(n: int) -> np.ndarray:
    return LEFT * np.cos(np.pi * grid(n))


def spectral_radius(n: int) -> float:
    return 4.0 * n**2


def laplacian(u: Field) -> Field:
    padded = jnp.concatenate([jnp.full_like(u[:1], LEFT), u, u[-2:-1]])
    return len(u) ** 2.0 * (padded[:-2] - 2 * u + padded[2:])


def amplitude(u: Field) -> Field:
    return len(u) ** 0.5 * u


def drift(t: Array, u: Field, args: None) -> Field:
    return laplacian(u)


def diffusion(t: Array, u: Field, args: None) -> lx.DiagonalLinearOperator:
    return lx.DiagonalLinearOperator(amplitude(u))
