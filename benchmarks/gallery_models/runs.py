"""Runs one solver on many paths of a model, as a user would: with no option set."""

import time
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
from jaxtyping import Array

import diffrax_skrock as sk

from .estimates import Estimates, estimate
from .implicit_euler import implicit_euler
from .model import Model

IMPLICIT = "implicit"
# Paths to a `vmap`.
_BATCH = 500

# Takes the indices of some paths to their final states and their drift evaluations.
_Batch = Callable[[np.ndarray], tuple[Array, Array | None]]


class Run(NamedTuple):
    # Over the paths that did not fail, or None if there are too few.
    estimates: Estimates | None
    failed: int
    paths: int
    seconds: float
    # The mean over the paths that did not fail. Implicit Euler's are not counted.
    drift_evals: float | None


def _stabilized(
    solver: str, model: Model, path: diffrax.AbstractPath
) -> tuple[Array, Array]:
    def diffusion(t: Array, y: Array, args: None) -> Array | lx.AbstractLinearOperator:
        ones = jnp.ones(model.noise_shape)
        if model.channels is None:
            return lx.DiagonalLinearOperator(model.noise(y, ones))
        return jax.jacfwd(model.noise, argnums=1)(y, ones)

    sol = diffrax.diffeqsolve(
        sk.SDETerm(lambda t, y, args: model.drift(y), diffusion, path),
        getattr(sk, solver)(),
        0,
        model.t1,
        model.dt,
        jnp.array(model.y0, float),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        throw=False,
    )
    y = jnp.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], jnp.nan)
    return y, sol.solver_state.num_drift_evals


def _compile(solver: str, model: Model) -> _Batch:
    def solve(index: Array) -> tuple[Array, Array | None]:
        # Every solver gets the same Brownian paths.
        key = jr.fold_in(jr.key(0), index)
        path = sk.GridBrownianPath(0, model.t1, model.dt, model.noise_shape, key)
        if solver == IMPLICIT:
            return implicit_euler(model, path), None
        return _stabilized(solver, model, path)

    return jax.jit(jax.vmap(solve)).lower(np.arange(_BATCH)).compile()


def run(solver: str, model: Model, paths: int) -> Run:
    """In whole batches. `solver` is `IMPLICIT`, or the name of one of the package's."""
    batch, firsts = _compile(solver, model), range(0, paths, _BATCH)
    start = time.perf_counter()
    outputs = [jax.device_get(batch(first + np.arange(_BATCH))) for first in firsts]
    seconds = time.perf_counter() - start
    y, evals = jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)
    solved = np.isfinite(y).all(axis=1)
    usable = solved.sum() > 1
    return Run(
        estimates=estimate(model, y[solved].T) if usable else None,
        failed=int((~solved).sum()),
        paths=len(y),
        seconds=seconds,
        drift_evals=evals[solved].mean() if usable and evals is not None else None,
    )
