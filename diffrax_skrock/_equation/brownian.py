import math
from numbers import Integral
from typing import ClassVar, Literal, get_args

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base import Count, Scalar, ScalarLike, Y, checks, tree

Increments = Literal["gaussian", "three_point"]

_BLURRED = 0.25


def draw(key: PRNGKeyArray, like: PyTree, increments: Increments = "gaussian") -> Y:
    """Independent variables of mean 0 and variance 1, shaped as `like`."""

    def leaf(key, x):
        if increments == "gaussian":
            return jr.normal(key, x.shape, x.dtype)
        u = jr.uniform(key, x.shape, x.dtype)
        sign = (u > 5 / 6).astype(x.dtype) - (u < 1 / 6).astype(x.dtype)
        return math.sqrt(3) * sign

    leaves, structure = jax.tree.flatten(like)
    keys = [key] if len(leaves) == 1 else jr.split(key, len(leaves))
    return structure.unflatten([leaf(k, x) for k, x in zip(keys, leaves)])


def _round_off(time: Array, origin: Array, dt: Array) -> Array:
    """A computed time's error in cells. Infinite where int32 cannot count them."""
    cells = (jnp.abs(time) + jnp.abs(origin)) / dt
    error = 2 * jnp.finfo(time.dtype).eps * (cells + 1)
    return jnp.where(jnp.abs(time - origin) < 2.0**31 * dt, error, jnp.inf)


