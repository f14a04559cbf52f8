"""A step in two halves: one finds it and is never differentiated, one replays it."""

from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.tree_util as jtu

from .._autodiff.recomputed_loop import recomputed_tangent
from .._autodiff.reversal import Player, reversible_sweep
from .._base import tree
from .._base.types import Count, Flag
from .._control import multirate
from .._control.multirate import Rates
from .._control.pieces import Plan, Progress, Stepper
from .._control.search import Record
from .._control.state import FAILURES
from .._stages.method import Point


class Found(NamedTuple):
    record: Record
    # With a slow term.
    rates: Rates | None = None


def play(stepper: Stepper, start: Point, found: Found) -> Point:
    """The end of the step, with the derivative of the pieces and stages that it took.

    It is NaN if the step failed, so that nobody uses it.
    """
    end = _played(stepper, start, found)
    failed = found.record.state.failure != FAILURES.none
    return jtu.tree_map(lambda y: jnp.where(failed, jnp.nan, y), end)


@eqx.filter_custom_jvp
def _played(stepper: Stepper, start: Point, found: Found) -> Point:
    return found.record.end


@_played.def_jvp
def _played_jvp(primals, tangents):
    _, _, (record, rates) = primals
    failed = record.state.failure != FAILURES.none

    def replay(stepper, start):
        # A failed step gets a zero cotangent, which a NaN here would turn into NaN for
        # every parameter. So differentiate a short, finite step in its place.
        start = jtu.tree_map(
            lambda y: jnp.where(failed & ~jnp.isfinite(y), 1, y), start
        )
        if rates is None:
            return _replay(stepper, start, record, failed)
        frozen = stepper.equation.slow(0, start.output)

        def with_rates(rates):
            both = multirate.with_slow(stepper, frozen, rates, reversible_sweep)
            return _replay(both, start, record, failed)

        # Apart, so that frozen stages do not each add up a gradient for the slow term.
        nested = eqxi.unvmap_any(rates.nested)
        return jax.lax.cond(nested, lambda: with_rates(rates), lambda: with_rates(None))

    _, t_end = eqx.filter_jvp(replay, primals[:2], tangents[:2])
    return _played(*primals), t_end


def _replay(stepper: Stepper, start: Point, record: Record, failed: Flag) -> Point:
    first = Progress.start(start, stepper.equation)
    if not stepper.automatic:
        player = Player(record.trails, failed)
        return stepper.take(first, Plan.unpack(record.plans[0]), player)[0].end
    pieces = jnp.where(failed, 1, record.pieces)
    params = (stepper, record.plans, pieces, record.trails, failed)
    return _pieces(params, first, tree.stop_gradient(record.end))


def _piece(i: Count, params: tuple, at: Progress) -> Progress:
    stepper, plans, pieces, trails, failed = params
    # Only the last piece's sweep is on record. Under `vmap`, a lane that has no more
    # pieces goes through the motions of a whole step, which are finite.
    over, plan = i >= pieces, Plan.unpack(plans[jnp.minimum(i, pieces - 1)])
    player = Player(trails, failed | over, rerun=(i < pieces - 1))
    start = at._replace(ticks=jnp.where(over, 1, at.ticks))
    out, piece = stepper.take(start, plan, player)
    return tree.where(over, at, start.past(piece, plan.level, out.end))


@eqx.filter_custom_jvp
def _pieces(params: tuple, first: Progress, end: Point) -> Point:
    return end


@_pieces.def_jvp
def _pieces_jvp(primals, tangents):
    count = eqxi.unvmap_max(primals[0][2])
    t_last = recomputed_tangent(_piece, count, primals[:2], tangents[:2])
    return _pieces(*primals), t_last.point
