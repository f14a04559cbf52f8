"""How `SKROCK` scales with the state, the steps, the paths and s.

    python benchmarks/scaling.py

Prints a Markdown table. Memory is the scratch space of the compiled solve.
"""

import argparse
import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
from jaxtyping import Array, PRNGKeyArray
from timing import Timing, measure
from work_precision.tables import figure, markdown

import diffrax_skrock as sk


class Setting(NamedTuple):
    size: int = 100_000
    steps: int = 10
    paths: int = 1
    # About what the solver will pick.
    stages: int = 20
    solver: diffrax.AbstractSolver = sk.SKROCK()


def solve(setting: Setting, steps: Array, y0: Array, key: PRNGKeyArray) -> tuple:
    """A heat equation on a ring, scaled so that s does not depend on the size."""
    radius = 1.7 * setting.stages**2
    drift = lambda t, y, args: radius / 4 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))
    diffusion = lambda t, y, args: lx.DiagonalLinearOperator(0.01 * y)
    path = sk.GridBrownianPath(0.0, 1e4, 1.0, y0.shape, key)
    terms = sk.SDETerm(drift, diffusion, path)
    return diffrax.diffeqsolve(terms, setting.solver, 0.0, steps, 1.0, y0).ys


@functools.cache
def cost(setting: Setting) -> Timing:
    fn, key = functools.partial(solve, setting), jr.key(0)
    if setting.paths > 1:
        fn, key = jax.vmap(fn, (None, None, 0)), jr.split(key, setting.paths)
    return measure(fn, jnp.float32(setting.steps), jnp.ones(setting.size), key)


def main() -> None:
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    one, many = Setting(), Setting(size=100, paths=100)
    pairs = {
        "state, from 100,000": (one, one._replace(size=10**6)),
        "steps, from 10": (one, one._replace(steps=100)),
        "stages, from 20": (one, one._replace(stages=200)),
        "paths of 100 points, from 100": (many, many._replace(paths=1000)),
    }
    rows = []
    for name, (small, large) in pairs.items():
        a, b = cost(small), cost(large)
        copies = b.temp_bytes / (4 * large.size * large.paths)
        ratios = b.seconds / a.seconds, b.temp_bytes / a.temp_bytes, copies
        rows.append([name, *(figure(x, 2) for x in ratios)])
    print(markdown(["Ten times the", "Time", "Memory", "Copies of the state"], rows))
    # Unstable at this step, which does not change its memory.
    euler = cost(one._replace(solver=diffrax.Euler())).temp_bytes / (4 * one.size)
    print(f"\n`diffrax.Euler` takes {euler:.0f} copies of one path's state.")


if __name__ == "__main__":
    main()
