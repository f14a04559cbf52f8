import functools as ft
import math
from typing import Any

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ._autodiff.taped_loop import TapedLoop
from ._base import checks, tree
from ._base.tracing import Closed
from ._control.step import Record
from ._solvers.base import AbstractWrapper, Task, is_stabilized
from ._solvers.failure import caller


class ReversibleAdjoint(diffrax.AbstractAdjoint):
    """Backpropagates through this package's solvers by running their stages in reverse.

    The forward pass keeps each step's start and last stage. The backward pass runs the
    stages in reverse from there, so the gradient is that of the discrete solve, and
    memory does not depend on the number of stages. That evaluates the drift once more
    at each stage. Of a divided or tapered step only the last piece is kept, and the
    others are solved again from checkpoints, in time linear in their number.

    Memory is set aside for `max_steps` steps, at a few states each. So pass
    `diffeqsolve` a tight `max_steps`, or use `checkpoint_every`.

    **Arguments:**

    - `checkpoint_every`: keep only the state at every so many steps, and solve each
        stretch again when the backward pass reaches it. That costs one more solve. A
        value near √`max_steps` takes the least memory.
    """

    checkpoint_every: int | None = eqx.field(static=True)

    def __init__(self, checkpoint_every: int | None = None):
        if checkpoint_every is not None:
            checkpoint_every = checks.integer("checkpoint_every", checkpoint_every, 1)
        self.checkpoint_every = checkpoint_every

    def loop(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        *,
        terms: PyTree[diffrax.AbstractTerm],
        solver: diffrax.AbstractSolver,
        args: PyTree,
        init_state: Any,
        max_steps: int | None,
        throw: bool,
        passed_solver_state: bool,
        passed_controller_state: bool,
        **kwargs: Any,
    ) -> Any:
        del throw, passed_solver_state, passed_controller_state
        if not is_stabilized(solver):
            raise ValueError(
                f"`ReversibleAdjoint` cannot reverse `{type(solver).__name__}`: it "
                "needs a solver of `diffrax_skrock`, not wrapped in another. Use "
                "`diffrax.RecursiveCheckpointAdjoint`."
            )
        if max_steps is None:
            raise ValueError(
                "`ReversibleAdjoint` needs `diffeqsolve(..., max_steps=...)`, to know "
                "how much memory to set aside."
            )
        is_unsafe = lambda x: isinstance(x, diffrax.UnsafeBrownianPath)
        if any(map(is_unsafe, jax.tree.leaves(terms, is_leaf=is_unsafe))):
            raise ValueError(
                "`ReversibleAdjoint` does not support `UnsafeBrownianPath`. Use "
                "`GridBrownianPath`, which is as fast."
            )

        # Its shape and its loop share one trace.
        @eqx.filter_jit
        def record(x):
            task = Task(solver, terms, x.tprev, x.tnext, x.y, args, x.solver_state)
            return task.find(jnp.asarray(x.made_jump, bool))

        blank = tree.zeros_like(eqx.filter_eval_shape(record, init_state))

        def over_steps(cond, body, init, *, max_steps, buffers):
            running = lambda x: cond(x) & (x.num_steps < max_steps)

            def play(x, record):
                # One masked iteration, with the buffers that Diffrax's body expects.
                once = lambda x: _detach(body(_attach(x, record)))
                bounded = ft.partial(eqxi.while_loop, kind="bounded")
                return bounded(running, once, x, max_steps=1, buffers=buffers)

            x = jax.tree.map(jnp.asarray, _detach(init))
            parts = Closed(running, x), Closed(record, x), Closed(play, x, blank)
            length = max(min(self.checkpoint_every or max_steps, max_steps), 1)
            loop = TapedLoop(*parts, length, buffers)
            if length < max_steps:
                stretches = math.ceil(max_steps / length)
                loop = TapedLoop(loop.running, lambda _: None, loop, stretches, buffers)
            return loop(x)

        return self._loop(
            terms=terms,
            solver=_Replayed(solver),
            args=args,
            init_state=_attach(init_state, blank),
            max_steps=max_steps,
            inner_while_loop=ft.partial(eqxi.while_loop, kind="checkpointed"),
            outer_while_loop=over_steps,
            **kwargs,
        )


def _attach(x: Any, record: Record) -> Any:
    return eqx.tree_at(lambda x: x.solver_state, x, (x.solver_state, record))


def _detach(x: Any) -> Any:
    return eqx.tree_at(lambda x: x.solver_state, x, x.solver_state[0])


class _Replayed(AbstractWrapper):
    """Takes each step from the record that rides along with the solver state."""

    def step(self, *arguments: Any) -> Any:  # pyright: ignore
        terms, t0, t1, y0, args, (state, record), _ = arguments
        t0, t1 = jnp.asarray(t0), jnp.asarray(t1)
        task = Task(self.solver, terms, t0, t1, y0, args, state)
        *found, state, result = task.finish(record, caller(self.solver, t0, t1))
        return *found, (state, record), result
