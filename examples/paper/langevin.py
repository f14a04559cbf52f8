"""dX = (aX − bX³) dt + √2 dW: both Ornstein-Uhlenbeck and the double well.

As one equation with traced parameters, the two share their compiled solvers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import diffrax_skrock as sk

from .quadrature import Problem


class Args(NamedTuple):
    a: float
    b: float
    # The stages are chosen for the larger of `least_radius` and |f′| + `margin`.
    least_radius: float = 0.0
    margin: float = 0.0


def drift(t: Array, x: Array, args: Args) -> Array:
    return args.a * x - args.b * x**3


def diffusion(t: Array, x: Array, args: Args) -> Array:
    return jnp.full(1, jnp.sqrt(2))


def radius(t: Array, x: Array, args: Args) -> Array:
    rate = jnp.abs(args.a - 3 * args.b * x[0] ** 2)
    return jnp.maximum(rate + args.margin, args.least_radius)


STAGES = sk.StageController(radius)


def problem(args: Args, x0: float) -> Problem:
    return Problem(drift, diffusion, args, [x0])
