"""The one stage recurrence that every method runs.

    D_i = μ_i h f(t0 + c_{i−1} h, K_{i−1}) + β_i D_{i−1},    K_i = K_{i−1} + D_i

Carrying the increment D keeps float32 accurate.
"""

import functools as ft
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from . import _tree as tree
from ._types import Count, Scalar, ScalarLike, Y

# `(c, y) -> h f(t0 + c h, y)`
Drift = Callable[[ScalarLike, Y], Y]
# `i -> (μ_i, β_i, c_{i−1})`
Coefficients = Callable[[Count], tuple[Scalar, Scalar, Scalar]]


class Stage(NamedTuple):
    value: Y
    increment: Y

    @property
    def previous_value(self) -> Y:
        return tree.sub(self.value, self.increment)


# `(drift, coefficients, stage 1, n) -> stage n`
Sweep = Callable[[Drift, Coefficients, Stage, Count], Stage]


def stage_from(y0: Y, increment: Y) -> Stage:
    return Stage(tree.add(y0, increment), increment)


def first_increment(drift: Drift, coefficients: Coefficients, y: Y) -> Y:
    """μ_1 h f(t0, y)."""
    mu, _, _ = coefficients(jnp.int32(1))
    return tree.scale(mu, drift(0, y))


def next_stage(drift: Drift, coefficients: Coefficients, i: Count, k: Stage) -> Stage:
    """Stage `i` from stage `i - 1`."""
    mu, beta, c = coefficients(i)
    increment = tree.axpy(mu, drift(c, k.value), tree.scale(beta, k.increment))
    return stage_from(k.value, increment)


def plain_sweep(
    sweep: Sweep, drift: Drift, coefficients: Coefficients, y0: Y, last: Count
) -> Stage:
    """Stage `last` of the noise-free method from `y0`."""
    first = stage_from(y0, first_increment(drift, coefficients, y0))
    return sweep(drift, coefficients, first, last)


def masked_stage(
    drift: Drift, coefficients: Coefficients, last: Count, i: Count, k: Stage
) -> Stage:
    """Under `vmap` all lanes loop alike, and one that is past `last` stands still."""
    return tree.where(i <= last, next_stage(drift, coefficients, i, k), k)


def sweep(drift: Drift, coefficients: Coefficients, first: Stage, last: Count) -> Stage:
    """Stage `last` from stage 1. For reverse mode, see `_reversal`."""
    body = ft.partial(masked_stage, drift, coefficients, last)
    return jax.lax.fori_loop(jnp.int32(2), eqxi.unvmap_max(last) + 1, body, first)
