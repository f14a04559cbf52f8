"""The time and memory of a gradient through a stiff neural SDE, under two adjoints.

    python benchmarks/gradients.py [--quick] [--stages S ...]
    python benchmarks/gradients.py --round-off

Prints a Markdown table. The drift is −rates·y plus a tanh network with two hidden
layers, and the gradient is taken with respect to the network. That is no `SlowTerm`
here: the point is the cost of reversing stages. See `training.py` for one that is.
"""

import argparse
import functools as ft
from collections.abc import Callable, Iterator
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
from jaxtyping import Array, PRNGKeyArray, PyTree
from tools.tables import duration, print_table
from tools.timing import build, race

import diffrax_skrock as sk

DT = 1 / 16
ADJOINTS = {
    "`ReversibleAdjoint()`": sk.ReversibleAdjoint(),
    "Default adjoint": diffrax.RecursiveCheckpointAdjoint(),
}
DAMPINGS = (0.05, 4.0, 20.0, 50.0, 80.0)


class Setting(NamedTuple):
    """Its numbers are arrays, so that one compilation serves many settings."""

    steps: int
    solver: sk.SKROCK
    # Whether the stiff modes start far from rest, which divides the first step.
    transient: Array


def setting(
    steps: int, stages: int, damping: float | None = None, transient: bool = False
) -> Setting:
    """A problem that is stiff enough to need this many stages."""
    bound = 0.999 * sk.stability_length(sk.SKROCK(damping, stages)) / DT
    # With a bound, no power iteration pads the solve and flatters the ratio.
    solver = sk.SKROCK(damping, sk.StageController(spectral_radius=bound))
    # Only now, because the constructor picks the anchors from a concrete damping.
    as_array = lambda x: jnp.asarray(x, float) if isinstance(x, float) else x
    return Setting(steps, jax.tree.map(as_array, solver), jnp.asarray(transient))


def loss(
    net: eqx.nn.MLP,
    y0: Array,
    key: PRNGKeyArray,
    setting: Setting,
    adjoint: diffrax.AbstractAdjoint,
) -> tuple[Array, Array]:
    """The loss of one path or of a batch in one state, and its drift evaluations."""
    steps, solver, transient = setting
    rates = (0.9 * solver.stages.spectral_radius) ** jnp.linspace(0, 1, y0.shape[-1])
    apply = net if y0.ndim == 1 else jax.vmap(net)
    terms = sk.SDETerm(
        lambda t, y, args: apply(y) - rates * y,
        lambda t, y, args: lx.DiagonalLinearOperator(jnp.full_like(y, 0.1)),
        sk.GridBrownianPath(0, steps * DT, DT, y0.shape, key),
    )
    sol = diffrax.diffeqsolve(
        terms,
        solver,
        t0=0,
        t1=steps * DT,
        dt0=DT,
        y0=jnp.where(transient, y0, 0.1 * y0 / rates),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        adjoint=adjoint,
        max_steps=steps,
    )
    return jnp.sum(sol.ys**2), sol.solver_state.num_drift_evals


def loss_by_vmap(
    net: eqx.nn.MLP,
    y0: Array,
    key: PRNGKeyArray,
    setting: Setting,
    adjoint: diffrax.AbstractAdjoint,
) -> tuple[Array, Array]:
    one = lambda y0, key: loss(net, y0, key, setting, adjoint)
    losses, evaluations = jax.vmap(one)(y0, jr.split(key, len(y0)))
    return losses.sum(), evaluations.max()


def difference(a: PyTree, b: PyTree) -> float:
    """The largest difference between two gradients, over the largest entry."""
    a, b = (jnp.concatenate([x.ravel() for x in jax.tree.leaves(g)]) for g in (a, b))
    return float(jnp.abs(a - b).max() / jnp.abs(b).max())


