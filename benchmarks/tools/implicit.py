"""A drift-implicit step by Newton's method, the usual choice for a stiff SDE."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

Drift = Callable[[Array], Array]
# Takes y, h and b to (I − h drift′(y))⁻¹ b.
LinearSolve = Callable[[Array, ArrayLike, Array], Array]

_MAX_ITERATIONS = 50


def theta_step(
    drift: Drift,
    solve_linear: LinearSolve,
    theta: ArrayLike,
    h: ArrayLike,
    y: Array,
    kick: Array,
    *,
    tolerance: float | None = None,
) -> Array:
    """Solves x = y + h (θ drift(x) + (1 − θ) drift(y)) + kick.

    That is implicit Euler for θ = 1, and the trapezoidal rule for θ = 1/2. With no
    `tolerance` it takes one iteration, which already keeps the order. With one it
    iterates, and gives NaN if it does not converge.
    """
    slope = drift(y)
    if tolerance is None:
        return y + solve_linear(y, theta * h, h * slope + kick)

    def update(x: Array) -> Array:
        mean = theta * drift(x) + (1 - theta) * slope
        return solve_linear(x, theta * h, h * mean + kick + (y - x))

    def iterate(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, _, count = carry
        dx = update(x)
        return x + dx, jnp.max(jnp.abs(dx) / (1 + jnp.abs(x))), count + 1

    unfinished = lambda carry: (carry[1] > tolerance) & (carry[2] < _MAX_ITERATIONS)
    x, change, _ = jax.lax.while_loop(unfinished, iterate, (y, jnp.inf, 0))
    return jnp.where(change <= tolerance, x, jnp.nan)


def solve_dense(drift: Drift, y: Array, h: ArrayLike, b: Array) -> Array:
    return jnp.linalg.solve(jnp.eye(len(y)) - h * jax.jacfwd(drift)(y), b)


def solve_tridiagonal(drift: Drift, y: Array, h: ArrayLike, b: Array) -> Array:
    _, jvp = jax.linearize(lambda y: y - h * drift(y), y)
    # Columns three apart share no row, so three products give all the bands.
    rows = jnp.arange(len(y))
    products = jax.vmap(jvp)((rows % 3 == jnp.arange(3)[:, None]).astype(y.dtype))
    bands = [products[(rows + offset) % 3, rows] for offset in (-1, 0, 1)]
    return jax.lax.linalg.tridiagonal_solve(*bands, b[:, None])[:, 0]
