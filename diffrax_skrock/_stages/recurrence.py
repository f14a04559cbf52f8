"""The one stage recurrence that every method runs.

    D_i = μ_i h f(t0 + c_{i−1} h, K_{i−1}) + β_i D_{i−1},    K_i = K_{i−1} + D_i

Carrying the increment D keeps float32 accurate.
"""

import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Scalar, Y
from .._equation import split
from .estimate import Estimator

_Notes = TypeVar("_Notes")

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


class Sweep(Protocol):
    def __call__(
        self,
        drift: StageDrift,
        coefficients: Coefficients,
        first: Stage,
        last: Count,
        estimator: Estimator | None = None,
    ) -> tuple[Stage, Y]:
        """Stage `last` from stage 1, and the estimate, which has no derivative."""
        ...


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


def sweep(
    drift: StageDrift,
    coefficients: Coefficients,
    first: Stage,
    last: Count,
    estimator: Estimator | None = None,
) -> tuple[Stage, Y]:
    """A `Sweep` with no reverse mode. For that, see `_autodiff`."""
    ignore = lambda i, k, notes: None
    return noting_sweep(drift, coefficients, first, last, estimator, ignore, None)[:2]


def noting_sweep(
    drift: StageDrift,
    coefficients: Coefficients,
    first: Stage,
    last: Count,
    estimator: Estimator | None,
    note: Callable[[Count, Stage, _Notes], _Notes],
    notes: _Notes,
) -> tuple[Stage, Y, _Notes]:
    """`sweep`, with `notes = note(i, stage i, notes)` for every stage before `last`."""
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
