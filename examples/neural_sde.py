"""Trains a neural SDE on paths of a fast-slow system, and learns its stiffness.

    python examples/neural_sde.py [--damping 4] [--output DIR] [--quick]
    python examples/neural_sde.py --compare    # which damping trains best

The data come from

    dx = (y − x) dt + 0.3 dW₁,    dy = 20000 (sin 2x − y) dt + 0.3 dW₂.

In the model each variable relaxes, at a learned rate, towards a network of the other.
Both rates start at 1, so the model starts out non-stiff, and SK-ROCK takes more stages
as it finds the fast variable. The solver steps from one observation to the next.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from matplotlib.figure import Figure
from tqdm import trange

import diffrax_skrock as sk

RATES = np.array([1.0, 2e4])
NOISE = 0.3
STEP = 0.1
# The early observations resolve the fast transient, or its rate could not be learned.
TIMES = np.r_[0, STEP * 2.0 ** np.arange(-13, 0), STEP * np.arange(1, 21)]
BATCH = 64

Paths = Float[Array | np.ndarray, "time path 2"]


class Data(NamedTuple):
    paths: Paths
    # Training never sees this. It lets the held-out test compare path with path.
    brownian: Paths


def make_data(size: int, rng: np.random.Generator, substeps: int = 100) -> Data:
    """Paths by small exponential Euler steps, which owe nothing to SK-ROCK."""
    y, w = rng.uniform(-2, 2, (size, 2)), np.zeros((size, 2))
    paths, brownian = [y], [w]
    for h in np.diff(TIMES) / substeps:
        decay = np.exp(-RATES * h)
        spread = NOISE * np.sqrt((1 - decay**2) / (2 * RATES))
        for xi in rng.standard_normal((substeps, size, 2)):
            target = np.c_[y[:, 1], np.sin(2 * y[:, 0])]
            y, w = target + decay * (y - target) + spread * xi, w + np.sqrt(h) * xi
        paths.append(y)
        brownian.append(w)
    return Data(np.array(paths, np.float32), np.array(brownian, np.float32))


class NeuralSDE(eqx.Module):
    nets: tuple[eqx.nn.MLP, ...]
    log_rates: Float[Array, "2"]
    log_noise: Float[Array, "2"]

    def __init__(self, key: PRNGKeyArray):
        self.nets = tuple(
            eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=k) for k in jr.split(key)
        )
        self.log_rates = jnp.zeros(2)
        self.log_noise = -jnp.ones(2)

    @property
    def rates(self) -> Float[Array, "2"]:
        return 10**self.log_rates

    def drift(self, t: Array, y: Array, args: None) -> Array:
        first, second = map(jax.vmap, self.nets)
        target = jnp.hstack([first(y[:, 1:]), second(y[:, :1])])
        return self.rates * (target - y)

    def diffusion(self, t: Array, y: Array, args: None) -> lx.DiagonalLinearOperator:
        return lx.DiagonalLinearOperator(jnp.broadcast_to(10**self.log_noise, y.shape))


class Method(NamedTuple):
    """SK-ROCK with this damping, or Euler if it is `None`."""

    # An array, so that every damping shares one compilation.
    damping: Array | None
    steps: np.ndarray = TIMES


class Work(NamedTuple):
    last_stages: Array
    drift_evals: Array


@eqx.filter_jit
def simulate(
    model: NeuralSDE, method: Method, y0: Array, brownian: Paths
) -> tuple[Paths, Work]:
    """The model's paths at the observation times."""
    if method.damping is None:
        solver, adjoint = diffrax.Euler(), diffrax.RecursiveCheckpointAdjoint()
    else:
        solver, adjoint = sk.SKROCK(method.damping), sk.ReversibleAdjoint()
    times = jnp.asarray(TIMES)
    path = diffrax.LinearInterpolation(times, brownian)
    # The whole batch is one state, so all paths share one estimate of the stiffness.
    sol = diffrax.diffeqsolve(
        sk.SDETerm(model.drift, model.diffusion, path),
        solver,
        t0=times[0],
        t1=times[-1],
        dt0=None,
        y0=y0,
        saveat=diffrax.SaveAt(ts=times, solver_state=True),
        stepsize_controller=diffrax.StepTo(method.steps),
        adjoint=adjoint,
        max_steps=len(method.steps) - 1,
        throw=False,
    )
    if method.damping is None:
        return sol.ys, Work(jnp.array(1), sol.stats["num_steps"])
    return sol.ys, Work(sol.solver_state.stages, sol.solver_state.num_drift_evals)


