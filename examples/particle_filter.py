"""Tracks a stochastic Allen-Cahn field from three sensors, with a particle filter.

    python examples/particle_filter.py [--quick] [--output DIR]

The field obeys du = (0.1 u_xx + u − u³) dt + 0.4 dW on a ring, with noise that is white
in space and time. A particle is a field together with its solver state.
"""

import argparse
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
from jaxtyping import Array, Float, PRNGKeyArray
from matplotlib.figure import Figure
from tqdm import tqdm

import diffrax_skrock as sk

# The sensors see the fast modes, so the weights depend on their spread.
SOLVER = sk.BalancedSKROCK()
POINTS, SENSORS, SENSOR_NOISE = 64, np.array([0, 21, 42]), 0.2


class Model(NamedTuple):
    drift: Callable[[Array, Array, None], Array]
    diffusion: Callable[[Array, Array, None], lx.AbstractLinearOperator]
    # Of an observation, given the state.
    log_likelihood: Callable[[Array, Array], Array]
    dt: float

    def terms(self, t0: Array, t1: Array, y: Array, key: PRNGKeyArray) -> sk.SDETerm:
        path = sk.GridBrownianPath(t0, t1, self.dt, y.shape, key)
        return sk.SDETerm(self.drift, self.diffusion, path)


class Particles(NamedTuple):
    y: Float[Array, "particle state"]
    # Carried, so that no solve has to find the stiffness again.
    state: sk.SolverState


@eqx.filter_jit
def start(model: Model, y0: Array, t0: Array, t1: Array) -> Particles:
    # `init` draws no noise, so any key will do.
    init = lambda y: SOLVER.init(model.terms(t0, t1, y, jr.key(0)), t0, t1, y, None)
    return Particles(y0, jax.vmap(init)(y0))


@eqx.filter_jit
def propagate(
    model: Model, particles: Particles, t0: Array, t1: Array, key: PRNGKeyArray
) -> Particles:
    def one(y: Array, state: sk.SolverState, key: PRNGKeyArray) -> Particles:
        sol = diffrax.diffeqsolve(
            model.terms(t0, t1, y, key),
            SOLVER,
            t0,
            t1,
            model.dt,
            y,
            saveat=diffrax.SaveAt(t1=True, solver_state=True),
            solver_state=state,
            throw=False,
        )
        ok = sol.result == diffrax.RESULTS.successful
        return Particles(jnp.where(ok, sol.ys[0], jnp.nan), sol.solver_state)

    # The keys are new, and are not resampled. They seed the solver's own draws too, so
    # the copies of a particle part ways.
    return jax.vmap(one)(*particles, jr.split(key, len(particles.y)))


@eqx.filter_jit
def resample(
    model: Model, particles: Particles, observation: Array, key: PRNGKeyArray
) -> tuple[Particles, Array]:
    """Systematic resampling, and the log-likelihood of this observation."""
    count = len(particles.y)
    log_weights = jax.vmap(model.log_likelihood, (None, 0))(observation, particles.y)
    # A particle whose solve failed gets no weight.
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    edges = jnp.cumsum(jax.nn.softmax(log_weights))
    points = (jnp.arange(1.0, count + 1) - jr.uniform(key)) / count
    parents = jnp.searchsorted(edges, points * edges[-1])
    particles = jax.tree.map(lambda x: x[parents], particles)
    return particles, jax.nn.logsumexp(log_weights, b=1 / count)


def particle_filter(
    model: Model, y0: Array, times: Array, observations: Array, key: PRNGKeyArray
) -> Iterator[tuple[Array, Array]]:
    """From `times[0]`, yields the particles and log-likelihood at each later time."""
    particles = start(model, y0, times[0], times[1])
    for t0, t1, observation in zip(times, times[1:], observations):
        key, noise_key, resampling_key = jr.split(key, 3)
        particles = propagate(model, particles, t0, t1, noise_key)
        particles, increment = resample(model, particles, observation, resampling_key)
        yield particles.y, increment


def drift(t: Array, u: Array, args: None) -> Array:
    return 0.1 * POINTS**2 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) + u - u**3


def diffusion(t: Array, u: Array, args: None) -> lx.AbstractLinearOperator:
    return lx.DiagonalLinearOperator(jnp.full_like(u, 0.4 * POINTS**0.5))


def log_likelihood(observation: Array, u: Array) -> Array:
    return jax.scipy.stats.norm.logpdf(observation, u[SENSORS], SENSOR_NOISE).sum()


def make_truth(model: Model, times: Array, key: PRNGKeyArray) -> Array:
    """By Euler-Maruyama, at a step 500 times shorter than the filter's."""
    fine, u0, end = model._replace(dt=model.dt / 500), jnp.zeros(POINTS), times[-1]
    terms, saveat = fine.terms(0, end, u0, key), diffrax.SaveAt(ts=times[1:])
    return diffrax.diffeqsolve(
        terms, diffrax.Euler(), 0, end, fine.dt, u0, saveat=saveat, max_steps=None
    ).ys


def plot(times: Array, truth: Array, fields: np.ndarray, file: Path) -> None:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    *panels, point = figure.subplots(1, 3)
    images = {"The true field": truth, "The filter's mean": fields.mean(1)}
    x, between = np.arange(POINTS) / POINTS, SENSORS[1] // 2
    for panel, (title, u) in zip(panels, images.items()):
        image = panel.pcolormesh(times, x, u.T, cmap="RdBu_r", vmin=-1.6, vmax=1.6)
        panel.set(title=title, xlabel="t", ylabel="x")
    figure.colorbar(image, label="u")
    band = np.quantile(fields[..., between], [0.05, 0.95], axis=1)
    point.fill_between(times, *band, alpha=0.4, label="90% of the particles")
    point.plot(times, truth[:, between], "k", linewidth=1, label="true")
    point.set(title="Midway between two sensors", xlabel="t", ylabel="u")
    point.legend(frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)
    print(f"Saved {file}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tiny smoke run")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    options = parser.parse_args()
    count, length = (16, 3) if options.quick else (1024, 80)

    model = Model(drift, diffusion, log_likelihood, dt=1 / 16)
    times, keys = jnp.arange(length + 1) / 8, jr.split(jr.key(0), 3)
    truth = make_truth(model, times, keys[0])
    errors = SENSOR_NOISE * jr.normal(keys[1], (length, len(SENSORS)))
    y0, observations = jnp.zeros((count, POINTS)), truth[:, SENSORS] + errors
    run = particle_filter(model, y0, times, observations, keys[2])
    fields, increments = map(np.array, zip(*tqdm(run, "Filtering", length)))

    low, high = np.quantile(fields, [0.05, 0.95], axis=1)
    print(f"Log-likelihood: {increments.sum():.1f}")
    print(f"The 90% band holds {np.mean((low < truth) & (truth < high)):.0%} of truth")
    plot(times[1:], truth, fields, options.output / "particle_filter.png")


if __name__ == "__main__":
    main()
