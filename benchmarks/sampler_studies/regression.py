"""`sample` beside BlackJAX's NUTS on a logistic regression, preconditioned alike.

The effective sample size (ESS) is the least over the
coefficients. A Hessian-vector product counts as one gradient. Compilation, burn-in,
the tuning of NUTS's step and the making of the preconditioner are not counted. Errors
are the worst along the axes of the Hessian at the mode, against a long run of NUTS.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
from jaxtyping import Array
from tools.tables import figure, print_table

import diffrax_skrock as sk
from examples.models import regression

from . import baselines
from .mixing import effective_share, gradients_per_step

DTS = 0.1, 0.5
BURN_IN, WARM_UP = 30, 100

# The samples, as (draw, chain, coefficient), and the gradients that they took.
Draws = tuple[np.ndarray, float]


def chain_of(
    target: regression.Posterior, covariance: Array, dt: float, seed: int, length: int
) -> sk.Chain:
    if covariance.ndim == 2:
        covariance = lx.MatrixLinearOperator(jnp.linalg.cholesky(covariance))
    return sk.sample(
        target.logdensity,
        target.mode,
        jr.key(seed),
        dt=dt,
        num_samples=length,
        burn_in=BURN_IN,
        preconditioner=covariance,
        # The largest curvature can double within a step, and a redo costs more.
        stages=sk.StageController(sk.PowerIteration(safety=2.0)),
    )


def stabilized(
    target: regression.Posterior, covariance: Array, dt: float, count: int, length: int
) -> Draws:
    chains = [chain_of(target, covariance, dt, 1 + n, length) for n in range(count)]
    samples = np.stack([chain.samples for chain in chains], axis=1)
    return samples, length * sum(map(gradients_per_step, chains))


def nuts(
    target: regression.Posterior, covariance: Array, seeds: range, length: int
) -> Draws:
    setting = covariance, WARM_UP, length
    run = lambda key: baselines.nuts(target.logdensity, target.mode, key, *setting)
    samples, gradients = zip(*(run(jr.key(seed)) for seed in seeds))
    return np.stack(samples, axis=1), float(sum(gradients))


def logistic(quick: bool) -> None:
    length = 20 if quick else 500
    target = regression.posterior()
    laplace, ones = jnp.linalg.inv(target.precision), jnp.ones_like(target.mode)
    truth = np.concatenate(nuts(target, laplace, range(100, 140), length)[0])
    centre, axes = truth.mean(axis=0), np.linalg.eigh(target.precision)[1]
    axes = axes / (truth @ axes).std(axis=0)

    def cells(draws: Draws) -> list[str]:
        samples, gradients = draws
        if lost := np.isnan(samples[-1, :, 0]).sum():
            return [f"{lost} of {samples.shape[1]} chains diverged", "", "", ""]
        ess = min(map(effective_share, np.moveaxis(samples, -1, 0)))
        ess *= samples[..., 0].size
        standard = np.concatenate(samples - centre) @ axes
        spreads = standard.std(axis=0)
        return [
            figure(1e6 * ess / gradients),
            figure(ess),
            f"{np.abs(standard.mean(axis=0)).max():.2f}",
            f"{spreads.min():.2f} to {spreads.max():.2f}",
        ]

    pilot = chain_of(target, ones, DTS[0], 0, length)
    print(f"The pilot took {int(pilot.num_grad_evals + pilot.num_hvps):,} gradients.")

    def rows() -> Iterator[list[str]]:
        # Cheaper settings get more chains.
        for name, covariance, count in (
            ("none", ones, 1),
            ("pilot's variances", pilot.variance, 8),
            ("Cholesky factor", laplace, 20),
        ):
            for dt in DTS:
                draws = stabilized(target, covariance, dt, count, length)
                yield [name, f"`sample`, dt = {dt}", *cells(draws)]
            yield [name, "NUTS", *cells(nuts(target, covariance, range(count), length))]

    header = ["Preconditioner", "Sampler", "ESS per 10⁶ gradients", "ESS"]
    print_table([*header, "Error of mean", "Spread / truth"], rows())
