"""Runs a method that is made of substeps of another, forwards or for its derivative.

Substeps are numbered down to 0. Under `vmap` a lane with fewer of them starts later, so
that all lanes end together, and the last sweep of each is on record.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._base import tree
from .._base.types import Count, Flag
from .._stages.recurrence import Sweep
from .checkpoints import Checkpoints
from .reversal import Player, Recorder, Trail
from .reversible_loop import checkpointed_loop

_X = TypeVar("_X")
_Totals = TypeVar("_Totals")

# `(number, params, x, sweep) -> (x, by-products)`. It closes over no tracer.
Substep = Callable[[Count, PyTree, _X, Sweep], tuple[_X, Any]]


def repeat(
    substep: Substep[_X],
    count: Count,
    params: PyTree,
    first: _X,
    sweep: Sweep,
    checkpoints: Checkpoints,
    add: Callable[[_Totals, Any], _Totals],
) -> tuple[_X, _Totals]:
    """The end, and the by-products, which have no derivative.

    Those start from zero, and each substep's are merged into them by `add`.
    """
    assert isinstance(sweep, Recorder | Player)

    def recorded(number: Count, x: _X) -> tuple[_X, Any, list[Trail]]:
        recorder = Recorder(sweep.fractions)
        return *substep(number, params, x, recorder), recorder.trails

    # The loop's body and its shape share one trace.
    recorded = jax.jit(recorded, inline=True)
    first = tree.batched_with(first, (params, first, count))
    _, totals, trails = tree.zeros_like(jax.eval_shape(recorded, count * 0, first))
    if isinstance(sweep, Player):
        count = jnp.where(sweep.skip, 1, count)
        most = eqxi.unvmap_max(count)
        trails = [next(sweep.trails) for _ in trails]
        replay = _Replay(params, count, most, trails, sweep.skip, sweep.rerun)
        body = lambda i, replay, x: _replayed(substep, sweep.fractions, i, replay, x)
        return checkpointed_loop(body, checkpoints, most, replay, first), totals

    most = eqxi.unvmap_max(count)

    def body_forwards(i, carry):
        number, (x, totals, _) = most - 1 - i, carry
        new, more, trails = recorded(number, x)
        x, totals = tree.where(number < count, (new, add(totals, more)), (x, totals))
        return x, totals, trails

    init = first, *tree.batched_with((totals, trails), first)
    last, totals, trails = jax.lax.fori_loop(jnp.int32(0), most, body_forwards, init)
    sweep.trails += trails
    return last, totals


class _Replay(NamedTuple):
    params: PyTree
    length: Count
    most: Count
    trails: list[Trail]
    skip: Flag
    rerun: Flag | None


def _replayed(
    substep: Substep[_X], fractions: tuple[float, ...], i: Count, replay: _Replay, x: _X
) -> _X:
    number = replay.most - 1 - i
    waits = number >= replay.length
    rerun = (number > 0) | (False if replay.rerun is None else replay.rerun)
    player = Player(fractions, replay.trails, replay.skip | waits, rerun & ~waits)
    return tree.where(waits, x, substep(number, replay.params, x, player)[0])
