"""With the default safeguards, a solve stays near a known bound or fails."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from support import STEPS, every_solver, skrock_by_default, succeeded

import diffrax_skrock as sk

N, COUNT = 12, 16
KINDS = "power", "porous", "storage", "root", "saturating", "atoms", "advection"


def _drift(t, y, args):
    """Under each, the largest entry cannot grow, or for atoms pass the last of them."""
    kind, rate, shape = args
    ends = jnp.concatenate([jnp.ones(1), y, y[-1:]])
    flow = lambda k: jnp.diff((k[1:] + k[:-1]) / 2 * jnp.diff(ends))

    def atoms():
        push = (jnp.abs(jnp.diff(y)) * N) ** -(3 + 10 * shape) * jnp.sign(jnp.diff(y))
        return -jnp.diff(jnp.pad(push, 1)) - y

    fields = [
        lambda: -y * jnp.abs(2 * y) ** (1 + 6 * shape),
        lambda: flow(jnp.abs(ends) ** (1 + 4 * shape)),
        lambda: flow(ends * 0 + 1) / jnp.where(y > 0.3, 10 ** (-3 * shape), 1),
        # Its JVP is NaN wherever y is at least `shape`.
        lambda: flow(1 - jnp.sqrt(jnp.maximum(shape - ends, 0)) / 2),
        lambda: -jnp.tanh(10 ** (3 * shape) * y) / 10,
        lambda: atoms() / 1000,
        lambda: 10 ** (-2 * shape) * flow(ends * 0 + 1) - (ends[1:-1] - ends[:-2]),
    ]
    return rate * jax.lax.switch(kind, fields)


@eqx.filter_jit
def _solve(solver, y0, sigma, seed, args):
    path = sk.GridBrownianPath(0, 1, 1 / COUNT, (), jr.key(seed))
    terms = sk.SDETerm(_drift, lambda t, y, args: sigma * y, path)
    options = dict(saveat=STEPS, max_steps=COUNT, throw=False)
    return diffrax.diffeqsolve(terms, solver, 0, 1, 1 / COUNT, y0, args, **options)


def solve(cls, kind, seed):
    rng = np.random.default_rng(seed)
    y0, rate, shape = rng.uniform(-1, 1, N), 10 ** rng.uniform(0, 4), rng.uniform()
    if kind == "atoms":
        y0 = np.linspace(-1, 1, N) + rng.uniform(-1, 1, N) / N
    # `SROCK2` amplifies the noise of a stiff mode by h·ρ/2, even where it is stable.
    sigma = 0.0 if cls is sk.SROCK2 else 0.02 * (seed % 2)
    args = tuple(map(np.array, (KINDS.index(kind), rate, shape)))
    return _solve(cls(), y0, np.array(sigma), np.array(seed), args)


@every_solver
@skrock_by_default
@pytest.mark.parametrize("kind", KINDS)
def test_a_success_is_within_a_small_multiple_of_the_bound(cls, kind):
    sols = [solve(cls, kind, seed) for seed in range(30)]
    for seed, sol in enumerate(sols):
        if succeeded(sol):
            assert np.abs(sol.ys).max() < 3, seed
        else:
            assert sol.solver_state.failure != sk.FAILURES.none, seed
    assert sum(map(succeeded, sols)) >= 15
