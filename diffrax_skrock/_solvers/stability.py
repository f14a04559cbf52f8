"""Mean-square stability, evaluated through the solvers' own steps."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, ArrayLike, Float

from .._autodiff.reversal import reversible_sweep
from .._base import Count, Scalar
from .._equation.equation import Equation
from .._stages.method import Point
from .balanced import BalancedSKROCK
from .base import AbstractStabilizedSolver, is_stabilized
from .srock import SROCK

# Gauss-Hermite on three nodes is exact here: a step is at most quadratic in its noise.
_NODES = (-math.sqrt(3), 0.0, math.sqrt(3))
_WEIGHTS = (1 / 6, 2 / 3, 1 / 6)


def mean_square_gain(
    solver: AbstractStabilizedSolver, p: ArrayLike, q: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """E|X_1|² / |X_0|² for one step on dX = λX dt + μX dW.

    The step is mean-square stable where this is below 1. The equation itself is stable
    where Re p + |q|²/2 < 0 (Itô), or for real q where Re p + q² < 0 (Stratonovich).
    With a fixed s `BalancedSKROCK` does not taper, and takes its noise from the output
    before. So its gain is the factor per step in the long run.

    **Arguments:**

    - `solver`: a solver of this package with a fixed number of stages, such as
        `SKROCK(stages=7)`.
    - `p`: hλ. It may be complex.
    - `q`: μ√h. It may be complex, and is broadcast against `p`.
    """
    stages = _fixed_stages(solver)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(p, q, float)
    p, q = jnp.broadcast_arrays(jnp.asarray(p, dtype), jnp.asarray(q, dtype))
    if isinstance(solver, BalancedSKROCK):
        return _balanced_gain(solver, p, q)
    # As arrays, every s and every damping share one compilation.
    solver = jax.tree.map(lambda x: jnp.asarray(x) if type(x) is float else x, solver)
    return _gain(solver._without_stages(), stages, p, q)


def stability_length(solver: AbstractStabilizedSolver) -> Scalar:
    """The largest h·ρ for which a whole step takes the solver's number of stages.

    For real p from minus this up to 0, the step is mean-square stable wherever the
    equation is. `SROCK2` has one exception: for p > −2 it allows 99% of the largest q².

    **Arguments:**

    - `solver`: a solver of this package with a fixed number of stages.
    """
    stages = _fixed_stages(solver)
    if isinstance(solver, SROCK) and solver.damping is not None:
        raise ValueError(
            "`SROCK` has a known mean-square length only with `damping=None`. Use "
            "`mean_square_gain` to study another damping."
        )
    return solver._coefficients(stages, jnp.zeros(())).length


def _fixed_stages(solver: AbstractStabilizedSolver) -> Count:
    if not (is_stabilized(solver) and type(solver.stages) is int):
        raise ValueError(
            "`solver` must be a solver of this package with a fixed number of stages, "
            "such as `SKROCK(stages=7)`."
        )
    return jnp.int32(solver.stages)


@eqx.filter_jit
def _gain(solver: AbstractStabilizedSolver, stages: Count, p: Array, q: Array) -> Array:
    zero = jnp.zeros((), p.real.dtype)
    c, start = solver._coefficients(stages, zero), Point(jnp.ones_like(p))
    drift = jtu.Partial(lambda p, c, y: p * y, p)

    def squared(xi):
        noise = lambda c, y, control: q * y * control[0].astype(q.dtype)
        equation = Equation(zero + 1, drift, noise, (xi,), (xi,), diagonal=(False,))
        return _square(solver._advance(equation, c, start, reversible_sweep).end.y)

    squares = jax.vmap(squared)(jnp.array(_NODES, zero.dtype))
    return jnp.tensordot(jnp.array(_WEIGHTS, zero.dtype), squares, 1)


def _square(x: Array) -> Array:
    return (x * x.conj()).real


@eqx.filter_jit
def _balanced_gain(solver: BalancedSKROCK, p: Array, q: Array) -> Array:
    """The rate at which the mean squares of the chain and the output grow together."""
    c = solver._coefficients(_fixed_stages(solver), jnp.zeros((), p.real.dtype))
    beta, mu = c.beta.astype(p.dtype), c.mu.astype(p.dtype)

    def earlier(carry, j):
        # How the step's end responds to x and v, going back one stage.
        dx, dv, variance = carry
        dv = dv + dx / 2
        dx = dx + mu * p * dv
        dv = dv + dx / 2
        return (dx, beta * dv, variance + c.amplitude(j) ** 2 * _square(dv)), None

    init = (jnp.ones_like(p), jnp.zeros_like(p), jnp.zeros_like(p.real))
    js = jnp.arange(solver.stages, dtype=jnp.int32)
    (dx, _, variance), _ = jax.lax.scan(earlier, init, js, reverse=True)
    # With Y the output: X² -> a X² + b Y², and Y² -> a X² + (b + k) Y².
    a, b, k = _square(dx), variance * _square(q), c.mu / 8 * _square(q)
    half = (a + b + k) / 2
    return half + jnp.sqrt(jnp.maximum(half**2 - a * k, 0))
