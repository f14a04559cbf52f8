import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import jax.tree_util as jtu
import numpy as np
import pytest
import sklearn.datasets
from support import chebyshev_factors

import diffrax_skrock as sk


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
@pytest.mark.by_default(dtype=[jnp.float32])
def test_polynomial_gives_every_gaussian_variance_within_a_percent(dtype):
    # On a Gaussian the chain is X -> a X + b ξ and the sample X + c ξ′. Three-point
    # draws are 0 or ±√3, so the largest move over many copies gives up b and c.
    rates = np.concatenate([np.geomspace(1, 1e4, 100), np.linspace(1, 1e4, 100)])
    logdensity = lambda y: -jnp.sum(jnp.asarray(rates, dtype)[None] * y**2) / 2
    options = dict(key=jr.key(0), dt=0.1, num_samples=1, postprocessor="polynomial")
    options |= dict(increments="three_point")
    run = lambda y0: sk.sample(logdensity, jnp.full((40, 200), y0, dtype), **options)
    from_zero, from_one = run(0), run(1)
    moves = np.asarray(from_zero.state.y, float)
    a = np.asarray(from_one.state.y, float)[0] - moves[0]
    b = np.abs(moves).max(0) / 3**0.5
    c = np.abs(np.asarray(from_zero.samples[0], float) - moves).max(0) / 3**0.5
    assert from_zero.samples.dtype == dtype
    assert np.abs((b**2 / (1 - a**2) + c**2) * rates - 1).max() < 0.01
    s = int(from_zero.state.solver_state.stages)
    np.testing.assert_allclose(a, chebyshev_factors(-0.1 * rates, s, 2)[0], atol=1e-4)


VARIANCES = {"slow": jnp.array(1.0), "fast": jnp.array([0.05, 1e-4])}
START = jtu.tree_map(jnp.zeros_like, VARIANCES)


def gaussian(y):
    terms = jtu.tree_map(lambda x, v: -jnp.sum((x - 1) ** 2 / v) / 2, y, VARIANCES)
    return sum(jtu.tree_leaves(terms))


def test_chains_under_vmap_have_the_right_moments_and_go_into_arviz():
    # Importing it writes a file, over which two workers that collect would race.
    import arviz

    run = lambda key: sk.sample(
        gaussian, START, key, dt=0.2, num_samples=300, burn_in=40, thin=2
    )
    chains = jax.vmap(run)(jr.split(jr.key(0), 32))
    assert not chains.diverged.any()
    draws = chains.to_dict()
    assert draws["fast"].shape == (32, 300, 2)
    assert arviz.summary(draws)["r_hat"].max() < 1.05
    for name, variance in VARIANCES.items():
        x = draws[name]
        np.testing.assert_allclose(chains.mean[name], x.mean(1), rtol=1e-10)
        np.testing.assert_allclose(chains.variance[name], x.var(1), rtol=1e-10)
        for found, truth in ((x.mean(1), 1), (((x - 1) ** 2).mean(1), variance)):
            assert np.all(np.abs(found.mean(0) - truth) < 4 * found.std(0) / 32**0.5)


def _slow(y):
    return y["slow"]


@pytest.mark.extended
def test_burn_in_thinning_keeping_and_continuing_follow_one_chain(capsys):
    options = dict(key=jr.key(1), dt=0.2, postprocessor="constant", stages=40)
    whole = sk.sample(gaussian, START, num_samples=10, **options)
    options |= dict(num_samples=2, thin=2, burn_in=1, keep=_slow)
    options |= dict(progress_meter=diffrax.TextProgressMeter())
    first = sk.sample(gaussian, START, **options)
    second = sk.sample(gaussian, first.state, **options)
    kept = np.asarray(whole.samples["slow"])[[2, 4, 7, 9]]
    np.testing.assert_allclose([*first.samples, *second.samples], kept, rtol=1e-10)
    assert second.variance["slow"] == pytest.approx(kept.var())
    assert whole.num_grad_evals == second.num_grad_evals == 10 * (40 + 2)
    jax.effects_barrier()
    assert "100.00%" in capsys.readouterr().out


@pytest.mark.extended
def test_three_point_increments_without_a_postprocessor():
    options = dict(increments="three_point", postprocessor="none")
    chain = sk.sample(lambda y: 0 * y, 0, jr.key(0), dt=0.5, num_samples=99, **options)
    moves = np.unique(np.round(np.diff(chain.samples), 9))
    np.testing.assert_allclose(moves, [-(3**0.5), 0, 3**0.5])


