"""The derivative of the stage recurrence, which runs it backwards.

With little damping β_i ≈ 1, and the recurrence is about as stable backwards as
forwards. Otherwise round-off grows by as much as the stages contracted a stiff mode. So
a strongly damped method keeps a few stages on the way, at fixed fractions of the sweep,
and the reversal starts afresh from each of those anchors.
"""

from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Int

from .._base import tree
from .._base.types import Count, Flag, Y
from .._equation import split
from .._stages.estimate import Estimator
from .._stages.recurrence import (
    Coefficients,
    Stage,
    StageDrift,
    next_stage,
    noting_sweep,
    sweep,
)
from .reversible_loop import Retried, loop_tangent


class Anchors(NamedTuple):
    indices: Int[Array, " anchors"]
    stages: Stage


class Trail(NamedTuple):
    """All that is kept of a sweep."""

    end: Stage
    anchors: Anchors | None


def _recorded_sweep(
    fractions: tuple[float, ...],
    drift: StageDrift,
    coefficients: Coefficients,
    first: Stage,
    last: Count,
    estimator: Estimator | None = None,
) -> tuple[Trail, Y]:
    if not fractions:
        end, error = sweep(drift, coefficients, first, last, estimator)
        return Trail(end, None), error
    indices = jnp.array(fractions, jnp.float32) * last.astype(jnp.float32)
    indices = jnp.ceil(indices).astype(jnp.int32)

    def note(i, k, stages):
        # The slot of the next anchor, whose own stage is the last to be put there.
        slot = jnp.sum(indices < i)
        return jtu.tree_map(lambda xs, x: xs.at[slot].set(x, mode="drop"), stages, k)

    blank = jtu.tree_map(lambda x: jax.lax.broadcast(x, indices.shape), first)
    end, error, stages = noting_sweep(
        drift, coefficients, first, last, estimator, note, blank
    )
    return Trail(end, Anchors(indices, stages)), error


class Recorder:
    """A `Sweep` that keeps the trail of each of its calls."""

    def __init__(self, fractions: tuple[float, ...]):
        self.fractions = fractions
        self.trails: list[Trail] = []

    def __call__(self, *args: Any, **kwargs: Any) -> tuple[Stage, Y]:
        trail, error = _recorded_sweep(self.fractions, *args, **kwargs)
        self.trails.append(trail)
        return trail.end, error


class Player:
    """A differentiable `Sweep` that runs no stage: it repeats a `Recorder`'s trails.

    The drift must be a PyTree that closes over no tracer. With `skip`, the derivative
    passes straight through. With `rerun`, the trails are of some other sweep, so this
    one is run after all.
    """

    def __init__(
        self,
        fractions: tuple[float, ...],
        trails: list[Trail],
        skip: Flag,
        rerun: Flag | None = None,
    ):
        self.fractions = fractions
        self.trails = iter(trails)
        self.skip = skip
        self.rerun = rerun

    def __call__(
        self,
        drift: StageDrift,
        coefficients: Coefficients,
        first: Stage,
        last: Count,
        estimator: Estimator | None = None,
    ) -> tuple[Stage, Y]:
        trail, last = next(self.trails), jnp.where(self.skip, 1, last)
        fixed = tree.stop_gradient((drift, coefficients, first))
        if self.rerun is not None:
            stages = jnp.where(self.rerun, last, 1)
            again, _ = _recorded_sweep(self.fractions, *fixed, stages)
            trail = tree.where(self.rerun, again, trail)
        end = tree.where(self.skip, fixed[2], trail.end)
        end = _swept(_Params(drift, coefficients, last, trail.anchors), first, end)
        return end, tree.zeros_like(end.value)


def reversible_sweep(
    drift: StageDrift,
    coefficients: Coefficients,
    first: Stage,
    last: Count,
    estimator: Estimator | None = None,
) -> tuple[Stage, Y]:
    """A `Sweep` that records and plays in one go, with no anchors."""
    fixed = tree.stop_gradient((drift, coefficients, first, last, estimator))
    end, error = sweep(*fixed)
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
        anchor = jtu.tree_map(lambda xs: xs[jnp.argmax(here)], anchors.stages)
        # As a correction, so that a second derivative still sees the stage move.
        anchored = tree.add(k, tree.stop_gradient(tree.sub(anchor, k)))
        k = tree.where(jnp.any(here) & (i < last), anchored, k)
    mu, beta, c = coefficients(i)
    value = jtu.tree_map(_signed, k.previous_value, k.value, x.floors)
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

    floors = jtu.tree_map(floor, last.stage.value, last.floors)
    return last._replace(floors=floors), failed


@eqx.filter_custom_jvp
def _swept(params: _Params, first: Stage, end: Stage) -> Stage:
    return end


@_swept.def_jvp
def _swept_jvp(primals, tangents):
    # Through `_swept` again, so that a second derivative sees `end` move.
    end = _swept(*primals)
    (params, first, _), (t_params, t_first, _) = primals, tangents
    floors = jtu.tree_map(lambda x: jnp.zeros((), x.real.dtype), end.value)
    first, last = _Iterate(first, floors), _Iterate(end, floors)
    t_x = _Iterate(t_first, jtu.tree_map(lambda _: None, floors))
    for applies, case in split.cases(params):
        trips = jnp.where(applies, eqxi.unvmap_max(params.last) - 1, 0)
        operands = (case(params), first), (case(t_params), t_x)
        t_x = loop_tangent(
            _forwards, Retried(_backwards, _retry), trips, *operands, last
        )
    return end, t_x.stage