class GridBrownianPath(diffrax.AbstractBrownianPath):
    """Brownian motion at one draw per step, in constant memory.

    Each cell `[t0 + k dt, t0 + (k + 1) dt]` has its own increment, keyed by `k`. So the
    path is a deterministic function of `key`, and is safe to backpropagate through.

    A step over one cell costs one draw, and a step over several cells the sum of
    theirs. A time inside a cell is reached by bisecting a Brownian bridge, which is
    consistent but costs a draw per level. For adaptive steps, or for solvers that need
    Lévy area, use `diffrax.VirtualBrownianTree`.

    **Arguments:**

    - `t0`: the start of the grid.
    - `t1`: the other end of the interval to be solved over. It may be less than `t0`.
    - `dt`: the width of a cell, normally the solver's `dt0`. Its sign is ignored.
    - `shape`: a tuple of integers, or a PyTree of `jax.ShapeDtypeStruct`s.
    - `key`: a JAX random key.
    - `increments`: `"gaussian"`, or `"three_point"` for increments of ±√(3 dt) with
        probability 1/6 each and otherwise 0. Those are bounded and keep weak orders up
        to 2, but have no strong order. If `dt` does not divide the interval, their
        cells are the steps of `diffrax.ConstantStepSize`, which evens them out.
    """

    t0: ScalarLike
    t1: ScalarLike
    dt: ScalarLike
    shape: PyTree[jax.ShapeDtypeStruct] = eqx.field(static=True)
    key: PRNGKeyArray
    increments: Increments = eqx.field(static=True)

    levy_area: ClassVar = diffrax.BrownianIncrement

    def __init__(
        self,
        t0: ScalarLike,
        t1: ScalarLike,
        dt: ScalarLike,
        shape: tuple[int, ...] | PyTree[jax.ShapeDtypeStruct],
        key: PRNGKeyArray,
        *,
        increments: Increments = "gaussian",
    ):
        self.t0 = checks.finite("t0", t0)
        self.t1 = checks.finite("t1", t1)
        dt = abs(checks.number("dt", dt, lambda x: x != 0, "other than 0"))
        with jax.numpy_dtype_promotion("standard"), jax.ensure_compile_time_eval():
            grid = jax.lax.stop_gradient(jnp.array([self.t0, self.t1, dt]) * 1.0)
            sharp = ~jnp.any(_round_off(grid[:2], grid[0], grid[2]) >= _BLURRED)
        message = (
            f"`GridBrownianPath` cannot tell its cells apart in {grid.dtype}. Use a "
            "larger `dt`, times nearer to 0, or float64."
        )
        dt = jnp.asarray(dt) if checks.is_traced(sharp) else dt
        self.dt = checks.require(dt, sharp, message)
        if isinstance(shape, tuple) and all(isinstance(n, Integral) for n in shape):
            shape = jax.ShapeDtypeStruct(tuple(map(int, shape)), jnp.result_type(float))
        for leaf in jax.tree.leaves(shape):
            is_struct = isinstance(leaf, jax.ShapeDtypeStruct)
            if not (is_struct and jnp.issubdtype(leaf.dtype, jnp.floating)):
                raise ValueError(
                    "`shape` must be a tuple of integers, or a PyTree of real "
                    f"floating-point `jax.ShapeDtypeStruct`s, got {shape!r}."
                )
        self.shape = shape
        self.key = checks.key(key)
        self.increments = checks.one_of("increments", increments, get_args(Increments))

    @eqx.filter_jit
    def evaluate(
        self,
        t0: ScalarLike,
        t1: ScalarLike | None = None,
        left: bool = True,
        use_levy: bool = False,
    ) -> PyTree[Array] | diffrax.BrownianIncrement:
        """W(t1) − W(t0), or W(t0) − W(self.t0) if `t1` is left out."""
        del left
        if t1 is None:
            t0, t1 = self.t0, t0
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(t0, t1, float)
        times = jnp.stack([jnp.asarray(t0, dtype), jnp.asarray(t1, dtype)])
        times = eqxi.nondifferentiable(times, name="The time of a `GridBrownianPath`")
        cells, fractions = self._locate(jnp.stack([times.min(), times.max()]))
        known = ~jnp.any(jnp.isnan(fractions))
        w = self._sum_cells(cells[0], jnp.where(known, cells[1], cells[0]), dtype)
        inside = lambda: self._add_fractions(w, cells, fractions)
        w = tree.when(jnp.any(fractions > 0), inside, w)
        sign = jnp.where(known, jnp.sign(times[1] - times[0]), jnp.nan)
        w = tree.scale(sign * jnp.sqrt(self._grid(dtype)[2]), w)
        if use_levy:
            dt = jax.tree.map(lambda x: (times[1] - times[0]).astype(x.dtype), w)
            return diffrax.BrownianIncrement(dt=dt, W=w)
        return w

    def _grid(self, dtype: jnp.dtype) -> list[Scalar]:
        grid = self.t0, self.t1, self.dt
        return [jax.lax.stop_gradient(jnp.asarray(x, dtype)) for x in grid]

    def _evenness(self, dtype: jnp.dtype) -> Scalar:
        """The width of `ConstantStepSize`'s later steps, over `dt`."""
        t0, t1, dt = self._grid(dtype)
        cells, slack = jnp.abs(t1 - t0) / dt, 2 * _round_off(t1, t0, dt)
        count = jnp.ceil(cells - slack)
        uneven = (count > 1) & (count - cells > slack)
        return jnp.where(uneven, cells / count, 1)

    def _width(self, cell: Count, dtype: jnp.dtype) -> ScalarLike:
        """Of a cell, over `dt`."""
        if self.increments == "gaussian":
            return 1
        width = self._evenness(dtype)
        n = jnp.where(cell < 0, -1 - cell, cell)
        return jnp.where(n == 0, 1, jnp.where(n == 1, 2 * width - 1, width))

    def _locate(self, times: Array) -> tuple[Array, Array]:
        """Each time's cell, and how far into it the time lies."""
        origin, _, dt = self._grid(times.dtype)
        # Rounding to a power-of-two fraction of a cell just above the round-off puts a
        # time meant for the grid exactly on it.
        error = _round_off(times, origin, dt)
        quantum = 4 * tree.power_of_two(error)
        position = (times - origin) / dt
        if self.increments == "three_point":
            width, far = self._evenness(times.dtype), jnp.abs(position)
            near = jnp.where(far > 1, 1 + (far - 1) / (2 * width - 1), far)
            far = jnp.where(far > 2 * width, far / width, near)
            position = jnp.sign(position) * far
            quantum = quantum * jnp.where(width < 1, 4, 1).astype(quantum.dtype)
        position = jnp.round(position / quantum) * quantum
        # The constructor has checked [t0, t1]. Far outside it, give NaN.
        position = jnp.where(error < _BLURRED, position, jnp.nan)
        cells = jnp.floor(position)
        return jnp.nan_to_num(cells).astype(jnp.int32), position - cells

    def _cell_key(self, cell: Count) -> PRNGKeyArray:
        return jr.fold_in(self.key, cell.astype(jnp.uint32))

    def _sum_cells(self, start: Count, stop: Count, dtype: jnp.dtype) -> Y:
        def add_cell(n, w):
            cell = draw(self._cell_key(start + n), self.shape, self.increments)
            spread = self._width(start + n, dtype) ** 0.5
            return tree.where(start + n < stop, tree.axpy(spread, cell, w), w)

        zeros = tree.batched_with(tree.zeros_like(self.shape), (self.key, start))
        count = eqxi.unvmap_max(stop - start)
        return jax.lax.fori_loop(jnp.int32(0), count, add_cell, zeros)

    def _add_fractions(self, w: Y, cells: Array, fractions: Array) -> Y:
        def add_end(n, w):
            part = self._within(cells[n], fractions[n])
            part = tree.scale(self._width(cells[n], fractions.dtype) ** 0.5, part)
            return tree.axpy(2 * n - 1, part, w)

        return jax.lax.fori_loop(0, 2, add_end, w)

    def _within(self, cell: Count, fraction: Scalar) -> Y:
        """W over the first `fraction` of a cell of unit width, by Lévy's bisection."""

        def bisect(carry):
            key, fraction, width, across, before = carry
            # Not `fold_in(key, 0)`: the draw over this interval has used that counter.
            keys = jr.split(jr.fold_in(key, 2**32 - 1), 3)
            spread = tree.scale(jnp.sqrt(width) / 2, draw(keys[2], self.shape))
            left_half = tree.axpy(0.5, across, spread)
            right = fraction >= 0.5
            return (
                keys[right.astype(jnp.int32)],
                2 * fraction - right.astype(fraction.dtype),
                width / 2,
                tree.where(right, tree.sub(across, left_half), left_half),
                tree.where(right, tree.add(before, left_half), before),
            )

        key = self._cell_key(cell)
        across = draw(key, self.shape, self.increments)
        init = (key, fraction, jnp.ones_like(fraction), across, tree.zeros_like(across))
        init = tree.batched_with(init, fraction)
        init = init[:3] + tree.batched_with(init[3:], key)
        return jax.lax.while_loop(lambda carry: carry[1] > 0, bisect, init)[-1]
