"""The derivative of a step: a replay of the pieces and stages that it took."""

from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
import jax.tree_util as jtu

from .._autodiff.checkpoints import Checkpoints
from .._autodiff.reversal import Player, Trail
from .._autodiff.reversible_loop import checkpointed_loop
from .._base import tree
from .._base.types import Count, Flag
from .._control.state import FAILURES
from .._control.step import Plan, Progress, Record, Stepper
from .._stages.method import Point


def play(stepper: Stepper, start: Point, record: Record) -> Point:
    """The end of the step, with its derivative. It is NaN if the step failed."""
    end, failed = _played(stepper, start, record), record.state.failure != FAILURES.none
    return jtu.tree_map(lambda y: jnp.where(failed, jnp.nan, y), end)


class _Replay(NamedTuple):
    stepper: Stepper
    plans: Plan
    pieces: Count
    trails: list[Trail]
    failed: Flag


@eqx.filter_custom_jvp
def _played(stepper: Stepper, start: Point, record: Record) -> Point:
    return record.end._replace(memo=None)


@_played.def_jvp
def _played_jvp(primals, tangents):
    record = primals[2]
    failed = record.state.failure != FAILURES.none

    def replay(stepper, start):
        # A failed step is differentiated as a short one from a harmless state.
        first = stepper.start(tree.stand_in(failed, start))
        pieces = jnp.where(failed, 1, record.pieces)
        params = _Replay(stepper, record.plans, pieces, record.trails, failed)
        if stepper.max_pieces == 1:
            return _piece(jnp.int32(0), params, first).point._replace(memo=None)
        checkpoints = Checkpoints.up_to(stepper.max_pieces, radix=4)
        last = tree.stop_gradient(first._replace(point=record.end))
        count = eqxi.unvmap_max(pieces)
        last = checkpointed_loop(_piece, checkpoints, count, params, first, last)
        return last.point._replace(memo=None)

    _, t_end = eqx.filter_jvp(replay, primals[:2], tangents[:2])
    return _played(*primals), t_end


def _piece(i: Count, params: _Replay, at: Progress) -> Progress:
    stepper, pieces = params.stepper, params.pieces
    plan = jtu.tree_map(lambda xs: xs[jnp.minimum(i, pieces - 1)], params.plans)
    # Under `vmap`, a lane with no more pieces goes through the motions of a last one.
    over = i >= pieces
    start = at._replace(left=jnp.where(over, plan.share, at.left))
    whole = stepper.equation
    piece = whole if stepper.max_pieces == 1 else start.next_piece(whole, plan.share)
    # Only the last piece's sweeps are on record.
    rerun = i < pieces - 1 if stepper.max_pieces > 1 else None
    player = Player(stepper.method._anchors, params.trails, params.failed | over, rerun)
    coefficients = stepper.coefficients(plan)
    end = stepper.method._advance(piece, coefficients, at.point, player).end
    return tree.where(over, at, start.past(plan.share, piece, end))
