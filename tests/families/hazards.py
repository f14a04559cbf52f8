"""Walls, pulses, poles, kinks and folds. They share a compilation for each solver."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
from support import FINAL, succeeded

import diffrax_skrock as sk

N = 1500


class Model(NamedTuple):
    """Two entries with independent noise of size `sigma`, or `sigma` √y if `root`."""

    kind: int
    a: float
    b: float = 0.0
    sigma: tuple = (1.0, 0.0)
    root: bool = False
    dt: float = 0.05
    steps: int = 20


WALL, CONTACT, PULSE, RAMP, LINEAR, JUMP, SPRING, BALL, FOLD, BISTABLE = range(10)


def _drift(t, y, m):
    (x, z), a, b = y, m.a, m.b
    overlap = a * jax.nn.relu(z - x)
    fields = [
        # A floor under gravity, beside a mode of rate b.
        lambda: jnp.stack([a * jax.nn.relu(-x) - 1, -b * z]),
        # Two particles that attract each other, and cannot pass.
        lambda: jnp.stack([overlap - 1, 1 - overlap]),
        lambda: -jnp.where((t > b) & (t < b + 0.6 * m.dt), a, 1.0) * y,
        lambda: a * t * (jnp.cos(t) - y),
        lambda: a * (b - y),
        lambda: a * (jnp.where(t < 0.5, 0, b) - y),
        # Springs that cannot stretch beyond 1: in one entry, and in the plane.
        lambda: jnp.stack([-a * x / (1 - x**2), -z]),
        lambda: -a * y / (1 - x**2 - z**2),
        lambda: jnp.stack([z, a * (1 - x**2) * z - x]),
        lambda: jnp.stack([a * (x - x**3 / 3 + b), -z]),
    ]
    return jax.lax.switch(m.kind, fields)


def _diffusion(t, y, m):
    return lx.DiagonalLinearOperator(
        m.sigma * jnp.where(m.root, jnp.sqrt(jnp.maximum(y, 0)), 1)
    )


def in_disc(t, y, m):
    return jnp.sum(y**2) < 1


@eqx.filter_jit
def _ensemble(solver, m, starts, count):
    def solve(start):
        y0, key, wanted = start
        t1 = jnp.where(wanted, m.steps * m.dt, 0)
        terms = sk.SDETerm(
            _drift, _diffusion, sk.GridBrownianPath(0, t1, m.dt, (2,), key)
        )
        options = dict(saveat=FINAL, throw=False, max_steps=None)
        return diffrax.diffeqsolve(terms, solver, 0, t1, m.dt, y0, m, **options)

    # One by one, since a batch goes at the pace of its slowest path.
    return jax.lax.map(solve, (starts, jr.split(jr.key(0), N), jnp.arange(N) < count))


def ensemble(solver, model, y0, count=N):
    """The ends of the paths that succeed, and the solutions of all."""
    types = int, float, float, float, bool, float, float
    model = Model(*(np.array(x, kind) for x, kind in zip(model, types)))
    sol = _ensemble(
        solver, model, np.broadcast_to(np.array(y0, float), (N, 2)), np.array(count)
    )
    sol = jax.tree.map(lambda x: x[:count], sol)
    return np.asarray(sol.ys)[succeeded(sol), 0], sol


DAMPING = [sk.SKROCK, sk.PSKROCK, sk.BalancedSKROCK]


few = hypothesis.settings(max_examples=2, phases=["explicit", "generate"])


def over(solvers):
    default = pytest.mark.by_default(cls=[sk.SKROCK, sk.BalancedSKROCK])
    return lambda test: default(few(pytest.mark.parametrize("cls", solvers)(test)))


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def assert_mean(samples, truth, bias=0.0):
    error = samples.std() / len(samples) ** 0.5
    assert abs(samples.mean() - truth) <= bias * abs(truth) + 4 * error
