"""Four entries whose matrix switches in time. Each solver compiles them once."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.linalg
from support import (
    STEPS,
    saved,
    succeeded,
)

import diffrax_skrock as sk


def _family(t, y, args):
    """A matrix that switches at a given time, a cubic and a constant."""
    before, after, when, cubic, constant = args
    return jnp.where(t < when, before, after) @ y - cubic * y**3 + constant


@eqx.filter_jit
def solve_inputs(solver, y0, args, sigma, dt, seed):
    noise = lambda t, y, args: lx.DiagonalLinearOperator(jnp.full(4, sigma))
    terms = sk.SDETerm(
        _family, noise, sk.GridBrownianPath(0, 2, dt, (4,), jr.key(seed))
    )
    return diffrax.diffeqsolve(
        terms, solver, 0, 2, dt, y0, args, saveat=STEPS, max_steps=64, throw=False
    )


def inputs(
    before, after=None, when=9, cubic=0, constant=0, y0=1, sigma=0, dt=1 / 16, seed=0
):
    matrix = lambda a: np.array(np.diag(a) if np.ndim(a) == 1 else a, float)
    vector = lambda x: np.full(4, x, float)
    after = before if after is None else after
    args = (
        matrix(before),
        matrix(after),
        np.array(when, float),
        vector(cubic),
        vector(constant),
    )
    return vector(y0), args, np.array(sigma, float), np.array(dt), np.array(seed)


def solve(solver, *args, **kwargs):
    return solve_inputs(solver, *inputs(*args, **kwargs))


def rotation(real, imag):
    return scipy.linalg.block_diag([[real, imag], [-imag, real]], -1, -1)


def assert_decays(sol, most=1.5):
    """For diagonal problems that start at 1, whose first mode has rate 1."""
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
    assert np.abs(saved(sol)).max() <= most
    assert saved(sol)[-1, 0] == pytest.approx(np.exp(-2), abs=0.01)


def assert_fails(sol, cause):
    assert not succeeded(sol)
    assert sol.solver_state.failure == cause, sk.FAILURES[sol.solver_state.failure]
