"""The size of a compiled solve, and the time that it takes to compile.

    python benchmarks/size.py [--only PROGRAM ...]

Prints a Markdown table. Each of the two drifts has a function that appears nowhere else
in the program, so counting that in the compiled text counts the drift's copies. A noisy
machine moves only the time, which covers tracing, lowering and compiling with no cache.
"""

import argparse
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
from jaxtyping import Array, PRNGKeyArray
from tools.options import add_only
from tools.tables import print_table
from tools.timing import build

import diffrax_skrock as sk

RATES, PATHS, DT = (1.0, 10.0, 100.0, 1000.0), 16, 0.05


class Program(NamedTuple):
    solver: diffrax.AbstractSolver
    # Of a batch of paths.
    gradient: bool = False
    slow: bool = False
    saves: bool = False
    adjoint: diffrax.AbstractAdjoint = diffrax.RecursiveCheckpointAdjoint()


CORE, REVERSIBLE = sk.StageController(safeguards=()), sk.ReversibleAdjoint()
PROGRAMS = {
    "euler": Program(diffrax.Euler()),
    "core": Program(sk.SKROCK(stages=CORE)),
    **{
        name: Program(sk.SKROCK(stages=sk.StageController(safeguards=[name])))
        for name in sk.StageController().safeguards
    },
    "solve": Program(sk.SKROCK()),
    "euler_gradient": Program(diffrax.Euler(), True),
    "core_reversible": Program(sk.SKROCK(stages=CORE), True, adjoint=REVERSIBLE),
    "core_gradient": Program(sk.SKROCK(stages=CORE), True),
    "reversible": Program(sk.SKROCK(), True, adjoint=REVERSIBLE),
    "gradient": Program(sk.SKROCK(), True),
    "slow": Program(sk.SKROCK(), True, True),
    "euler_saves": Program(diffrax.Euler(), True, True, True),
    "balanced_core": Program(sk.BalancedSKROCK(CORE), True, True, True, REVERSIBLE),
    "balanced_reversible": Program(sk.BalancedSKROCK(), True, True, True, REVERSIBLE),
    "balanced": Program(sk.BalancedSKROCK(), True, True, True),
}


def loss(program: Program, network: eqx.nn.MLP, key: PRNGKeyArray) -> Array:
    stiff = lambda t, y, args: -jnp.array(RATES) * y * jnp.cbrt(1 + y * y)
    noise = lambda t, y, args: lx.DiagonalLinearOperator(0.1 * jnp.cos(y))
    kind = sk.SlowTerm if program.slow else diffrax.ODETerm
    terms = diffrax.MultiTerm(
        kind(lambda t, y, args: network(y)),
        sk.SDETerm(stiff, noise, sk.GridBrownianPath(0, 1, DT, (4,), key)),
    )
    times = dict(ts=jnp.linspace(0, 1, 7)) if program.saves else dict(t1=True)
    options = dict(
        saveat=diffrax.SaveAt(**times), adjoint=program.adjoint, max_steps=32
    )
    y0 = jnp.ones(4)
    return diffrax.diffeqsolve(terms, program.solver, 0, 1, DT, y0, **options).ys.var()


def copies_of_state(solver: diffrax.AbstractSolver) -> float:
    """The scratch memory of a solve, for a field with noise in every entry."""
    y0 = jnp.ones(100_000)
    drift = lambda t, y, args: 1e3 * jnp.diff(jnp.pad(y, 1), 2)
    noise = lambda t, y, args: lx.DiagonalLinearOperator(0.01 * y)

    def solve(y0: Array, key: PRNGKeyArray) -> Array:
        terms = sk.SDETerm(drift, noise, sk.GridBrownianPath(0, 1, DT, y0.shape, key))
        return diffrax.diffeqsolve(terms, solver, 0, 1, DT, y0).ys

    return build(solve, y0, jr.key(0)).temp_bytes / y0.nbytes


def row(name: str) -> list[object]:
    program, keys = PROGRAMS[name], jr.split(jr.key(1), PATHS)
    fn = lambda network: loss(program, network, keys[0])
    if program.gradient:
        batch = lambda network: jax.vmap(partial(loss, program, network))(keys).mean()
        fn = eqx.filter_grad(batch)
    built = build(fn, eqx.nn.MLP(4, 4, 16, 1, jnp.tanh, key=jr.key(0)))
    text = built.text()
    counts = (text.count(f" {op}(") for op in ("fusion", "cbrt", "tanh"))
    states = "" if program.gradient else f"{copies_of_state(program.solver):.0f}"
    return [name, *counts, states, f"{built.compile_seconds:.1f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_only(parser, "PROGRAM", PROGRAMS)
    header = ["Program", "Kernels", "Stiff drifts", "Networks", "States", "Time"]
    print_table(header, map(row, parser.parse_args().only or PROGRAMS))


if __name__ == "__main__":
    main()
