"""How long the solvers take to compile on the heat equation, over `diffrax.Euler`.

    python benchmarks/compilation.py [--repeats N]

Prints a Markdown table. A time is that of tracing, lowering and compiling, with every
cache cleared. Gradients are in the initial state, under Diffrax's default adjoint.
"""

import argparse
from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray
from tools.tables import figure, print_table
from tools.timing import build

import diffrax_skrock as sk
from examples.models import heat

POINTS, STEPS, PATHS = 100, 50, 256
SOLVERS = {"`SKROCK()`": sk.SKROCK(), "`BalancedSKROCK()`": sk.BalancedSKROCK()}


def loss(
    solver: diffrax.AbstractSolver, u0: Array, key: PRNGKeyArray, slow: bool = False
) -> Array:
    path = sk.GridBrownianPath(0, 1, 1 / STEPS, u0.shape, key)
    terms = sk.SDETerm(heat.drift, heat.diffusion, path)
    if slow:
        terms = diffrax.MultiTerm(sk.SlowTerm(lambda t, u, args: jnp.tanh(u)), terms)
    times = dict(ts=jnp.linspace(0, 1, 7)) if slow else dict(t1=True)
    saveat = diffrax.SaveAt(**times)
    sol = diffrax.diffeqsolve(terms, solver, 0, 1, 1 / STEPS, u0, saveat=saveat)
    return jnp.mean(sol.ys**2)


def ensemble(
    solver: diffrax.AbstractSolver, u0: Array, key: PRNGKeyArray, slow: bool = False
) -> Array:
    return jax.vmap(partial(loss, solver, u0, slow=slow))(jr.split(key, PATHS)).mean()


PROGRAMS = {
    "One solve": loss,
    "`vmap`": ensemble,
    "`grad`": jax.grad(loss, argnums=1),
    "`grad` of `vmap`, with a `SlowTerm` and saved times": jax.grad(
        partial(ensemble, slow=True), 1
    ),
}


def row(name: str, program: Callable, repeats: int) -> list[str]:
    args = jnp.asarray(heat.start(POINTS)), jr.key(0)
    solvers = [diffrax.Euler(), *SOLVERS.values()]
    turns = [
        [build(partial(program, solver), *args).compile_seconds for solver in solvers]
        for _ in range(repeats)
    ]
    euler, *ours = map(min, zip(*turns))
    return [name, f"{euler:.1f} s", *(f"{t:.1f} s, {figure(t / euler)}×" for t in ours)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1, help="keep the best of N")
    repeats = parser.parse_args().repeats
    if repeats < 1:
        parser.error("--repeats must be at least 1")
    rows = (row(name, program, repeats) for name, program in PROGRAMS.items())
    print_table(["Program", "`diffrax.Euler()`", *SOLVERS], rows)


if __name__ == "__main__":
    main()
