"""The particle filter example, against a Kalman filter on a stiff linear model."""

import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from examples import particle_filter as example

pytestmark = pytest.mark.extended

# A fast z follows a slow x, with noise of its own. Only z is observed.
MATRIX = np.array([[-0.5, 0.0], [2000.0, -2000.0]])
NOISE = np.array([0.7, 0.5 * 4000**0.5])
SENSOR_NOISE, GAP, COUNT = 0.3, 0.125, 1024
MODEL = example.Model(
    drift=lambda t, y, args: MATRIX @ y,
    diffusion=lambda t, y, args: lx.DiagonalLinearOperator(jnp.asarray(NOISE)),
    log_likelihood=lambda seen, y: jax.scipy.stats.norm.logpdf(
        seen, y[1], SENSOR_NOISE
    ),
    dt=GAP / 2,
)
TIMES = GAP * np.arange(17)

TRANSITION = scipy.linalg.expm(GAP * MATRIX)
STATIONARY = scipy.linalg.solve_continuous_lyapunov(MATRIX, -np.diag(NOISE**2))
COVARIANCE = STATIONARY - TRANSITION @ STATIONARY @ TRANSITION.T


def simulate(rng):
    y = np.zeros(2)
    for _ in TIMES[1:]:
        y = rng.multivariate_normal(TRANSITION @ y, COVARIANCE)
        yield rng.normal(y[1], SENSOR_NOISE)


def kalman(observations):
    mean, covariance, total = np.zeros(2), np.zeros((2, 2)), 0.0
    for seen in observations:
        mean = TRANSITION @ mean
        covariance = TRANSITION @ covariance @ TRANSITION.T + COVARIANCE
        variance = covariance[1, 1] + SENSOR_NOISE**2
        total += scipy.stats.norm.logpdf(seen, mean[1], variance**0.5)
        gain = covariance[1] / variance
        mean = mean + gain * (seen - mean[1])
        covariance = covariance - variance * np.outer(gain, gain)
    return total


def test_log_likelihood():
    observations = jnp.array(list(simulate(np.random.default_rng(0))))
    setting = MODEL, jnp.zeros((COUNT, 2)), jnp.asarray(TIMES), observations
    totals = [
        sum(float(increment) for _, increment in example.particle_filter(*setting, key))
        for key in jr.split(jr.key(0), 8)
    ]
    # The likelihood is unbiased, and its logarithm is not.
    ratios = np.exp(np.array(totals) - kalman(np.asarray(observations)))
    error = scipy.stats.sem(ratios)
    assert error < 0.1
    assert abs(ratios.mean() - 1) < 3 * error


def test_copies_of_one_particle_get_independent_noise():
    times, keys = jnp.asarray(TIMES), jr.split(jr.key(1), 3)
    before = example.start(MODEL, jnp.zeros((COUNT, 2)), times[0], times[1])
    before = example.propagate(MODEL, before, times[0], times[1], keys[0])
    # So far an outlier leaves all the weight on one particle.
    copies, _ = example.resample(MODEL, before, jnp.array(1e6), keys[1])
    assert all(np.all(x == x[:1]) for x in map(np.asarray, jax.tree.leaves(copies)))
    after = example.propagate(MODEL, copies, times[1], times[2], keys[2])

    # The solver's own draws make nearly all of z − x. If the copies shared them it
    # would have no variance, and if a lane repeated them the two gaps would correlate.
    whiten = np.linalg.inv(np.linalg.cholesky(COVARIANCE))
    second = np.asarray(after.y) - np.asarray(copies.y) @ TRANSITION.T
    noise = np.hstack([np.asarray(before.y) @ whiten.T, second @ whiten.T])
    errors = np.sqrt((1 + np.eye(4)) / COUNT)
    assert np.all(np.abs(noise.T @ noise / COUNT - np.eye(4)) < 4 * errors)


def test_a_failed_particle_is_not_resampled():
    times, y0 = jnp.asarray(TIMES[:3]), jnp.zeros((COUNT, 2)).at[::2].set(jnp.inf)
    run = example.particle_filter(MODEL, y0, times, jnp.zeros(2), jr.key(2))
    ys, increments = zip(*run)
    assert np.isfinite(ys).all() and np.isfinite(increments).all()
