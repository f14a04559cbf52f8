"""`sample` beside MYULA and plain SK-ROCK, on the posterior of the deblurring example.

The blur is diagonal in the Fourier basis, so the directions
are Fourier modes, and each figure averages over several to cut its noise:

- The slowest are those with the most variance in a separate pilot chain. Their true
  variance is not known.
- The fastest are those that the blur passes almost whole. They are so smooth that the
  prior hardly sees them, so their true variance is the likelihood's.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array
from tools.tables import figure, percent_from_one, print_table

import diffrax_skrock as sk
from examples.models import deblurring

from . import baselines
from .mixing import effective_share, gradients_per_step

LIPSCHITZ = 1 / deblurring.NOISE**2 + 1 / deblurring.SMOOTHING
# Nearly the longest step that is stable with this many stages of SK-ROCK.
STAGES, DT = 15, 400 / LIPSCHITZ
PLAIN = dict(postprocessor="none", stages=STAGES)
NUM_SLOW, NUM_FAST = 32, 24
MYULA_THIN = 25

Keep = Callable[[Array], Array]


def stabilized(
    score: sk.Score, y0: Array, seed: int, num_samples: int, keep: Keep, **options
) -> tuple[np.ndarray, float]:
    """The samples, and the gradients that each took."""
    chain = sk.sample(
        score,
        y0,
        jr.key(seed),
        dt=DT,
        num_samples=num_samples,
        burn_in=min(num_samples, 100),
        keep=keep,
        **options,
    )
    if chain.diverged:
        raise SystemExit(sk.FAILURES[chain.failure])
    return np.asarray(chain.samples), gradients_per_step(chain)


def myula(
    score: sk.Score, y0: Array, seed: int, num_samples: int, keep: Keep
) -> tuple[np.ndarray, float]:
    setting = 1 / LIPSCHITZ, num_samples, MYULA_THIN, keep
    samples = baselines.langevin(score.fn, y0, jr.key(seed), *setting)
    return np.asarray(samples), MYULA_THIN


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """Flat indices into `rfft2`, of modes with independent real and imaginary parts."""
    values = values.copy()
    values[0, 0] = values[len(values) // 2 :, 0] = values[:, -1] = -np.inf
    return np.argsort(-values, axis=None)[:count]


def photograph(quick: bool) -> None:
    size, num_samples = (32, 60) if quick else (256, 1500)
    target = deblurring.posterior(size)
    score, data = target.score, jnp.asarray(target.observed)
    pilot, _ = stabilized(score, data, 0, num_samples // 3, lambda y: y, **PLAIN)
    slowest = largest(np.fft.rfft2(pilot).var(axis=0), NUM_SLOW)
    fastest = largest(target.gain, NUM_FAST)
    truth = np.repeat(deblurring.NOISE / target.gain.flat[fastest], 2) ** 2

    def keep(image: Array) -> Array:
        """The coordinates along a unit cosine and a unit sine of each mode."""
        modes = jnp.fft.rfft2(image, norm="ortho").ravel()[np.append(slowest, fastest)]
        return 2**0.5 * jnp.stack([modes.real, modes.imag], axis=1).ravel()

    start = jnp.asarray(pilot[-1])
    runs = {
        "`sample`": stabilized(score, start, 1, num_samples, keep),
        "SK-ROCK": stabilized(score, start, 2, num_samples, keep, **PLAIN),
        "MYULA": myula(score, start, 3, num_samples, keep),
    }
    # MYULA mixes too slowly to find the slow modes' means for itself.
    centre = np.mean([runs[name][0] for name in ("`sample`", "SK-ROCK")], axis=(0, 1))

    def row(name: str) -> list:
        samples, cost = runs[name]
        slow = (samples - centre)[:, : 2 * NUM_SLOW]
        variances = np.mean(slow**2, axis=0)
        error = variances.std(ddof=1) / np.sqrt(len(variances))
        return [
            name,
            1 if name == "MYULA" else f"{cost:.0f}",
            figure(1e6 * effective_share(slow) / cost),
            f"{variances.mean():.0f} ± {error:.0f}",
            percent_from_one(samples[:, 2 * NUM_SLOW :].var(axis=0, ddof=1) / truth),
        ]

    header = ["Sampler", "Gradients a step", "Slowest: ESS per 10⁶ gradients"]
    header += ["Slowest: variance", "Fastest: error of variance"]
    print_table(header, map(row, runs))