def score(
    model: NeuralSDE, method: Method, data: Paths, brownian: Paths
) -> tuple[Array, Work]:
    """The CRPS of two model paths from each start: least if the laws agree."""
    paths, work = simulate(model, method, jnp.tile(data[0], (2, 1)), brownian)
    a, b = jnp.split(paths[1:], 2, axis=1)
    return jnp.mean(abs(a - data[1:]) + abs(b - data[1:]) - abs(a - b)) / 2, work


OPTIMIZER = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.95))


@eqx.filter_jit
def update(
    model: NeuralSDE,
    state: optax.OptState,
    method: Method,
    batch: tuple[Paths, Paths],
    learning_rate: Array,
) -> tuple[NeuralSDE, optax.OptState, Array, Work]:
    value_and_grad = eqx.filter_value_and_grad(score, has_aux=True)
    (loss, work), grads = value_and_grad(model, method, *batch)
    directions, state = OPTIMIZER.update(grads, state)
    updates = jax.tree.map(lambda d: -learning_rate * d, directions)
    return eqx.apply_updates(model, updates), state, loss, work


def draw_batch(data: Data, rng: np.random.Generator) -> tuple[Paths, Paths]:
    """Some observed paths, and fresh Brownian motion for two model paths of each."""
    chosen = rng.choice(data.paths.shape[1], BATCH, replace=False)
    widths = np.sqrt(np.diff(TIMES, prepend=0))[:, None, None]
    increments = widths * rng.standard_normal((len(TIMES), 2 * BATCH, 2))
    return data.paths[:, chosen], increments.cumsum(0, np.float32)


class Run(NamedTuple):
    model: NeuralSDE
    # One entry per training step, up to the first whose loss is not finite.
    losses: list[float]
    stages: list[int]


def train(data: Data, method: Method, iterations: int, seed: int, label: str) -> Run:
    rng, model = np.random.default_rng(seed), NeuralSDE(jr.key(seed))
    state = OPTIMIZER.init(eqx.filter(model, eqx.is_array))
    losses, stages = [], []
    with trange(iterations, desc=label, leave=False) as bar:
        for i in bar:
            learning_rate = np.asarray(0.06 * min(1, 2 - 2 * i / iterations))
            batch = draw_batch(data, rng)
            new, state, loss, work = update(model, state, method, batch, learning_rate)
            if not np.isfinite(loss):
                break
            model = new
            losses.append(float(loss))
            stages.append(int(work.last_stages))
            bar.set_postfix(loss=losses[-1], stages=stages[-1], refresh=False)
    return Run(model, losses, stages)


def predict(model: NeuralSDE, method: Method, data: Data) -> Paths:
    """The model's paths from the data's starts, driven by the data's noise."""
    return np.asarray(simulate(model, method, data.paths[0], data.brownian)[0])


def error(paths: Paths, data: Data) -> float:
    return float(np.abs(paths - data.paths).mean())


def time_update(model: NeuralSDE, method: Method, data: Data) -> str:
    state = OPTIMIZER.init(eqx.filter(model, eqx.is_array))
    batch, times = draw_batch(data, np.random.default_rng(0)), []
    # The first call may compile, so it is left out.
    while len(times) < 3 or sum(times[1:]) < 1:
        start = time.perf_counter()
        out = update(model, state, method, batch, np.asarray(0.0))
        work = jax.block_until_ready(out)[-1]
        times.append(time.perf_counter() - start)
    return (
        f"{1e3 * min(times[1:]):.0f} ms ({len(method.steps) - 1} steps and "
        f"{work.drift_evals} drift evaluations a solve)"
    )


def plot(data: Data, paths: Paths, run: Run, file: Path) -> None:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    axes = figure.subplots(2, 3)
    for column, (title, ys) in enumerate(
        [("Held-out data", data.paths), ("Model, same noise", paths)]
    ):
        slow, fast = axes[:, column]
        slow.plot(TIMES, ys[:, :10, 0], linewidth=1)
        slow.set(title=title, xlabel="t", ylabel="slow x", ylim=(-2.1, 2.1))
        fast.semilogx(TIMES[1:], ys[1:, :10, 1], linewidth=1)
        fast.set(xlabel="t", ylabel="fast y", ylim=(-2.1, 2.1))
    axes[0, 2].plot(run.losses, "k", linewidth=1)
    axes[0, 2].set(title="Training", xlabel="training step", ylabel="loss (CRPS)")
    axes[1, 2].plot(run.stages, "k", linewidth=1)
    axes[1, 2].set(xlabel="training step", ylabel=f"stages at h = {STEP}")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)
    print(f"Saved {file}")


