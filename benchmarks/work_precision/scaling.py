"""How `SKROCK` scales with the state, the steps, the paths and s.

Memory is the scratch space of the compiled solve.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
from jaxtyping import Array, PRNGKeyArray
from tools.tables import figure, markdown
from tools.timing import build, race

import diffrax_skrock as sk
from examples.models import heat


class Setting(NamedTuple):
    size: int = 100_000
    steps: int = 10
    paths: int = 1
    # About what the solver will pick.
    stages: int = 20
    solver: diffrax.AbstractSolver = sk.SKROCK()


def solve(setting: Setting, steps: Array, y0: Array, key: PRNGKeyArray) -> Array:
    """The heat equation with weak noise, slowed so that s is the same at any size."""
    scale = 1.7 * setting.stages**2 / heat.spectral_radius(setting.size)
    drift = lambda t, y, args: scale * heat.laplacian(y)
    diffusion = lambda t, y, args: lx.DiagonalLinearOperator(0.01 * y)
    path = sk.GridBrownianPath(0.0, 1e4, 1.0, y0.shape, key)
    terms = sk.SDETerm(drift, diffusion, path)
    return diffrax.diffeqsolve(terms, setting.solver, 0.0, steps, 1.0, y0).ys


class Solve(NamedTuple):
    run: Callable[[], Array]
    temp_bytes: int


@functools.cache
def compiled(setting: Setting) -> Solve:
    fn, key = functools.partial(solve, setting), jr.key(0)
    if setting.paths > 1:
        fn, key = jax.vmap(fn, (None, None, 0)), jr.split(key, setting.paths)
    args = jnp.float32(setting.steps), jnp.full(setting.size, heat.LEFT), key
    program = build(fn, *args)
    return Solve(functools.partial(program.run, *args), program.temp_bytes)


def scaling() -> None:
    one, many = Setting(), Setting(size=100, paths=100)
    pairs = {
        "state, from 100,000": (one, one._replace(size=10**6)),
        "steps, from 10": (one, one._replace(steps=100)),
        "stages, from 20": (one, one._replace(stages=200)),
        "paths of 100 points, from 100": (many, many._replace(paths=1000)),
    }
    rows = []
    for name, (small, large) in pairs.items():
        a, b = compiled(small), compiled(large)
        seconds = race({small: a.run, large: b.run}, turns=3, budget=0.2)
        copies = b.temp_bytes / (4 * large.size * large.paths)
        ratios = seconds[large] / seconds[small], b.temp_bytes / a.temp_bytes, copies
        rows.append([name, *map(figure, ratios)])
    print(markdown(["Ten times the", "Time", "Memory", "Copies of the state"], rows))
    # Unstable at this step, which does not change its memory.
    euler = compiled(one._replace(solver=diffrax.Euler())).temp_bytes / (4 * one.size)
    print(f"\n`diffrax.Euler` takes {euler:.0f} copies of one path's state.")
