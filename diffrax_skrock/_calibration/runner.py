"""Runs batches of paths, and keeps count of what they cost."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base import Scalar
from .moments import Moments, Tolerance
from .problem import Problem

# No verdict rests on fewer paths, or a standard error could not be trusted.
FIRST_PATHS = 256
# Each look at an ensemble is a chance to be misled, so it grows by a factor.
_GROWTH = 1.5
# Seconds before the bar first shows.
_DELAY = 2.0
# Most calls end well inside their budget, so a time to go would mislead.
_FORMAT = "{elapsed} |{bar:20}| {percentage:.0f}% of max_evals: {desc}"


class Batch(eqx.Module):
    observables: dict[str, Float[Array, "paths ..."]]
    failed: Bool[Array, " paths"]
    # These are a candidate's alone: its cost, its largest ρ, and its `FAILURES`.
    evals: Float[Array, " paths"] | None = None
    peak_radius: Float[Array, " paths"] | None = None
    failure: Any = None


def progress_bar(enabled: bool) -> Any:
    # In a notebook that has no widgets this import warns, so it waits until here.
    from tqdm.auto import tqdm

    # With `None`, tqdm is quiet unless it writes to a terminal or a notebook.
    style: Any = dict(bar_format=_FORMAT, delay=_DELAY, miniters=0, leave=False)
    return tqdm(total=1, disable=None if enabled else True, **style)


@functools.partial(jax.jit, static_argnames="size")
def _keys(key: PRNGKeyArray, stream: int, first: int, size: int) -> PRNGKeyArray:
    indices = jnp.uint32(first) + jnp.arange(size, dtype=jnp.uint32)
    return jax.vmap(jr.fold_in, (None, 0))(jr.fold_in(key, stream), indices)


@dataclasses.dataclass
class Runner:
    problem: Problem
    key: PRNGKeyArray
    batch_size: int
    max_evals: float
    tolerance: Tolerance
    bar: Any
    spent: float = 0
    # The shape of each observable, once a batch has run.
    shapes: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)

    @property
    def left(self) -> float:
        return self.max_evals - self.spent

    def time(self, t: float) -> Scalar:
        return jnp.asarray(t, self.problem.t0.dtype)

    def whole_batches(self, paths: float = FIRST_PATHS) -> int:
        return self.batch_size * math.ceil(paths / self.batch_size)

    def more_paths(self, paths: int, cost: float, evals: float) -> int:
        """How many to add to `paths` of `cost` each, for no more than `evals`."""
        wanted = self.whole_batches(max((_GROWTH - 1) * paths, FIRST_PATHS - paths))
        affordable = self.batch_size * math.floor(evals / (cost * self.batch_size))
        return max(min(wanted, affordable), 0)

    def run(self, program: Callable, stream: int, first: int, activity: str) -> Batch:
        """`program(keys)` from path number `first` on. Two streams are independent."""
        self.bar.set_description_str(activity, refresh=False)
        self.bar.update(min(self.spent / self.max_evals, 1) - self.bar.n)
        batch = jax.device_get(program(_keys(self.key, stream, first, self.batch_size)))
        self.shapes = {name: x.shape[1:] for name, x in batch.observables.items()}
        return batch

    def record(self, batch: Batch, moments: Moments) -> None:
        columns = [x.reshape(self.batch_size, -1) for x in batch.observables.values()]
        moments.add(np.hstack(columns, dtype=np.float64), np.asarray(batch.failed))

    def entry_name(self, entry: int) -> str:
        """Of a column of what `record` adds."""
        for name, shape in self.shapes.items():
            if entry < math.prod(shape):
                index = ", ".join(map(str, np.unravel_index(entry, shape)))
                return f"{name}[{index}]" if shape else name
            entry -= math.prod(shape)
        raise IndexError(entry)


def solve_path(
    problem: Problem, terms: Any, solver: diffrax.AbstractSolver, **stepping: Any
) -> tuple[Batch, Any]:
    sol = diffrax.diffeqsolve(
        terms,
        solver,
        problem.t0,
        problem.t1,
        y0=problem.y0,
        args=problem.args,
        saveat=diffrax.SaveAt(subs=problem.saveat.subs, solver_state=True),
        # Its loop is a plain `while`, and it takes every kind of Brownian path.
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
        **stepping,
    )
    observables = problem.observables(sol)
    finite = [jnp.isfinite(x).all() for x in jax.tree.leaves((observables, sol.ys))]
    solved = jnp.stack([sol.result == diffrax.RESULTS.successful, *finite]).all()
    return Batch(observables=observables, failed=~solved), sol.solver_state
