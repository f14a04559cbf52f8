"""The one stage recurrence that every method runs.

    D_i = μ_i h f(t0 + c_{i−1} h, K_{i−1}) + β_i D_{i−1},    K_i = K_{i−1} + D_i

Carrying the increment D keeps float32 accurate.
"""

import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .._base import Count, Scalar, ScalarLike, Y, tree
from .._equation import split

# `(c, y) -> h f(t0 + c h, y)`
StageDrift = Callable[[Any, Y], Y]
# `i -> (μ_i, β_i, c_{i−1})`. Only the drift reads c, which may be any PyTree.
Coefficients = Callable[[Count], tuple[Scalar, Scalar, Any]]


class Stage(NamedTuple):
    value: Y
    increment: Y

    @property
    def previous_value(self) -> Y:
        return tree.sub(self.value, self.increment)


class Estimator(NamedTuple):
    """The error estimate: a weighted sum of the drifts that the stages have taken.

    The weights add up to zero. So neither a constant drift nor the noise itself enters
    it, and in a mild mode it is of order h², like the error. Summed by parts, it is the
    last stage less a smooth average of them all. A stiff mode oscillates and averages
    out, which leaves what the step has kept of it: the true error, not h·λ times that.
    """

    # What the first increment holds besides its drift.
    noise: Y | None = None
    # How many stages before K_0 the oscillation is at rest, and the friction there.
    origin: float = 0.0
    friction: ScalarLike = 0.0

    def weight(self, i: Count, last: Count, like: Scalar) -> Scalar:
        """Of the drift in stage `i`."""
        j, s = (n.astype(like.dtype) + self.origin for n in (i - 1, last))
        unit = 1 / s

        def cumulative(j):
            # Zero at both ends. The factor 2 − x² makes the average smooth at the last
            # stage, and the exponential at the first.
            x = j * unit
            ends = x * (((s - j) ** 2 - 0.25) * unit * unit)
            ends = ends * (((s + j) ** 2 - 0.25) * unit * unit)
            tilt = 1 if self.origin == 0 else jnp.exp(self.friction * x / 2)
            return ends * (2 - x * x) * tilt

        return cumulative(j + 0.5) - cumulative(jnp.maximum(j - 0.5, 0))


class Recurrence(NamedTuple):
    """The stages to run, from stage 1 up to number `last`."""

    drift: StageDrift
    coefficients: Coefficients
    first: Stage
    last: Count
    estimator: Estimator | None = None


# Gives the last stage, and the error estimate, which has no derivative.
Sweep = Callable[[Recurrence], tuple[Stage, Y]]


def stage_from(y0: Y, increment: Y) -> Stage:
    return Stage(tree.add(y0, increment), increment)


def first_stage(coefficients: Coefficients, y0: Y, slope: Y) -> Stage:
    """Stage 1 without noise, where `slope` is h f(t0, y0)."""
    return stage_from(y0, tree.scale(coefficients(jnp.int32(1))[0], slope))


def next_stage(
    drift: StageDrift, coefficients: Coefficients, i: Count, k: Stage
) -> Stage:
    """Stage `i` from stage `i - 1`."""
    return stage_from(k.value, _next_increment(drift, *coefficients(i), k))


def _next_increment(drift: StageDrift, mu: Scalar, beta: Scalar, c: Any, k: Stage) -> Y:
    return tree.axpy(mu, drift(c, k.value), tree.scale(beta, k.increment))


def sweep(recurrence: Recurrence) -> tuple[Stage, Y]:
    """A `Sweep` with no reverse mode. For that, see `_autodiff`."""
    return noting_sweep(recurrence, lambda i, k, notes: None, None)[:2]


def noting_sweep(
    recurrence: Recurrence, note: Callable[[Count, Stage, Any], Any], notes: Any
) -> tuple[Stage, Y, Any]:
    """`sweep`, with `notes = note(i, stage i, notes)` for every stage before `last`."""
    drift, coefficients, first, last, estimator = recurrence
    one = jnp.int32(1)

    def gain_of(i: Count, mu: Scalar) -> Scalar:
        """Stage i's drift enters the estimate as this times D_i − β_i D_{i−1}."""
        return 0 * mu if estimator is None else estimator.weight(i, last, mu) / mu

    # Iteration i ends with the coefficients of the next. They settle the weight of D_i,
    # and in the carry XLA does not compute them again for each entry of the state.
    def ahead(i: Count, gain: Scalar) -> tuple[tuple, Scalar, Scalar]:
        row, runs = coefficients(i + 1), i < last
        new = jnp.where(runs, gain_of(i + 1, row[0]), gain)
        weight = jnp.where(runs, gain - new * row[1], 0)
        return row, new, weight

    # The carry is K_{i−2} and D_{i−1}, so that XLA can update both in place.
    def body(drift, before, carry):
        (value, increment, total, row, gain, notes), i = carry, before + 1
        # Under `vmap` all lanes loop alike, and one that is past `last` stands still.
        k = Stage(tree.where(i <= last, tree.add(value, increment), value), increment)
        mu, beta, c = row
        new = _next_increment(drift, mu, beta, c, k)
        increment = tree.where(i <= last, new, increment)
        row, gain, weight = ahead(i, gain)
        if total is not None:
            total = tree.axpy(weight, increment, total)
        return k.value, increment, total, row, gain, note(before, k, notes)

    # A single stage has no error to show but itself.
    total, leading = None, jnp.where(last > 1, gain_of(one, coefficients(one)[0]), 1)
    row, gain, weight = ahead(one, leading)
    if estimator is not None:
        total = tree.scale(weight, first.increment)
        if estimator.noise is not None:
            total = tree.axpy(-leading, estimator.noise, total)
    carry = (first.previous_value, first.increment, total, row, gain, notes)
    for applies, case in split.cases(drift):
        most = jnp.where(applies, eqxi.unvmap_max(last), one)
        carry = jax.lax.fori_loop(one, most, ft.partial(body, case(drift)), carry)
    value, increment, total, _, gain, notes = carry
    if total is not None:
        # Scaled so that the last increment counts once, as it does in the last stage.
        total = tree.axpy(1 / gain, total, increment)
    return stage_from(value, increment), total, notes
