"""The reference's method, its statistics and its uncertainty, against closed forms."""

import dataclasses
import math
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.linalg

import diffrax_skrock as sk
from diffrax_skrock._calibration.candidate import Comparison
from diffrax_skrock._calibration.moments import Estimate, Moments, Tolerance
from diffrax_skrock._calibration.problem import checked_problem
from diffrax_skrock._calibration.reference import Reference
from diffrax_skrock._calibration.runner import Runner, progress_bar
from diffrax_skrock._calibration.trapezoid import Trapezoid, split

TOLERANCE = Tolerance(rtol=0.1, atol=0, epsilon=np.finfo(float).eps)


def step(drift, diffusion, h, y, dw, stratonovich=False):
    terms = split(sk.SDETerm(drift, diffusion, lambda t0, t1: dw))
    return Trapezoid(stratonovich).step(terms, 0.0, h, y, None, None, False)[0]


@pytest.mark.parametrize("h", [0.1, 0.5, 0.75, 1.0])
def test_the_rule_has_the_covariance_of_a_follower(h):
    a, g = jnp.array([[-1.0, 0.0], [1.0, -1.0]]), jnp.array([1.0, 0.0])
    one = lambda y, dw: step(lambda t, y, _: a @ y, lambda t, y, _: g, h, y, dw)
    gain, kick = jax.jacfwd(one, (0, 1))(jnp.zeros(2), 0.0)
    found = scipy.linalg.solve_discrete_lyapunov(gain, h * np.outer(kick, kick))
    truth = scipy.linalg.solve_continuous_lyapunov(a, -np.outer(g, g))
    np.testing.assert_allclose(np.sqrt(np.diag(found) / np.diag(truth)), 1, atol=0.025)


@pytest.mark.parametrize(("stratonovich", "growth"), [(False, 0), (True, 0.5)])
def test_the_rule_follows_the_calculus(stratonovich, growth):
    h, fields = 0.01, (lambda t, y, _: 0 * y, lambda t, y, _: y)
    ends = [step(*fields, h, jnp.ones(()), s * h**0.5, stratonovich) for s in (1, -1)]
    assert np.mean(ends) == pytest.approx(1 + growth * h)


def ornstein_uhlenbeck(key, dt):
    path = sk.GridBrownianPath(0, 1, dt, (), key)
    drift = lambda t, y, args: -args["rate"] * y + jnp.minimum(args["root"] ** 0.5, 0)
    return sk.SDETerm(drift, lambda t, y, args: jnp.sqrt(2 * args["rate"]), path)


TS = np.array([0.013, 0.505])


def every_time(sol):
    return {"y": sol.ys}


def problem_of(rate=50.0, root=0.0, observe=every_time):
    args = {"rate": jnp.asarray(rate), "root": jnp.asarray(root)}
    saveat = diffrax.SaveAt(ts=TS)
    return checked_problem(ornstein_uhlenbeck, 0, 1, 0.5, 3.0, observe, args, saveat)


def settled(problem, radius, rtol):
    tolerance = dataclasses.replace(TOLERANCE, rtol=rtol)
    runner = Runner(problem, jr.key(0), 256, 1e8, tolerance, progress_bar(False))
    reference = Reference(runner, Trapezoid(), 0.5, radius)
    reference.settle()
    return reference


@pytest.mark.parametrize("radius", [50, 10])
@pytest.mark.extended
def test_reference_is_right_between_its_steps_even_if_the_radius_is_not(radius):
    reference = settled(problem_of(), radius, rtol=0.05)
    assert 50 * reference.dt <= 1.25
    assert reference.standard_error.max() <= 0.05 / 3
    decay = np.exp(-50 * TS)
    error = reference.estimate.value - [3 * decay, np.sqrt(1 - decay**2)]
    allowed = 3 * reference.standard_error + reference.bias + 0.05 / 3
    assert (np.abs(error) / reference.scale < allowed).all()


def test_a_reference_that_fails_is_an_error():
    with pytest.raises(RuntimeError, match="reference's .* solves were not finite"):
        settled(problem_of(root=-1.0), radius=1, rtol=0.1)


