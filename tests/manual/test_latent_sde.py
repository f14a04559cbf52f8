"""The latent SDE example's bound, against a linear-Gaussian case in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.linalg

import diffrax_skrock as sk
from examples import latent_sde as example
from examples.latent_sde import DURATION, RATES, SIGMA, SPREAD

pytestmark = pytest.mark.extended

GUARDED = example.BALANCED._replace(solver=sk.BalancedSKROCK())
LANES, START, DECAY = 64, 4.0, 0.25
# The control is u = c + a x + b (z − x), for the fastest sensor's z, as (c, a, b).
# About half of the KL comes from that sensor's spread.
WEIGHTS = np.array([1.8, -0.1, 10.0])


def exact_kl(weights):
    """E ∫ u²/2 dt from `START`, by the ODE for the second moments of (1, x, z)."""
    (c, a, b), rate = weights, RATES[-1]
    u = np.array([c, a - b, b])
    drift = np.array([np.zeros(3), SIGMA * u - [0, DECAY, 0], [0, rate, -rate]])
    generator = np.zeros((10, 10))
    generator[:9, :9] = np.kron(drift, np.eye(3)) + np.kron(np.eye(3), drift)
    generator[:9, 0] += np.diag([0, SIGMA**2, 2 * rate * SPREAD**2]).ravel()
    generator[9, :9] = np.kron(u, u) / 2
    mean = np.array([1, START, START])
    start = np.append(np.outer(mean, mean) + np.diag([0, 0, SPREAD**2]), 0)
    return (scipy.linalg.expm(DURATION * generator) @ start)[9]


def exact(weights, gradient):
    change = lambda e: (exact_kl(weights + e) - exact_kl(weights - e)) / 2e-4
    return np.array(
        [exact_kl(weights), *map(change, 1e-4 * np.eye(3) if gradient else ())]
    )


def simple_model(weights, root):
    def control(features):
        x, z = features[0], features[len(RATES)]
        return weights @ jnp.stack([1.0, x, z - x])

    return example.Model(lambda x: root * jnp.sqrt(50 - x) - DECAY * x, control)


def series(starts):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, DURATION, (len(starts), 3)))
    return example.Series(starts, times, rng.normal(size=(*times.shape, len(RATES))))


@eqx.filter_jit
def evaluate(weights, root, share, batch, keys, gradient):
    """The KL less a `share` of the log-likelihood, followed by any gradient."""

    def loss(weights):
        model = simple_model(weights, root)
        out = example.bound(model, batch, keys, GUARDED)
        return out.kl - share * out.log_likelihood, out.ok

    if not gradient:
        value, ok = loss(weights)
        return value[None], ok
    (value, ok), slopes = jax.value_and_grad(loss, has_aux=True)(weights)
    return jnp.append(value, slopes), ok


def estimate(weights, batches, gradient):
    """The KL and any gradient, with their standard errors."""
    zero, batch, rows = np.array(0.0), series(np.full(LANES, START)), []
    for keys in jr.split(jr.key(0), (batches, LANES)):
        row, ok = evaluate(weights, zero, zero, batch, keys, gradient)
        assert ok.all()
        rows.append(row)
    return np.mean(rows, 0), np.std(rows, 0, ddof=1) / batches**0.5


both_ways = pytest.mark.parametrize("gradient", [False, True])


@both_ways
def test_kl(gradient):
    (mean, error), truth = estimate(WEIGHTS, 12, gradient), exact(WEIGHTS, gradient)
    assert np.all(3 * error < 0.05 * np.abs(truth))
    np.testing.assert_allclose(mean, truth, rtol=0.05)


@both_ways
def test_a_control_ten_times_stiffer(gradient):
    # The slow term's own h·ρ = h σ (b − a) goes from 0.44 to 4.4, so that it can no
    # longer be frozen over a whole step.
    weights = np.array([91 * START, -91.0, 10.0])
    (mean, error), truth = estimate(weights, 4, gradient), exact_kl(weights)
    assert np.isfinite(mean).all() and 3 * error[0] < 0.05 * truth
    np.testing.assert_allclose(mean[0], truth, rtol=0.05)


@both_ways
def test_a_failed_lane_leaves_the_others_loss(gradient):
    # The second half of the batch repeats the first, so either has the same means.
    half = np.arange(LANES) % (LANES // 2)
    batch = jax.tree.map(lambda x: x[half], series(np.zeros(LANES)))
    keys, root, share = jr.split(jr.key(1), LANES)[half], np.array(0.1), np.array(1.0)
    expected, ok = evaluate(WEIGHTS, root, share, batch, keys, gradient)
    assert ok.all()
    # At x = 100 the prior's drift and its derivatives are NaN.
    batch.start[LANES // 2 :] = 100
    got, ok = evaluate(WEIGHTS, root, share, batch, keys, gradient)
    assert np.array_equal(ok, batch.start == 0)
    np.testing.assert_allclose(got, expected, rtol=1e-8, equal_nan=False)


def test_skrock_loses_the_fast_share_of_the_kl():
    method = example.BALANCED._replace(solver=sk.SKROCK())
    model, keys = simple_model(jnp.asarray(WEIGHTS), 0), jr.split(jr.key(0), 512)
    kl = example.bound(model, series(np.full(512, START)), keys, method).kl
    assert kl < 0.75 * exact_kl(WEIGHTS)
