"""Expectations of a solver's output without sampling, for one Brownian motion.

One step from each point of a grid, with each node of a Gauss-Hermite rule as its noise,
gives the matrix that carries the law of the chain from one step to the next.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

import diffrax_skrock as sk

# Steps run in batches of one size, so that a solver is compiled once for every grid.
BATCH = 512
# Each interpolation uses this many neighbouring points along each axis.
STENCIL = 6

Grid = Sequence[np.ndarray]


class Problem(NamedTuple):
    drift: Callable
    diffusion: Callable
    args: PyTree
    y0: Sequence[float]


class Result(NamedTuple):
    # E X(T)², for the first component X.
    second_moment: float
    # The mean number of drift evaluations of a path.
    cost: float
    # The probability that a step fails or leaves the grid, summed over the steps.
    lost: float


def gauss_hermite(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for N(0, 1). Three nodes are the paper's discrete noise."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / weights.sum()


def grid_points(grid: Grid) -> np.ndarray:
    return np.stack(np.meshgrid(*grid, indexing="ij"), -1).reshape(-1, len(grid))


def interpolation(grid: Grid, points: np.ndarray) -> scipy.sparse.csr_array:
    """The matrix from values on the grid to their interpolant at `points`."""
    count = len(points)
    columns, weights = np.zeros((count, 1), int), np.ones((count, 1))
    for axis, x in zip(grid, points.T):
        x = np.clip(x, axis[0], axis[-1])[:, None]
        first = np.clip(np.searchsorted(axis, x) - STENCIL // 2, 0, len(axis) - STENCIL)
        near, basis = first + np.arange(STENCIL), np.ones((count, STENCIL))
        for shift in range(1, STENCIL):
            other = np.roll(axis[near], shift, axis=1)
            basis *= (x - other) / (axis[near] - other)
        columns = (columns[..., None] * len(axis) + near[:, None]).reshape(count, -1)
        weights = (weights[..., None] * basis[:, None]).reshape(count, -1)
    starts = np.arange(count + 1) * weights.shape[1]
    shape = (count, np.prod([len(axis) for axis in grid]))
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)


def laws(
    grid: Grid, ends: np.ndarray, weights: np.ndarray, y0: Sequence[float], steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The law on the grid before the last step, and its sum over the steps.

    `ends[i, k]` is where a step from point i lands, with probability `weights[k]`.
    """
    landings = (w * interpolation(grid, ends[:, k]) for k, w in enumerate(weights))
    transfer = sum(landings).T
    law = visits = interpolation(grid, np.array([y0])).toarray()[0]
    for _ in range(steps - 1):
        law = transfer @ law
        visits = visits + law
    return law, visits


@eqx.filter_jit
def _step_batch(
    solver: diffrax.AbstractSolver, problem: Problem, h: Array, y: Array, noise: Array
) -> tuple[Array, Array]:
    def step(y: Array, noise: Array) -> tuple[Array, Array]:
        # The halves of the step add up to the increment. PSK-ROCK's postprocessor
        # takes its noise from their difference.
        difference, total = jnp.sqrt(h) * noise
        w = jnp.array([0, (total + difference) / 2, total])
        path = diffrax.LinearInterpolation(h * jnp.array([0, 0.5, 1]), w)
        terms = sk.SDETerm(problem.drift, problem.diffusion, path)
        at = (jnp.zeros_like(h), h, y, problem.args)
        y1, _, _, state, _ = solver.step(terms, *at, solver.init(terms, *at), False)
        return y1, state.num_drift_evals

    return jax.vmap(step)(y, noise)


def _steps(
    solver: diffrax.AbstractSolver,
    problem: Problem,
    h: float,
    points: np.ndarray,
    noises: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The end and the cost of a step, for every point and every noise."""
    # As arrays, the damping and the parameters are traced too.
    traced = jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, float) else x, (solver, problem, h)
    )
    count, shape = len(points) * len(noises), (len(points), len(noises))
    pairs = np.minimum(np.arange(count + -count % BATCH), count - 1).reshape(-1, BATCH)
    point, noise = np.divmod(pairs, len(noises))
    batches = [_step_batch(*traced, *xs) for xs in zip(points[point], noises[noise])]
    ends, costs = (np.concatenate(parts)[:count] for parts in zip(*batches))
    return ends.reshape(*shape, -1), costs.reshape(shape)


def solve(
    solver: diffrax.AbstractSolver,
    problem: Problem,
    t1: float,
    steps: int,
    grid: Grid,
    nodes: int = 3,
) -> Result:
    """What infinitely many samples of `steps` equal steps from 0 to `t1` would give."""
    xi, weights = gauss_hermite(nodes)
    # The second draw enters E X² as a square, for which ±1 is exact. With 0 the solver
    # reports its chain, not postprocessed.
    second = [0.0, -1.0, 1.0] if isinstance(solver, sk.PSKROCK) else [0.0]
    points, noises = grid_points(grid), grid_points([np.array(second), xi])
    ends, costs = _steps(solver, problem, t1 / steps, points, noises)

    low, high = points[0], points[-1]
    lost = ~np.all((low <= ends) & (ends <= high), axis=-1)
    ends = np.where(np.isfinite(ends), np.clip(ends, low, high), points[:, None])
    chain = ends[:, :nodes]
    reported = ends[:, nodes:] if len(second) > 1 else chain
    squares = (reported[..., 0] ** 2).reshape(len(points), -1, nodes).mean(axis=1)

    law, visits = laws(grid, chain, weights, problem.y0, steps)
    return Result(
        second_moment=law @ squares @ weights,
        cost=visits @ costs[:, :nodes] @ weights,
        lost=abs(visits @ lost[:, :nodes] @ weights),
    )