@eqx.filter_jit
def _double_well(scale, dt):
    logdensity = lambda x: -scale * (x**2 - 1) ** 2
    run = lambda key: sk.sample(
        logdensity, 1.0, key, dt=dt, num_samples=500, burn_in=100, keep=jnp.square
    )
    return jax.vmap(run)(jr.split(jr.key(0), 64))


@pytest.mark.extended
def test_double_well_at_a_mild_step():
    x = np.linspace(-4, 4, 2001)
    truth = np.average(x**2, weights=np.exp(-2 * (x**2 - 1) ** 2))
    means = np.mean(_double_well(jnp.array(2.0), jnp.array(0.01)).samples, axis=1)
    assert abs(means.mean() - truth) < 4 * means.std() / 8


@pytest.mark.parametrize("scale, cause", [(1e30, "too_stiff"), (np.nan, "nonfinite")])
def test_divergence_is_reported(scale, cause):
    chains = _double_well(jnp.array(scale), jnp.array(0.01))
    assert chains.diverged.all() and np.isnan(chains.mean).all()
    assert np.isnan(chains.samples).all()
    assert np.all(chains.failure == getattr(sk.FAILURES, cause))


@pytest.mark.parametrize("scored", [False, True])
@pytest.mark.extended
def test_unscaled_logistic_regression_stays_in_its_typical_set(scored):
    # Noise of the step's size saturates every sigmoid, so the drift looks tame there.
    features, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    signed = (features - features.mean(0)) * (2 * labels[:, None] - 1)
    logdensity = lambda w: jnp.sum(jax.nn.log_sigmoid(signed @ w)) - w @ w / 2
    newton = jax.jit(
        lambda w: (
            w - jnp.linalg.solve(jax.hessian(logdensity)(w), jax.grad(logdensity)(w))
        )
    )
    mode = jnp.zeros(30)
    for _ in range(20):
        mode = newton(mode)
    target = sk.Score(jax.grad(logdensity)) if scored else logdensity
    options = dict(dt=0.01, num_samples=70, keep=logdensity)
    chain = sk.sample(target, mode, jr.key(1), **options)
    # For a log-concave density the drop is at most the dimension, on average.
    assert 0 < logdensity(mode) - np.mean(chain.samples) < 30


def test_leaving_the_support_is_reported():
    logdensity = lambda x: jnp.where(x > 0, -x, -jnp.inf)
    chain = sk.sample(logdensity, 1.0, jr.key(0), dt=0.5, num_samples=50, stages=1)
    assert chain.diverged and chain.failure == sk.FAILURES.improbable


@pytest.mark.extended
def test_a_density_that_is_nan_counts_as_outside():
    gamma = lambda x: 2 * jnp.log(x) - x
    one = lambda key: sk.sample(gamma, 3.0, key, dt=0.3, num_samples=500)
    chains = jax.vmap(one)(jr.split(jr.key(0), 32))
    good = np.asarray(chains.samples)[~np.asarray(chains.diverged)]
    assert len(good) > 16 and good.min() > 0
    means = good.mean(1)
    assert abs(means.mean() - 3) < 0.1 + 4 * means.std() / len(means) ** 0.5


@pytest.mark.extended
def test_a_constant_that_overflows_is_no_edge_of_the_support():
    variances = jnp.geomspace(1, 100, 200)
    normalizer = jnp.log(jnp.prod(1e3 * variances))
    gaussian = lambda x: -(jnp.sum(x**2 / variances) + normalizer) / 2
    options = dict(key=jr.key(0), dt=10.0, num_samples=1000, burn_in=50)
    assert normalizer == jnp.inf
    chain = sk.sample(gaussian, jnp.zeros(200), **options)
    assert (chain.variance / variances).mean() == pytest.approx(1, abs=0.05)
    cut = lambda x: gaussian(x) + jnp.where(x[0] > 20, 0, -jnp.inf)
    assert sk.sample(cut, jnp.zeros(200), **options).failure == sk.FAILURES.left_domain


def test_gradient_matches_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def spread(a):
        logdensity = lambda y: -jnp.sum(a * jnp.array([1, 300.0]) * y**2 + y**4)
        options = dict(dt=0.1, num_samples=5, stages=12)
        return jnp.sum(
            sk.sample(logdensity, jnp.ones(2), jr.key(0), **options).variance
        )

    difference = float(spread(1 + 1e-6)[0] - spread(1 - 1e-6)[0]) / 2e-6
    assert spread(1.0)[1] == pytest.approx(difference, rel=1e-6)
