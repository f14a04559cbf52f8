"""The derivative of a step: one loop over its substeps, which replays their stages.

A substep is a piece, or a part of a tapered one. Under `vmap` a lane with fewer of them
starts later, so that all lanes end together, on the sweep that is on record.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .._autodiff.checkpoints import Checkpoints
from .._autodiff.reversal import Trail, player
from .._autodiff.reversible_loop import checkpointed_loop
from .._base import Count, Flag, Y, tree
from .._control.state import FAILURES
from .._control.step import Packed, Plan, Progress, Record, Stepper
from .._control.substeps import substep
from .._stages.ladder import HALVES, MAX_RUNGS
from .._stages.method import Point

# A substep that may take a `SlowTerm` adds to the gradient of all its parameters, even
# when it adds zeros. Above this many parameters, that costs more than the substep.
_LARGE = 8192


def play(stepper: Stepper, start: Point, record: Record) -> Point:
    """The end of the step, with its derivative. It is NaN if the step failed."""
    end, failed = _played(stepper, start, record), record.state.failure != FAILURES.none
    return jax.tree.map(lambda y: jnp.where(failed, jnp.nan, y), end)


@eqx.filter_custom_jvp
def _played(stepper: Stepper, start: Point, record: Record) -> Point:
    return record.end


@_played.def_jvp
def _played_jvp(primals, tangents):
    replay = lambda stepper, start: _replay(stepper, start, primals[2])
    return _played(*primals), eqx.filter_jvp(replay, primals[:2], tangents[:2])[1]


class _Script(NamedTuple):
    stepper: Stepper
    plans: Packed
    trails: list[Trail]
    # The substeps: before the last piece, in all, and the most of any lane.
    earlier: Count
    total: Count
    most: Count
    thaws: bool = True


class _Cursor(NamedTuple):
    at: Progress
    # The value at which a `SlowTerm` is frozen.
    force: Y | None


def _replay(stepper: Stepper, start: Point, record: Record) -> Point:
    earlier, closing = record.pieces - 1, 1
    checkpoints = Checkpoints.up_to(stepper.max_pieces, radix=4)
    if tapers := stepper.method._tapers:
        earlier, closing = HALVES * earlier, _plan(record.plans, earlier).size
        # Enough to keep every rung of a usual step, so that few are recomputed.
        longest = HALVES * (stepper.max_pieces - 1) + MAX_RUNGS
        checkpoints = Checkpoints.up_to(longest, radix=20)
    # A failed step has no substep, and so is differentiated at a harmless state.
    failed, slow = record.state.failure != FAILURES.none, stepper.equation.slow
    start, count = tree.stand_in(failed, start), jnp.where(failed, 0, earlier + closing)
    most = jnp.maximum(eqxi.unvmap_max(count), 1)
    script = _Script(stepper, record.plans, record.trails, earlier, count, most)
    force = None if slow is None else slow(0, start.output)
    first = _Cursor(stepper.start(start), force)
    if stepper.max_pieces == 1 and not tapers:
        return _substep(most - 1, script, first).at.point
    last = tree.stop_gradient(first._replace(at=first.at._replace(point=record.end)))
    if slow is not None and tree.size(eqx.filter(slow, eqx.is_array)) > _LARGE:
        # A step that only freezes the term gets a loop that never takes it.
        plain = ~eqxi.unvmap_any(_thaws(record) & ~failed)
        equation = dataclasses.replace(stepper.equation, slow=tree.stop_gradient(slow))
        stepper = stepper._replace(equation=equation)
        frozen = script._replace(stepper=stepper, thaws=False)
        count, same = jnp.where(plain, most, 0), tree.stop_gradient(first)
        first = checkpointed_loop(_substep, checkpoints, count, frozen, first, same)
        most = most - count
    return checkpointed_loop(_substep, checkpoints, most, script, first, last).at.point


def _plan(plans: Packed, piece: Count) -> Plan:
    return Packed(plans.share[piece], plans.word[piece]).unpacked


def _thaws(record: Record) -> Flag:
    """Whether the step has taken its `SlowTerm` anywhere but at its start."""
    plans, pieces = record.plans.unpacked, record.pieces
    assert plans.evaluates is not None and plans.joined is not None
    numbers = jnp.arange(len(plans.share), dtype=pieces.dtype)
    midway = jnp.any(plans.evaluates, where=numbers < pieces - 1)
    return midway | jnp.any(plans.joined, where=numbers < pieces)


def _substep(i: Count, script: _Script, cursor: _Cursor) -> _Cursor:
    (at, force), stepper, slow = cursor, script.stepper, script.stepper.equation.slow
    # The number of substeps after this one, and the number that this lane has taken.
    following = script.most - 1 - i
    before = script.total - 1 - following
    waits, is_early = before < 0, before < script.earlier
    each = HALVES if stepper.method._tapers else 1
    piece = jnp.maximum(jnp.minimum(before, script.earlier), 0) // each
    plan = _plan(script.plans, piece)
    number = jnp.where(is_early & ~waits, each - 1 - before % each, following)

    if slow is not None:
        joined = plan.joined if script.thaws and stepper.joins else None
        stepper = stepper.split(force, None if joined is None else joined & ~waits)
    rerun = None if each == stepper.max_pieces == 1 else (following > 0) & ~waits
    sweep = player(stepper.method._anchors, script.trails, waits, rerun)
    past = tree.where(waits, at, substep(stepper, plan, number, at, sweep, waits)[1])
    if slow is not None and script.thaws:
        assert plan.evaluates is not None
        ends = is_early & ~waits & (number == 0) & plan.evaluates
        value = lambda: slow(1 - past.left, tree.stand_in(~ends, past.point.output))
        force = tree.when(ends, value, force)
    return _Cursor(past, force)
