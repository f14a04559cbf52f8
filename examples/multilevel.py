"""Multilevel Monte Carlo with SK-ROCK, on the heat equation du = u_xx dt + dW.

The noise is white in space and time, u(0, x) = 10 sin πx, and u is zero at both ends.
It estimates the mean of (∫u dx)² at the end, which is known exactly on this grid.

On a model of your own, first have `calibrate` check that `SKROCK` gets the observable
right. One that depends on a fast variance is wrong at every level alike.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.figure import Figure
from tqdm import tqdm

import diffrax_skrock as sk

N, HEIGHT, T1, COARSEST, BATCH = 63, 10, 0.25, 8, 128
X = np.arange(1, N + 1) / (N + 1)


def drift(t: Array, u: Array, args: None) -> Array:
    return (N + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)


def diffusion(t: Array, u: Array, args: None) -> lx.DiagonalLinearOperator:
    return lx.DiagonalLinearOperator(jnp.full_like(u, (N + 1) ** 0.5))


def exact() -> float:
    """Each sine mode is an Ornstein-Uhlenbeck process."""
    rates = (2 * (N + 1) * np.sin(np.pi * X / 2)) ** 2
    weights = np.sin(np.pi * np.outer(np.arange(1, N + 1), X)).sum(1) / (N + 1)
    variance = weights**2 @ (-np.expm1(-2 * rates * T1) / rates)
    return variance + (HEIGHT * weights[0] * np.exp(-rates[0] * T1)) ** 2


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, 0))
def solve(dt: Array, cell: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The observable and its cost. One `key` and one `cell` give one Brownian path."""
    path = sk.GridBrownianPath(0, T1, cell, (N,), key)
    sol = diffrax.diffeqsolve(
        sk.SDETerm(drift, diffusion, path),
        sk.SKROCK(),
        t0=0,
        t1=T1,
        dt0=dt,
        y0=HEIGHT * jnp.sin(jnp.pi * X),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
    )
    state = sol.solver_state
    return (sol.ys[-1].sum() / (N + 1)) ** 2, state.num_drift_evals + state.num_jvps


class Samples(NamedTuple):
    values: np.ndarray
    # Evaluations a sample.
    cost: float


def sample(level: int, paths: float, key: PRNGKeyArray) -> tuple[Samples, Samples]:
    """The observable at this level's step, and its change from twice that step."""
    dt = jnp.asarray(T1 / (COARSEST * 2**level))
    batches = jr.split(key, (int(np.ceil(paths / BATCH)), BATCH))

    def run(step: Array) -> Samples:
        bar = tqdm(batches, f"Level {level}", leave=False, disable=None)
        values, evals = zip(*(jax.device_get(solve(step, dt, keys)) for keys in bar))
        return Samples(np.concatenate(values, dtype=float), np.mean(evals))

    fine = run(dt)
    coarse = run(2 * dt) if level else Samples(0 * fine.values, 0)
    return fine, Samples(fine.values - coarse.values, fine.cost + coarse.cost)


def multilevel(
    levels: int, error: float, key: PRNGKeyArray
) -> tuple[tuple[Samples, ...], tuple[Samples, ...]]:
    """`sample` at each level, with the cheapest paths for this standard error."""
    pilot_keys, keys = jr.split(key, (2, levels))
    pilot = [sample(n, BATCH, pilot_keys[n])[1] for n in range(levels)]
    variance, cost = np.array([(x.values.var(), x.cost) for x in pilot]).T
    paths = np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / error**2
    return tuple(zip(*map(sample, range(levels), paths, keys)))


def plot(plain: tuple[Samples, ...], changes: tuple[Samples, ...], file: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    steps = COARSEST * 2 ** np.arange(len(plain))
    left.loglog(steps, [x.values.var() for x in plain], "o-", label="One solve")
    variances = [x.values.var() for x in changes[1:]]
    left.loglog(steps[1:], variances, "s-", label="Its change from twice the step")
    left.set(xlabel="Steps", ylabel="Variance", title="One Brownian path, two steps")
    left.legend()
    right.loglog(steps, [len(x.values) for x in changes], "s-C1")
    right.set(xlabel="Steps", ylabel="Paths", title="Few paths need short steps")
    right.set_xticks(steps, map(str, steps))
    right.set_xticks([], minor=True)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="three levels, few paths")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    levels, error = (3, 2e-2) if options.quick else (7, 1.5e-3)
    plain, changes = multilevel(levels, error, jr.key(0))

    print("steps    paths  mean change  its variance  evaluations a path")
    for level, (x, cost) in enumerate(changes):
        counts = f"{COARSEST * 2**level:5}{len(x):9,}"
        print(f"{counts}{x.mean():13.2e}{x.var():14.2e}{cost:20,.0f}")
    mean = sum(x.mean() for x, _ in changes)
    variance = sum(x.var() / len(x) for x, _ in changes)
    print(f"Estimate {mean:.4f} ± {variance**0.5:.4f}, exact {exact():.4f}.")
    work = sum((len(x) + BATCH) * cost for x, cost in changes)
    # The finest step alone has the same bias, and needs these paths for the same noise.
    single = plain[-1].values.var() / variance * plain[-1].cost
    print(f"It took {work:.2g} evaluations, with the pilot paths.")
    print(
        f"The finest step alone needs {single:.2g}, or {single / work:.1f} times that."
    )
    plot(plain, changes, options.output / "multilevel.png")


if __name__ == "__main__":
    main()
