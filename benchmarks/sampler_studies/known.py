"""The bias and speed of `sample` on two stiff targets whose moments are known.

Errors are relative, each with one standard error.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from tools.tables import figure, percent_from_one, print_table

import diffrax_skrock as sk

from .mixing import effective_share, gradients_per_step

# Both targets have a largest variance of about 1.
DTS = 0.1, 0.5, 1.0
CONDITION = 1e6
RIDGE_STIFFNESS = 1000


def gaussian(quick: bool) -> None:
    """Diagonal, which the sampler cannot exploit, so that copies act as chains."""
    num_copies, num_samples = (10, 20) if quick else (500, 600)
    levels = np.geomspace(1, CONDITION, 13)
    # Slow axes have fewer effective samples, so they get more copies.
    shares = np.ceil(1 / (min(DTS) * levels)).astype(int)
    precisions = np.repeat(levels, num_copies * shares)

    @jax.jit
    def run(dt: Array) -> sk.Chain:
        return sk.sample(
            lambda y: -jnp.sum(precisions * y**2) / 2,
            jr.normal(jr.key(1), precisions.shape) / np.sqrt(precisions),
            jr.key(0),
            dt=dt,
            num_samples=num_samples,
            burn_in=10,
            keep=lambda y: y[: num_copies * shares[0]],
        )

    # Unadjusted Langevin is an autoregression, so its figures are exact.
    step = 1.9 / CONDITION
    langevin = step / (2 - step)

    def row(dt: float) -> list:
        chain = run(dt)
        ratios = precisions * np.asarray(chain.variance + chain.mean**2)
        by_level = [ratios[precisions == level] for level in levels]
        worst = max(by_level, key=lambda ratios: abs(ratios.mean() - 1))
        cost = gradients_per_step(chain)
        speed = effective_share(np.asarray(chain.samples)) / cost
        speeds = f"{cost:,.0f}", f"{1e6 * speed:.0f}", f"{speed / langevin:.0f}"
        return [dt, percent_from_one(worst), *speeds]

    speeds = ["Gradients a step", "ESS per 10⁶ gradients", "Over Langevin's"]
    print_table(["dt", "Worst variance", *speeds], map(row, DTS))
    print(
        f"\nUnadjusted Langevin at dt = 1.9/ρ: ESS {figure(1e6 * langevin)} per 10⁶ "
        f"gradients, and the stiffest variance × {2 / (2 - step * CONDITION):.0f}."
    )


def ridge(quick: bool) -> None:
    """x and the scaled distance r from a parabola are independent standard normals."""
    num_chains, num_samples = (8, 20) if quick else (1024, 1000)

    def normals(z: Array) -> Array:
        return jnp.stack([z[0], RIDGE_STIFFNESS**0.5 * (z[1] - z[0] ** 2 / 4)])

    def one(key: PRNGKeyArray, dt: Array) -> sk.Chain:
        start_key, key = jr.split(key)
        x, r = jr.normal(start_key, (2,))
        return sk.sample(
            lambda z: -jnp.sum(normals(z) ** 2) / 2,
            jnp.stack([x, x**2 / 4 + r / RIDGE_STIFFNESS**0.5]),
            key,
            dt=dt,
            num_samples=num_samples,
            burn_in=40,
            keep=normals,
        )

    run = jax.jit(jax.vmap(one, in_axes=(0, None)))

    def row(dt: float) -> list:
        chains = run(jr.split(jr.key(0), num_chains), dt)
        diverged = np.asarray(chains.diverged)
        squares = np.mean(np.asarray(chains.samples)[~diverged] ** 2, axis=1)
        count = f"{diverged.sum()} of {num_chains}"
        return [dt, *map(percent_from_one, squares.T), count]

    print_table(["dt", "E x²", "E r²", "Diverged"], map(row, DTS))
