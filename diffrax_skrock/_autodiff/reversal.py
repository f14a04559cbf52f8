"""The derivative of the stage recurrence, which runs it backwards.

With little damping β_i ≈ 1, and the recurrence is about as stable backwards as
forwards. Otherwise round-off grows by as much as the stages contracted a stiff mode. So
a strongly damped method keeps a few stages on the way, at fixed fractions of the sweep,
and the reversal starts afresh from each of those anchors.
"""

from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._base import Count, Flag, Y, tree
from .._equation import split
from .._stages.recurrence import (
    Coefficients,
    Recurrence,
    Stage,
    StageDrift,
    Sweep,
    next_stage,
    noting_sweep,
    sweep,
)
from .reversible_loop import Undo, loop_tangent


class Anchors(NamedTuple):
    indices: Int[Array, " anchors"]
    stages: Stage


class Trail(NamedTuple):
    """All that is kept of a sweep."""

    end: Stage
    anchors: Anchors | None


def recorded_sweep(
    recurrence: Recurrence, fractions: tuple[float, ...] = ()
) -> tuple[Trail, Y]:
    """With an anchor at each of these `fractions`."""
    if not fractions:
        end, error = sweep(recurrence)
        return Trail(end, None), error
    indices = jnp.array(fractions, jnp.float32) * recurrence.last.astype(jnp.float32)
    indices = jnp.ceil(indices).astype(jnp.int32)

    def note(i, k, stages):
        # The slot of the next anchor, whose own stage is the last to be put there.
        slot = jnp.sum(indices < i)
        return jax.tree.map(lambda xs, x: xs.at[slot].set(x, mode="drop"), stages, k)

    blank = tree.stacked(recurrence.first, len(fractions))
    end, error, stages = noting_sweep(recurrence, note, blank)
    return Trail(end, Anchors(indices, stages)), error


def recorder(fractions: tuple[float, ...], trails: list[Trail]) -> Sweep:
    """A sweep that appends the trail of each of its calls to `trails`."""

    def record(recurrence: Recurrence) -> tuple[Stage, Y]:
        trail, error = recorded_sweep(recurrence, fractions)
        trails.append(trail)
        return trail.end, error

    return record


def player(
    fractions: tuple[float, ...], trails: list[Trail], skip: Flag, rerun: Flag | None
) -> Sweep:
    """A differentiable sweep that runs no stage: it repeats a `recorder`'s trails.

    The drift must be a PyTree that closes over no tracer. With `skip`, the derivative
    passes straight through. With `rerun`, the trails are of some other sweep, so this
    one is run after all.
    """
    remaining = iter(trails)

    def play(recurrence: Recurrence) -> tuple[Stage, Y]:
        (drift, coefficients, first, last, _), trail = recurrence, next(remaining)
        last, fixed = jnp.where(skip, 1, last), tree.stop_gradient(recurrence[:3])
        if rerun is not None:
            again = Recurrence(*fixed, jnp.where(rerun, last, 1))
            trail = tree.where(rerun, recorded_sweep(again, fractions)[0], trail)
        end = tree.where(skip, fixed[2], trail.end)
        end = _swept(_Params(drift, coefficients, last, trail.anchors), first, end)
        return end, tree.zeros_like(end.value)

    return play


def reversible_sweep(recurrence: Recurrence) -> tuple[Stage, Y]:
    """A sweep that records and plays in one go, with no anchors."""
    drift, coefficients, first, last, _ = recurrence
    end, error = sweep(tree.stop_gradient(recurrence))
    return _swept(_Params(drift, coefficients, last, None), first, end), error


class _Params(NamedTuple):
    drift: StageDrift
    coefficients: Coefficients
    last: Count
    anchors: Anchors | None


class _Iterate(NamedTuple):
    stage: Stage
    # For each leaf, the size under which the reversal keeps an entry's sign.
    floors: Y


def _forwards(n: Count, params: _Params, x: _Iterate) -> _Iterate:
    stage = next_stage(params.drift, params.coefficients, n + 2, x.stage)
    return x._replace(stage=tree.where(n + 2 <= params.last, stage, x.stage))


def _backwards(n: Count, params: _Params, x: _Iterate) -> _Iterate:
    (drift, coefficients, last, anchors), i, k = params, n + 2, x.stage
    if anchors is not None:
        here = anchors.indices == i
        anchor = jax.tree.map(lambda xs: xs[jnp.argmax(here)], anchors.stages)
        # As a correction, so that a second derivative still sees the stage move.
        anchored = tree.add(k, tree.stop_gradient(tree.sub(anchor, k)))
        k = tree.where(jnp.any(here) & (i < last), anchored, k)
    mu, beta, c = coefficients(i)
    value = jax.tree.map(_signed, k.previous_value, k.value, x.floors)
    value = tree.where(i <= last, value, k.value)
    # The pullback takes the drift at this same point, and XLA evaluates it once.
    increment = tree.scale(1 / beta, tree.axpy(-mu, drift(c, value), k.increment))
    return x._replace(stage=Stage(value, tree.where(i <= last, increment, k.increment)))


def _signed(value: Array, later: Array, floor: Array) -> Array:
    if jnp.iscomplexobj(value):
        return value
    return jnp.where((abs(value) < floor) & ((value < 0) != (later < 0)), -value, value)


def _retry(last: _Iterate, first: _Iterate) -> tuple[_Iterate, Flag]:
    """Round-off can take an entry through zero, where a fractional power is NaN.

    Keeping the signs of small entries cures that. It would be wrong for entries in
    small units, so it is done only for a reversal that has failed.
    """
    failed = ~tree.all_finite(first.stage.increment)

    def floor(end: Array, old: Array) -> Array:
        size = float(jnp.finfo(old.dtype).eps) ** 0.5 * jnp.max(abs(end), initial=0)
        return jnp.where(failed, jax.lax.stop_gradient(size), old)

    floors = jax.tree.map(floor, last.stage.value, last.floors)
    return last._replace(floors=floors), failed


@eqx.filter_custom_jvp
def _swept(params: _Params, first: Stage, end: Stage) -> Stage:
    return end


@_swept.def_jvp
def _swept_jvp(primals, tangents):
    # Through `_swept` again, so that a second derivative sees `end` move.
    end = _swept(*primals)
    (params, first, _), (t_params, t_first, _) = primals, tangents
    floors = jax.tree.map(lambda x: jnp.zeros((), x.real.dtype), end.value)
    first, last = _Iterate(first, floors), _Iterate(end, floors)
    t_x = _Iterate(t_first, jax.tree.map(lambda _: None, floors))
    for applies, case in split.cases(params):
        trips = jnp.where(applies, eqxi.unvmap_max(params.last) - 1, 0)
        operands = (case(params), first), (case(t_params), t_x)
        t_x = loop_tangent(_forwards, Undo(_backwards, _retry), trips, *operands, last)
    return end, t_x.stage
