"""The one stage recurrence that every method runs, and its derivative.

    D_i = μ_i h f(t0 + c_{i−1} h, K_{i−1}) + β_i D_{i−1},    K_i = K_{i−1} + D_i

Carrying the increment D keeps float32 accurate, and since β_i ≈ 1 the recurrence is
about as stable backwards as forwards. Gradients use that in place of stored stages.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from . import _tree as tree
from ._reversible_loop import loop_tangent
from ._types import Count, Flag, Scalar, ScalarLike, Y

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


def _forwards(n: Count, params: tuple[Drift, Coefficients, Count], k: Stage) -> Stage:
    drift, coefficients, last = params
    return tree.where(n + 2 <= last, next_stage(drift, coefficients, n + 2, k), k)


def _backwards(n: Count, params: tuple[Drift, Coefficients, Count], k: Stage) -> Stage:
    drift, coefficients, last = params
    mu, beta, c = coefficients(n + 2)
    value = tree.where(n + 2 <= last, k.previous_value, k.value)
    # The pullback takes the drift at this same point, and XLA evaluates it once.
    increment = tree.scale(1 / beta, tree.axpy(-mu, drift(c, value), k.increment))
    return Stage(value, tree.where(n + 2 <= last, increment, k.increment))


def _trips(last: Count) -> Count:
    return eqxi.unvmap_max(last) - 1


def sweep(drift: Drift, coefficients: Coefficients, first: Stage, last: Count) -> Stage:
    """Stage `last` from stage 1. Not reverse-mode differentiable: see `Player`."""
    params = (drift, coefficients, last)
    body = lambda n, k: _forwards(n, params, k)
    return jax.lax.fori_loop(jnp.int32(0), _trips(last), body, first)


def plain_sweep(
    sweep: Sweep, drift: Drift, coefficients: Coefficients, y0: Y, last: Count
) -> Stage:
    """Stage `last` of the noise-free method from `y0`."""
    first = stage_from(y0, first_increment(drift, coefficients, y0))
    return sweep(drift, coefficients, first, last)


class Recorder:
    """A `Sweep` that notes where each of its calls ends."""

    def __init__(self):
        self.ends: list[Stage] = []

    def __call__(
        self, drift: Drift, coefficients: Coefficients, first: Stage, last: Count
    ) -> Stage:
        self.ends.append(sweep(drift, coefficients, first, last))
        return self.ends[-1]


class Player:
    """A differentiable `Sweep` that runs no stage: it repeats a `Recorder`'s ends.

    The drift must be a PyTree that closes over no tracer. With `skip`, the derivative
    passes straight through.
    """

    def __init__(self, ends: list[Stage], skip: Flag):
        self._ends = iter(ends)
        self._skip = skip

    def __call__(
        self, drift: Drift, coefficients: Coefficients, first: Stage, last: Count
    ) -> Stage:
        last = jnp.where(self._skip, 1, last)
        return _swept((drift, coefficients, last), first, next(self._ends))


def reversible_sweep(
    drift: Drift, coefficients: Coefficients, first: Stage, last: Count
) -> Stage:
    """A `Sweep` that records and plays in one go."""
    end = sweep(*tree.stop_gradient((drift, coefficients, first)), last)
    return _swept((drift, coefficients, last), first, end)


@eqx.filter_custom_jvp
def _swept(params: tuple[Drift, Coefficients, Count], first: Stage, end: Stage):
    return end


@_swept.def_jvp
def _swept_jvp(primals, tangents):
    # Through `_swept` again, so that a second derivative sees `end` move.
    end = _swept(*primals)
    trips = _trips(primals[0][-1])
    t_end = loop_tangent(_forwards, _backwards, trips, primals[:2], tangents[:2], end)
    return end, t_end