def make_inputs(size: int, width: int, batch: int) -> tuple:
    net_key, y0_key, path_key = jr.split(jr.key(0), 3)
    net = eqx.nn.MLP(size, size, width, 2, jnp.tanh, key=net_key)
    return net, jr.normal(y0_key, (batch, size)), path_key


def round_off(steps: int, stages: list[int]) -> None:
    """Reversed stages against forward mode, which reverses nothing."""
    net, y0, key = make_inputs(8, 8, 4)
    params, static = eqx.partition(net, eqx.is_array)

    @eqx.filter_jit
    def gradient(
        mode: Callable, adjoint: diffrax.AbstractAdjoint, case: Setting
    ) -> PyTree:
        fn = lambda p: loss(eqx.combine(p, static), y0, key, case, adjoint)[0]
        return mode(fn)(params)

    # Forward mode uses no anchors, so one structure of solver serves every damping.
    plain = jax.tree.structure(setting(steps, stages[0], DAMPINGS[0]))

    def cell(damping: float, s: int) -> str:
        case = setting(steps, s, damping, transient=True)
        reverse = gradient(jax.grad, sk.ReversibleAdjoint(), case)
        case = plain.unflatten(jax.tree.leaves(case))
        forward = gradient(jax.jacfwd, diffrax.ForwardMode(), case)
        return f"{difference(reverse, forward):.0e}"

    print("Relative difference of the gradient from forward mode's, in float32.")
    rows = ([f"{eta:g}", *(cell(eta, s) for s in stages)] for eta in DAMPINGS)
    print_table(["damping", *(f"s = {s}" for s in stages)], rows)


def rows(
    batch: str, fn: Callable, inputs: tuple, cases: dict[str, Setting]
) -> Iterator[list]:
    # A stage controller picks s at run time, so one executable serves every case.
    first = next(iter(cases.values()))
    compiled = lambda fn, adjoint: build(
        ft.partial(fn, adjoint=adjoint), *inputs, first
    )
    solve = compiled(fn, diffrax.RecursiveCheckpointAdjoint())
    grads = [compiled(eqx.filter_grad(fn, has_aux=True), a) for a in ADJOINTS.values()]
    for label, case in cases.items():
        runs = {p: ft.partial(p.run, *inputs, case) for p in (solve, *grads)}
        (_, evaluations), (ours, _), (default, _) = (run() for run in runs.values())
        seconds = race(runs, turns=3, budget=0.1)
        cells = [
            f"{seconds[p] / seconds[solve]:.1f}×, {p.temp_bytes / 1e6:.2f} MB"
            for p in grads
        ]
        gap = f"{difference(ours, default):.0e}"
        yield [batch, label, evaluations, duration(seconds[solve]), *cells, gap]
    times = [f"{p.compile_seconds:.0f} s" for p in (solve, *grads)]
    yield [batch, "compile", "", *times, ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tiny smoke run")
    parser.add_argument("--stages", nargs="+", type=int, default=[10, 50, 200])
    parser.add_argument(
        "--round-off", action="store_true", help="tabulate accuracy against damping"
    )
    options = parser.parse_args()
    size, width, batch, steps = (4, 8, 4, 4) if options.quick else (32, 128, 64, 16)
    if options.round_off:
        return round_off(steps, options.stages)

    cases = {str(s): setting(steps, s) for s in options.stages}
    middle = options.stages[len(options.stages) // 2]
    cases[f"{middle}, with a transient"] = setting(steps, middle, transient=True)
    batches = [("In the state", loss), ("Under `vmap`", loss_by_vmap)]
    batches = batches[:1] if options.quick else batches
    inputs = make_inputs(size, width, batch)
    print(f"d = {size}, width {width}, batch {batch}, {steps} steps, float32.")
    print("Each adjoint: gradient time over solve time, and temporary memory.")
    header = ["Batch", "s", "Drift evaluations", "Solve", *ADJOINTS, "Gradients' gap"]
    print_table(header, (row for pair in batches for row in rows(*pair, inputs, cases)))


if __name__ == "__main__":
    main()
