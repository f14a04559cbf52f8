"""Runs solvers on many paths of a model."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from tools.implicit import solve_dense, solve_tridiagonal, theta_step

from .estimates import Estimates, estimate
from .model import Model

# A number is the θ of a hand-written method: 1 for implicit Euler, and 1/2 for the
# trapezoidal rule.
Solver = diffrax.AbstractSolver | float

# Paths to a `vmap`.
_BATCH = 500
_NEWTON_TOLERANCE = 1e-6


class Run(NamedTuple):
    # Over the paths that did not fail, or None if there are too few.
    estimates: Estimates | None
    failed: int
    paths: int
    # Drift evaluations and JVPs a step, on those paths. An implicit method's are NaN.
    work: float
    # Of the fastest batch.
    seconds: float


def _in_diffrax(
    solver: diffrax.AbstractSolver, model: Model, key: PRNGKeyArray
) -> tuple[Array, Array]:
    sol = diffrax.diffeqsolve(
        model.terms(key, model.dt),
        solver,
        0,
        model.t1,
        model.dt,
        jnp.array(model.y0, float),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        throw=False,
    )
    y = jnp.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], jnp.nan)
    state = sol.solver_state
    return y, jnp.nan if state is None else state.num_drift_evals + state.num_jvps


def _by_hand(theta: float, model: Model, path: diffrax.AbstractPath) -> Array:
    solve = partial(
        solve_tridiagonal if model.tridiagonal else solve_dense, model.drift
    )

    def step(n: Array, y: Array) -> Array:
        h = model.dt
        kick = model.noise(y, path.evaluate(n * h, (n + 1) * h))
        return theta_step(
            model.drift, solve, theta, h, y, kick, tolerance=_NEWTON_TOLERANCE
        )

    return jax.lax.fori_loop(0, model.steps, step, jnp.array(model.y0, float))


def runner(model: Model, paths: int) -> Callable[[Solver], Run]:
    """Runs in whole batches. Solvers that differ only in arrays compile once."""

    @eqx.filter_jit
    @partial(eqx.filter_vmap, in_axes=(None, 0))
    def batch(solver: Solver, index: Array) -> tuple[Array, Array]:
        # Every solver gets the same Brownian paths.
        key = jr.fold_in(jr.key(0), index)
        if isinstance(solver, float):
            y, work = _by_hand(solver, model, model.path(key, model.dt)), jnp.nan
        else:
            y, work = _in_diffrax(solver, model, key)
        return y, jnp.asarray(work)

    def run(solver: Solver) -> Run:
        outputs, clock = [], [time.perf_counter()]
        # The first batch includes the compilation, so there are at least two.
        for first in range(0, max(paths, 2 * _BATCH), _BATCH):
            outputs.append(jax.device_get(batch(solver, first + np.arange(_BATCH))))
            clock.append(time.perf_counter())
        y, work = map(np.concatenate, zip(*outputs))
        solved = np.isfinite(y).all(axis=1)
        usable = solved.sum() > 1
        return Run(
            estimates=estimate(model, y[solved].T) if usable else None,
            failed=int((~solved).sum()),
            paths=len(y),
            work=work[solved].mean() / model.steps if usable else np.nan,
            seconds=np.diff(clock).min(),
        )

    return run
