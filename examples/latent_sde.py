"""Trains a stiff latent SDE by its evidence lower bound (ELBO).

    python examples/latent_sde.py [--quick] [--output DIR]

A hidden x has an unknown drift f. Four fast, noisy sensors z follow it, and are
measured at irregular times:

    dx = (f(x) + σ u) dt + σ dW,    dz = λ (x − z) dt + s √(2λ) dB.

The prior has u = 0. In the posterior, u is a network that sees the measurements.
Girsanov's theorem gives the KL divergence between the two as E ∫ u²/2 dt.
"""

import argparse
import math
from collections.abc import Callable, Iterator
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
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from matplotlib.figure import Figure
from tqdm import trange

import diffrax_skrock as sk

RATES = np.array([250.0, 500.0, 1000.0, 2000.0])  # λ
SIGMA, SPREAD, MEASUREMENT_NOISE = 0.7, 0.15, 0.4
DURATION, MEASUREMENTS, BATCH = 2.0, 12, 32
# The posterior sees the measurements through a window at each of these times ahead.
AHEAD = np.array([0.05, 0.2, 0.4])


class Method(NamedTuple):
    solver: diffrax.AbstractSolver
    steps: int
    adjoint: diffrax.AbstractAdjoint


def euler(h_rho: float) -> Method:
    steps = math.ceil(DURATION * RATES.max() / h_rho)
    # A checkpoint at every step is the fastest gradient.
    return Method(diffrax.Euler(), steps, diffrax.RecursiveCheckpointAdjoint(steps))


# The loss depends on the spread of the fast variables, which `SKROCK` would lose.
# The model has no wall, pole or oscillation, and compiles sooner without safeguards.
CORE = sk.StageController(safeguards=())
BALANCED = Method(sk.BalancedSKROCK(CORE), 32, sk.ReversibleAdjoint())
# Euler-Maruyama is stable for h·ρ < 2, and accurate only far below that.
STABLE_EULER, FINE_EULER = euler(1.8), euler(0.2)


class Model(eqx.Module):
    prior: Callable[[Array], Array]  # f
    control: Callable[[Array], Array]  # u


class Series(NamedTuple):
    start: Float[Array, "*batch"]
    times: Float[Array, "*batch time"]
    values: Float[Array, "*batch time sensor"]


def solve(
    model: Model, series: Series, key: PRNGKeyArray, method: Method, ts: Array
) -> diffrax.Solution:
    """One posterior path, at `ts` and at the end. The state is x, then z, then KL."""

    def learned(t: Array, y: Array, args: None) -> Array:
        windows = jnp.exp(-(((series.times[:, None] - t - AHEAD[None]) / 0.12) ** 2))
        gaps = (series.values.mean(1) - y[0]) @ windows
        u = model.control(jnp.concatenate([y[:-1], gaps, windows.sum(0)]))
        dx = model.prior(y[0]) + SIGMA * u
        return jnp.hstack([dx, jnp.zeros_like(y[1:-1]), u**2 / 2])

    def known(t: Array, y: Array, args: None) -> Array:
        return jnp.pad(RATES * (y[0] - y[1:-1]), 1)

    noise = jnp.asarray([SIGMA, *SPREAD * np.sqrt(2 * RATES), 0])
    (start_key, path_key), dt = jr.split(key), DURATION / method.steps
    path = sk.GridBrownianPath(0, DURATION, dt, noise.shape, path_key)
    terms = diffrax.MultiTerm(
        sk.SlowTerm(learned),
        sk.SDETerm(known, lambda t, y, args: lx.DiagonalLinearOperator(noise), path),
    )
    z0 = series.start + SPREAD * jr.normal(start_key, RATES.shape)
    return diffrax.diffeqsolve(
        terms,
        method.solver,
        t0=0,
        t1=DURATION,
        dt0=dt,
        y0=jnp.hstack([series.start, z0, 0.0]),
        saveat=diffrax.SaveAt(ts=ts, t1=True),
        adjoint=method.adjoint,
        max_steps=method.steps + 1,
        throw=False,  # One failed lane must not end the training.
    )


class Bound(NamedTuple):
    """Means over the lanes that did not fail."""

    log_likelihood: Array
    kl: Array
    ok: Bool[Array, " batch"]

    @property
    def elbo(self) -> Array:
        return self.log_likelihood - self.kl


@eqx.filter_jit
def bound(model: Model, batch: Series, keys: PRNGKeyArray, method: Method) -> Bound:
    sol = jax.vmap(lambda x, key: solve(model, x, key, method, x.times))(batch, keys)
    ok = sol.result == diffrax.RESULTS.successful
    # Mask the paths, and not just their losses: zero times a NaN derivative is NaN.
    ys = jnp.where(ok[:, None, None], sol.ys, 0)
    z, kl = ys[:, :-1, 1:-1], ys[:, -1, -1]
    fit = jax.scipy.stats.norm.logpdf(batch.values, z, MEASUREMENT_NOISE).sum((1, 2))
    return Bound(fit.mean(where=ok), kl.mean(where=ok), ok)