def report(run: Run, method: Method, held_out: Data) -> None:
    slow, fast = run.model.rates
    miss = error(predict(run.model, method, held_out), held_out)
    print(f"  training steps with a finite loss: {len(run.losses)}")
    print(f"  learned rates: {slow:.2f} and {fast:.0f}")
    print(f"  held-out error: {miss:.3f}")


def stable_euler(model: NeuralSDE) -> Method:
    """Euler just inside its limit of h·ρ = 2, and landing on every observation."""
    counts = np.ceil(np.diff(TIMES) * float(model.rates.max()) / 1.9).astype(int)
    pieces = map(np.linspace, TIMES, TIMES[1:], counts + 1)
    return Method(None, np.concatenate([TIMES[:1], *(p[1:] for p in pieces)]))


def against_euler(
    run: Run, method: Method, data: Data, held_out: Data, seed: int
) -> None:
    euler = Method(None)
    rival = train(data, euler, len(run.losses), seed, "Euler")
    print("Euler at the same steps:")
    report(rival, euler, held_out)
    lost = ~np.isfinite(predict(run.model, euler, held_out)[-1]).all(-1)
    print(f"  paths that overflow on the model that SK-ROCK trained: {lost.mean():.0%}")

    print("One training step of the model that SK-ROCK trained:")
    print(f"  SK-ROCK: {time_update(run.model, method, data)}")
    stable = stable_euler(run.model)
    print(f"  Euler at its stable step: {time_update(run.model, stable, data)}")


def compare(
    data: Data, held_out: Data, dampings: list[float], iterations: int, seeds: range
) -> None:
    print("| damping | held-out error, by seed | learned fast rate, by seed | last s |")
    print("|---|---|---|---|")
    for damping in dampings:
        method, results = Method(np.asarray(damping)), []
        for seed in seeds:
            run = train(data, method, iterations, seed, f"damping {damping:g}")
            miss = error(predict(run.model, method, held_out), held_out)
            note = "" if len(run.losses) == iterations else " (failed)"
            rate = run.model.rates.max()
            results.append((f"{miss:.3f}{note}", f"{rate:.0f}", str(run.stages[-1])))
        cells = " | ".join(", ".join(column) for column in zip(*results))
        print(f"| {damping:g} | {cells} |", flush=True)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--damping", type=float, default=4.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    parser.add_argument(
        "--quick", action="store_true", help="train briefly, and leave out Euler"
    )
    parser.add_argument(
        "--compare",
        nargs="*",
        type=float,
        metavar="DAMPING",
        help="train from three seeds at each damping (default: 0.05 1 4 16)",
    )
    return parser.parse_args()


def main() -> None:
    options = parse_arguments()
    iterations = 100 if options.quick else 300
    if options.quick:
        # A short run is nearly all compilation.
        jax.config.update("jax_disable_most_optimizations", True)
    rng = np.random.default_rng(0)
    data, held_out = make_data(1024, rng), make_data(256, rng)
    if options.compare is not None:
        dampings = options.compare or [0.05, 1, 4, 16]
        seeds = range(options.seed, options.seed + 3)
        compare(data, held_out, dampings, iterations, seeds)
        return

    method = Method(np.asarray(options.damping))
    run = train(data, method, iterations, options.seed, "SK-ROCK")
    if len(run.losses) < iterations:
        raise SystemExit(
            f"The solve failed at training step {len(run.losses) + 1}. Raise --damping."
        )
    untrained = predict(NeuralSDE(jr.key(options.seed)), method, held_out)
    print(f"True rates: {RATES[0]:g} and {RATES[1]:g}")
    print(f"Held-out error before training: {error(untrained, held_out):.3f}")
    print(f"SK-ROCK with damping {options.damping:g}, at steps of up to {STEP}:")
    report(run, method, held_out)
    print(f"  stages: from {run.stages[0]} to {run.stages[-1]}")
    if not options.quick:
        against_euler(run, method, data, held_out, options.seed)
    paths = predict(run.model, method, held_out)
    plot(held_out, paths, run, options.output / "neural_sde.png")


if __name__ == "__main__":
    main()
