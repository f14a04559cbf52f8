"""The balanced kernel, scores, proximal maps and preconditioners."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest

import diffrax_skrock as sk


def assert_moment(samples, truth, share):
    """Within `share` of the truth, give or take three errors of independent samples."""
    error = samples.std(0) / len(samples) ** 0.5
    assert np.all(np.abs(samples.mean(0) - truth) < share * truth + 3 * error)


@pytest.mark.extended
def test_every_variance_of_a_gaussian_of_condition_number_a_million():
    rates = np.geomspace(1, 1e6, 13, dtype=np.float32)
    logdensity = lambda y: -jnp.sum(rates[None] * y**2) / 2
    options = dict(dt=1.0, num_samples=60, burn_in=5, keep=lambda y: None)
    with jax.enable_x64(False):
        chain = sk.sample(logdensity, jnp.zeros((200, 13)), jr.key(0), **options)
    assert_moment(np.asarray(chain.variance + chain.mean**2) * rates, 1, 0.005)
    # Stage control takes about one product a step, and the samples none.
    assert int(chain.num_hvps) < 0.003 * int(chain.num_grad_evals)


def ridge_squares(y):
    """Of two independent standard normals."""
    return jnp.stack([y[0], 1000**0.5 * (y[1] - y[0] ** 2 / 4)], -1) ** 2


def ridge(y):
    return -jnp.sum(ridge_squares(y)) / 2


@pytest.mark.extended
def test_curved_ridge():
    options = dict(dt=0.1, num_samples=1000, burn_in=50, keep=ridge_squares)
    chain = sk.sample(ridge, jnp.zeros((2, 200)), jr.key(0), **options)
    assert_moment(np.mean(chain.samples, 0), 1, 0.02)


@pytest.mark.extended
def test_stages_keep_ahead_of_a_curvature_that_leaps_between_steps():
    # One ridge to a chain, so that its stiffness follows x, which forgets in one step.
    options = dict(dt=1.0, num_samples=600, burn_in=40, keep=ridge_squares)
    run = lambda key: sk.sample(ridge, jnp.zeros(2), key, **options).samples
    means = np.mean(jax.lax.map(run, jr.split(jr.key(0), 128)), axis=1)
    # Stages that only follow the peak leave a bias of 6% and 8%.
    allowed = 0.035 + 3 * np.std(means, axis=0) / len(means) ** 0.5
    assert np.all(abs(np.mean(means, axis=0) - 1) < allowed)


@pytest.mark.extended
def test_score_of_a_ring_whose_differences_are_not_symmetric():
    calls = []

    def score(y):
        jax.debug.callback(lambda: calls.append(1))
        return -1e3 * (y - y / jnp.linalg.norm(y))

    options = dict(dt=0.1, num_samples=600, keep=jnp.linalg.norm)
    chain = sk.sample(sk.Score(score), jnp.array([1.0, 0]), jr.key(0), **options)
    assert not chain.diverged
    assert_moment(1e3 * (np.asarray(chain.samples) - 1) ** 2, 1, 0.02)
    jax.effects_barrier()
    assert len(calls) == chain.num_grad_evals + chain.num_hvps


SMOOTHING = 0.01


def _prox(y, smoothing):
    shrunk = jnp.sign(y["laplace"]) * jnp.maximum(jnp.abs(y["laplace"]) - smoothing, 0)
    return {"laplace": shrunk, "uniform": jnp.clip(y["uniform"], -1, 1)}


@pytest.mark.extended
def test_moreau_yosida_against_quadrature():
    y0 = {"laplace": jnp.zeros(300), "uniform": jnp.zeros(300)}
    score = sk.Score(sk.moreau_yosida(_prox, SMOOTHING))
    options = dict(dt=0.05, num_samples=3000, burn_in=300, keep=lambda y: None)
    chain = sk.sample(score, y0, jr.key(0), **options)
    x = np.linspace(0, 30, 300_001)
    envelopes = {
        "laplace": np.where(x < SMOOTHING, x**2 / (2 * SMOOTHING), x - SMOOTHING / 2),
        "uniform": np.maximum(x - 1, 0) ** 2 / (2 * SMOOTHING),
    }
    for name, envelope in envelopes.items():
        truth = np.average(x**2, weights=np.exp(-envelope))
        assert_moment(
            np.asarray(chain.variance[name] + chain.mean[name] ** 2), truth, 0.02
        )


@pytest.mark.extended
def test_scores_with_no_jvp_or_one_that_is_zero():
    def score(y):
        rounded = -1e3 * jnp.round(y[0], 4)
        opaque = jax.pure_callback(lambda y: -1e4 * y, y[1], y[1])
        return rounded, opaque, -jax.lax.stop_gradient(y[2])

    options = dict(dt=0.2, num_samples=60, burn_in=10, keep=lambda y: None)
    chain = sk.sample(sk.Score(score), (jnp.zeros(300),) * 3, jr.key(0), **options)
    for variance, mean, rate in zip(chain.variance, chain.mean, (1e3, 1e4, 1)):
        assert_moment(rate * np.asarray(variance + mean**2), 1, 0.01)


FACTOR = np.array([[30.0, 0], [0.02, 0.01]])


def _correlated(y):
    return -jnp.sum((np.linalg.inv(FACTOR) @ y) ** 2) / 2


def _rows(y):
    return FACTOR @ y


@pytest.mark.parametrize("kind", ["variances", "factor"])
@pytest.mark.by_default(kind=["factor"])
def test_preconditioner_removes_the_stiffness_and_keeps_the_law(kind):
    y0, covariance = jnp.zeros((2, 100)), FACTOR @ FACTOR.T
    preconditioner = np.diag(covariance)[:, None]
    if kind == "factor":
        preconditioner = lx.FunctionLinearOperator(_rows, jax.eval_shape(lambda: y0))
    options = dict(dt=0.5, num_samples=400, burn_in=30, preconditioner=preconditioner)
    chain = sk.sample(_correlated, y0, jr.key(0), **options)
    products = np.einsum("nic,njc->cij", chain.samples, chain.samples) / 400
    assert_moment(products, covariance, 0.005)
    # Without it, h·ρ is 5,000. A diagonal leaves the correlation, and an h·ρ of 5.
    assert chain.state.solver_state.stages <= (1 if kind == "factor" else 5)


@pytest.mark.extended
def test_a_chain_goes_on_with_its_kernel_even_when_that_is_traced():
    logdensity = lambda y: -50 * y**2
    run = lambda y0, **options: sk.sample(
        logdensity, y0, jr.key(0), dt=0.1, num_samples=2, stages=6, **options
    )
    resume = eqx.filter_jit(run)
    for options in ({}, {"postprocessor": "polynomial"}):
        state = run(0.0, **options).state
        np.testing.assert_allclose(resume(state).samples, run(state, **options).samples)
        assert state.balanced == (not options)