def true_drift(x: Array) -> Array:
    return 2 * x * (1 - x**2)


@eqx.filter_jit
def make_data(keys: PRNGKeyArray) -> Series:
    def one(key: PRNGKeyArray) -> Series:
        keys = jr.split(key, 4)
        start = jr.uniform(keys[0], minval=-1.6, maxval=1.6)
        times = jnp.sort(jr.uniform(keys[1], (MEASUREMENTS,), maxval=DURATION))
        errors = MEASUREMENT_NOISE * jr.normal(keys[2], (MEASUREMENTS, len(RATES)))
        truth = Model(true_drift, lambda features: 0.0)
        sol = solve(truth, Series(start, times, errors), keys[3], FINE_EULER, times)
        return Series(start, times, sol.ys[:-1, 1:-1] + errors)

    return jax.vmap(one)(keys)


def make_model(key: PRNGKeyArray) -> Model:
    keys, features = jr.split(key), 1 + len(RATES) + 2 * len(AHEAD)
    return Model(
        eqx.nn.MLP("scalar", "scalar", 64, 2, jax.nn.silu, key=keys[0]),
        eqx.nn.MLP(features, "scalar", 64, 2, jnp.tanh, key=keys[1]),
    )


def train(
    data: Series, method: Method, iterations: int
) -> Iterator[tuple[Model, Bound]]:
    model, rng = make_model(jr.key(1)), np.random.default_rng(0)
    schedule = optax.cosine_decay_schedule(1e-2, iterations)
    optimizer = optax.chain(optax.clip_by_global_norm(10), optax.adam(schedule))
    state = optimizer.init(eqx.filter(model, eqx.is_array))

    def loss(model: Model, batch: Series, keys: PRNGKeyArray) -> tuple[Array, Bound]:
        out = bound(model, batch, keys, method)
        return -out.elbo, out

    @eqx.filter_jit
    def update(
        model: Model, state: optax.OptState, chosen: Array, key: PRNGKeyArray
    ) -> tuple[Model, optax.OptState, Bound]:
        batch, keys = Series(*(x[chosen] for x in data)), jr.split(key, BATCH)
        grads, out = eqx.filter_grad(loss, has_aux=True)(model, batch, keys)
        updates, state = optimizer.update(grads, state)
        return eqx.apply_updates(model, updates), state, out

    for n in (bar := trange(iterations, desc=type(method.solver).__name__)):
        chosen = rng.choice(len(data.start), BATCH, replace=False)
        model, state, out = update(model, state, chosen, jr.fold_in(jr.key(2), n))
        bar.set_postfix(ELBO=f"{out.elbo:.1f}", refresh=False)
        yield model, out


def plot(model: Model, data: Series, elbos: list[Array], file: Path) -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    paths, drift, history = figure.subplots(1, 3)
    # The series that moves furthest.
    chosen = jnp.ptp(data.values.mean(2), axis=1).argmax()
    series, ts = Series(*(x[chosen] for x in data)), jnp.linspace(0, DURATION, 200)
    # Euler-Maruyama is the quickest to compile, and gets the slow x right.
    draw = lambda key: solve(model, series, key, STABLE_EULER, ts).ys[:-1, 0]
    paths.plot(ts, jax.vmap(draw)(jr.split(jr.key(5), 20)).T, "C0", alpha=0.3, lw=1)
    paths.plot(series.times, series.values, "k.")
    paths.set(title="One series, and its posterior", xlabel="t", ylabel="x")
    x = jnp.linspace(-1.5, 1.5, 100)
    drift.plot(x, true_drift(x), "0.7", linewidth=5, label="true")
    drift.plot(x, jax.vmap(model.prior)(x), label="learned")
    drift.set(title="The prior's drift", xlabel="x", ylabel="f(x)")
    drift.legend(frameon=False)
    history.plot(elbos, linewidth=1)
    history.set(title="Training", xlabel="iteration", ylabel="ELBO of a series")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)
    print(f"Saved {file}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tiny smoke run")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    options = parser.parse_args()
    count, iterations = (BATCH, 2) if options.quick else (512, 300)

    data = make_data(jr.split(jr.key(0), count))
    models, bounds = zip(*train(data, BALANCED, iterations))
    elbos = [out.elbo for out in bounds]
    print(f"ELBO: from {elbos[0]:.1f} to {np.mean(elbos[-20:]):.1f}")
    print(f"Failed lanes: {np.sum([~out.ok for out in bounds])}")
    plot(models[-1], data, elbos, options.output / "latent_sde.png")


if __name__ == "__main__":
    main()
