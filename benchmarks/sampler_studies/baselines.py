"""The samplers to compare with: unadjusted Langevin, and BlackJAX's NUTS."""

from collections.abc import Callable

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jaxtyping import Array, PRNGKeyArray

Function = Callable[[Array], Array]


@eqx.filter_jit
def langevin(
    score: Function,
    y0: Array,
    key: PRNGKeyArray,
    dt: float,
    num_samples: int,
    thin: int,
    keep: Function,
) -> Array:
    """Euler-Maruyama on dX = score dt + √2 dW. Stable for dt·ρ < 2."""

    def step(y: Array, key: PRNGKeyArray) -> tuple[Array, None]:
        return y + dt * score(y) + (2 * dt) ** 0.5 * jr.normal(key, y.shape), None

    def advance(y: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        y, _ = jax.lax.scan(step, y, jr.split(key, thin))
        return y, keep(y)

    return jax.lax.scan(advance, y0, jr.split(key, num_samples))[1]


@eqx.filter_jit
def nuts(
    logdensity: Function,
    y0: Array,
    key: PRNGKeyArray,
    covariance: Array,
    warm_up: int,
    num_samples: int,
) -> tuple[Array, Array]:
    """The samples after the warm-up, and the gradients that they took.

    `covariance`, a matrix or its diagonal, is the inverse mass. The warm-up tunes only
    the step, to BlackJAX's default acceptance rate.
    """
    start, update, _ = dual_averaging_adaptation(0.8)

    def step(carry: tuple, n: Array) -> tuple[tuple, tuple[Array, Array]]:
        state, tuner = carry
        tuning = n < warm_up
        size = jnp.exp(jnp.where(tuning, tuner.log_step_size, tuner.log_step_size_avg))
        kernel = blackjax.nuts(logdensity, size, covariance)
        state, info = kernel.step(jr.fold_in(key, n), state)
        tuned = lambda: update(tuner, info.acceptance_rate)
        tuner = jax.lax.cond(tuning, tuned, lambda: tuner)
        return (state, tuner), (state.position, info.num_integration_steps)

    init = blackjax.nuts.init(y0, logdensity), jax.tree.map(jnp.asarray, start(0.01))
    _, (samples, steps) = jax.lax.scan(step, init, jnp.arange(warm_up + num_samples))
    return samples[warm_up:], jnp.sum(steps[warm_up:])
