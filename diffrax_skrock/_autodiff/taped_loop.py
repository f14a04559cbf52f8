"""A loop whose derivative reads each iteration from a tape and never reruns it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._base import Count, Flag, tree
from .reversible_loop import Undo, loop_tangent


class TapedLoop(eqx.Module):
    """`x = play(x, record(x))` while `running(x)`, at most `length` times.

    `record` is not differentiated. The three functions are PyTrees that close over no
    tracer, and `play` leaves a lane that has stopped running as it is. `buffers(x)`
    are the write-only parts of `x`, which stay off the tape.

    A `TapedLoop` can be the `play` of another, which then holds its checkpoints.
    """

    running: Callable[[PyTree], Flag]
    record: Callable[[PyTree], PyTree]
    play: Callable[[PyTree, PyTree], PyTree]
    length: int = eqx.field(static=True)
    buffers: Callable[[PyTree], Any] = eqx.field(static=True)

    def __call__(self, x: PyTree, record: None = None) -> PyTree:
        return _run(self, x)

    def entry(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """What the tape holds for the iteration that starts from `x`."""
        off_tape = {id(leaf) for leaf in jax.tree.leaves(self.buffers(x))}
        kept = jax.tree.map(lambda leaf: None if id(leaf) in off_tape else leaf, x)
        return kept, self.record(x)

    def forwards(self, x: PyTree, tape: PyTree | None) -> tuple[Count, PyTree, PyTree]:
        def cond(carry):
            i, x, _ = carry
            return (i < self.length) & eqxi.unvmap_any(self.running(x))

        def body(carry):
            i, x, tape = carry
            entry = self.entry(x)
            if tape is not None:
                write = lambda xs, x: jax.lax.dynamic_update_index_in_dim(xs, x, i, 0)
                tape = jax.tree.map(write, tape, entry)
            return i + 1, self.play(x, entry[1]), tape

        return jax.lax.while_loop(cond, body, (jnp.int32(0), x, tape))


@eqx.filter_custom_jvp
def _run(loop: TapedLoop, x: PyTree) -> PyTree:
    return loop.forwards(x, None)[1]


@_run.def_jvp
def _run_jvp(primals, tangents):
    (loop, first), (t_loop, t_first) = primals, tangents
    blank = tree.zeros_like(eqx.filter_eval_shape(loop.entry, first))
    count, last, tape = loop.forwards(first, tree.stacked(blank, loop.length))
    primals = (loop.play, tape), first
    tangents = (t_loop.play, jax.tree.map(lambda _: None, tape)), t_first
    return last, loop_tangent(_body, Undo(_lookup), count, primals, tangents, last)


def _read(i: Count, tape: PyTree) -> PyTree:
    return jax.tree.map(lambda xs: jax.lax.dynamic_index_in_dim(xs, i, 0, False), tape)


def _body(i: Count, params: PyTree, x: PyTree) -> PyTree:
    play, (_, records) = params
    return play(x, _read(i, records))


def _lookup(i: Count, params: PyTree, x: PyTree) -> PyTree:
    _, (starts, _) = params
    return eqx.combine(_read(i, starts), x)
