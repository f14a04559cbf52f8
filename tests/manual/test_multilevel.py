"""Multilevel Monte Carlo, which needs solves at two steps to follow one path."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
import scipy.linalg
from support import slope

import diffrax_skrock as sk

pytestmark = pytest.mark.extended

LEVELS, ERROR = 4, 6e-3


@pytest.fixture(scope="module")
def example():
    file = Path(__file__).parents[2] / "examples" / "multilevel.py"
    return SimpleNamespace(**runpy.run_path(str(file)))


@pytest.fixture(scope="module")
def changes(example):
    return [x.values for x in example.multilevel(LEVELS, ERROR, jr.key(0))[1]]


def test_the_estimate_is_right(example, changes):
    n = example.N
    a = (n + 1) ** 2 * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1))
    limit = scipy.linalg.solve_continuous_lyapunov(a, -(n + 1) * np.eye(n))
    flow = scipy.linalg.expm(example.T1 * a)
    mean = flow @ (example.HEIGHT * np.sin(np.pi * example.X))
    truth = (mean.sum() ** 2 + (limit - flow @ limit @ flow.T).sum()) / (n + 1) ** 2
    assert example.exact() == pytest.approx(truth)

    noise = sum(x.var() / len(x) for x in changes) ** 0.5
    assert noise < 1.25 * ERROR
    # At weak order 1, the bias that is left is as large as the last change.
    estimate = sum(x.mean() for x in changes) + changes[-1].mean()
    assert abs(estimate - truth) < 3 * noise


def test_the_variance_of_a_change_falls_with_the_step(changes):
    # The slow modes give it a slope of 2 and the unresolved ones 3/2. On separate paths
    # it would not fall at all.
    variances = [x.var() for x in changes[1:]]
    assert 1.25 < slope(0.5 ** np.arange(1, LEVELS), variances) < 2.25


def test_the_balanced_solver_couples_only_its_slow_modes():
    rates, cell, paths = jnp.array([1.0, 1e3]), 1 / 16, 1024
    drift = lambda t, y, args: -rates * y
    diffusion = lambda t, y, args: lx.DiagonalLinearOperator(jnp.sqrt(2 * rates))

    @jax.jit
    @jax.vmap
    def solve(dt, key):
        terms = sk.SDETerm(drift, diffusion, sk.GridBrownianPath(0, 1, cell, (2,), key))
        solver = sk.BalancedSKROCK()
        return diffrax.diffeqsolve(terms, solver, 0, 1, dt, jnp.zeros(2)).ys[0]

    keys = jr.split(jr.key(0), paths)
    fine, coarse = (solve(jnp.full(paths, dt), keys) for dt in (cell, 2 * cell))
    slow, fast = np.var(fine - coarse, axis=0) / np.var(fine, axis=0)
    assert slow < 0.01 and fast > 1, (slow, fast)