@pytest.mark.parametrize(
    "found", [jnp.ones(2), {}, {"y": {}}, {"y": 1j}, {0: 1.0}, {"y": jnp.ones(0)}]
)
def test_bad_observables(found):
    sol = diffrax.Solution(*[None] * len(diffrax.Solution.__dataclass_fields__))
    with pytest.raises(ValueError, match="`observe` must"):
        problem_of(observe=lambda sol: found).observables(sol)


def moments_of(values, failed=None):
    moments = Moments()
    failed = np.zeros(len(values), bool) if failed is None else failed
    for batch in zip(np.array_split(values, 7), np.array_split(failed, 7)):
        moments.add(*batch)
    return moments


def test_standard_errors_allow_for_heavy_tails():
    # An exponential law has a spread of 1 and a kurtosis of 9.
    values = np.random.default_rng(0).exponential(size=(4000, 200))
    estimate = moments_of(1e8 + values).estimate()
    np.testing.assert_allclose(estimate.value[1], values.std(0, ddof=1), rtol=1e-6)
    exact = np.sqrt(np.array([1, (9 - 1) / 4]) / 4000)
    np.testing.assert_allclose(estimate.standard_error.mean(1), exact, rtol=0.03)


def test_failed_paths_are_counted():
    values = np.random.default_rng(0).normal(size=(500, 1))
    failed = np.arange(500) < 100
    moments = moments_of(np.where(failed[:, None], np.nan, values), failed)
    assert (moments.paths, moments.failed) == (500, 100)
    assert moments.estimate().value[0, 0] == pytest.approx(values[100:].mean())


def test_the_noise_that_paired_paths_share_cancels():
    values = np.random.default_rng(0).normal(size=(500, 1))
    difference = moments_of(values + 0.01).minus(moments_of(values))
    np.testing.assert_allclose(difference.value[:, 0], [0.01, 0], atol=1e-12)
    assert difference.standard_error.max() < 1e-12


def verdict(truth, found, noise=0.0, bias=0.0, failed=0, spreads=True):
    tolerance = dataclasses.replace(TOLERANCE, spreads=spreads)
    truth, found = (np.array(x, float).reshape(2, -1) for x in (truth, found))
    scale = tolerance.scale(truth)
    reference = SimpleNamespace(
        estimate=tolerance.judged(Estimate(truth, 0 * truth)),
        tolerance=tolerance,
        scale=scale,
        standard_error=0 * scale,
        bias=np.full_like(scale, bias),
    )
    candidate = SimpleNamespace(
        estimate=Estimate(found, np.full_like(found, noise)),
        moments=SimpleNamespace(failed=failed),
    )
    return Comparison(candidate, reference).verdict


@pytest.mark.parametrize(
    ("truth", "found", "options", "expected"),
    [
        ((1, 1), (1, 1.05), dict(noise=0.02), "right"),
        ((1, 1), (1, 1.07), dict(noise=0.02), "undecided"),
        ((1, 1), (1, 0.87), dict(noise=0.02), "undecided"),
        ((1, 1), (1, 0.85), dict(noise=0.02), "wrong"),
        ((1, 1), (1, 1.05), dict(bias=0.06), "undecided"),
        ((1, 1), (1, 1.15), dict(bias=0.06), "undecided"),
        ((1, 1), (1, 1), dict(failed=1), "wrong"),
        ((1, 1), (1, math.nan), {}, "wrong"),
        # One path that blew up makes an error and its noise both huge.
        ((1, 1), (1e3, 1e3), dict(noise=1e3), "wrong"),
        ((1, 1), (1e200, math.nan), dict(noise=math.nan, spreads=False), "wrong"),
        ((1, 1), (1, 1.8), dict(noise=0.6), "undecided"),
        ((1, 1), (1, 0.1), dict(spreads=False), "right"),
        ((1, 1), (1.2, 1), dict(spreads=False), "wrong"),
        # A mean near zero is judged against the spread, and the reverse.
        ((1e-3, 1), (0.05, 1), {}, "right"),
        ((1, 1e-15), (1, 1e-3), {}, "right"),
        ((1, 1e-3), (1, 2e-3), {}, "wrong"),
        ((0, 0), (0, 0), {}, "right"),
        ((0, 0), (1e-3, 0), {}, "wrong"),
        # One of 2,000 statistics is this far out by chance.
        ([1] * 2000, [1.15] + [1] * 1999, dict(noise=0.02), "undecided"),
    ],
)
def test_verdicts(truth, found, options, expected):
    assert verdict(truth, found, **options) == expected
