"""Two ways to write one SDE give one law, and a zero control changes nothing."""

import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
from support import FINAL, every_solver, skrock_by_default

import diffrax_skrock as sk
from diffrax_skrock._base import hashing
from diffrax_skrock._equation.equation import equation_over

N = 4000
KEYS = jr.split(jr.key(0), N)


def assert_variance(samples, truth):
    squares = np.asarray(samples, float) ** 2
    assert abs(squares.mean() - truth) < 4 * squares.std() / len(squares) ** 0.5


def _decay(t, y, args):
    return -1e3 * y


def _unit_spread(t, y, args):
    return 2e3**0.5


@eqx.filter_jit
def _scaled(scale, rate):
    def end(key):
        path = sk.GridBrownianPath(0, 1, 0.1, (), key)
        control = path if scale is None else lambda a, b: scale * path.evaluate(a, b)
        noise = diffrax.ControlTerm(
            lambda *_: 1.0 if scale is None else 1 / scale, control
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: -rate * y), noise)
        return diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 0.1, 0.1, 0.0).ys[0]

    return jax.vmap(end)(KEYS)


@hypothesis.settings(max_examples=8)
@hypothesis.given(exponent=st.floats(-4, 4), rate=st.floats(20, 200))
@pytest.mark.extended
def test_a_scale_may_sit_in_the_control_of_a_divided_step(exponent, rate):
    _assert_same_variance(np.array(10**exponent), np.array(1.0), rate)


@pytest.mark.parametrize("rate", [20.0, 50.0])
@pytest.mark.extended
def test_noise_of_unknown_law_is_shared_among_pieces_as_a_brownian_path_is(rate):
    # At higher rates `SKROCK` keeps under 1% of the variance, and how much follows each
    # choice of piece.
    _assert_same_variance(np.array(1.0), None, rate)


def _assert_same_variance(scale, other, rate):
    difference = np.subtract(*(_scaled(x, np.array(rate)) ** 2 for x in (scale, other)))
    assert abs(difference.mean()) <= 4 * difference.std() / N**0.5


def _member(key, member, t0, t1):
    return sk.GridBrownianPath(0, 1, 0.1, (), jr.fold_in(key, member)).evaluate(t0, t1)


@pytest.mark.parametrize("taper", [2.0, None])
@pytest.mark.by_default(taper=[2.0])
def test_paths_that_share_a_key_do_not_share_their_draws(taper):
    def end(member):
        terms = sk.SDETerm(
            _decay, _unit_spread, eqx.Partial(_member, jr.key(0), member)
        )
        solver = sk.BalancedSKROCK(taper=taper)
        return diffrax.diffeqsolve(terms, solver, 0, 1, 0.1, 0.0).ys[0]

    ys = jax.vmap(end)(jnp.arange(N))
    assert_variance(ys - ys.mean(), 1)


@hypothesis.given(seed=st.integers(0, 2**32 - 1), shift=st.integers(1, 5000))
@hypothesis.settings(max_examples=5)
def test_two_seeds_give_unrelated_fields_at_any_shift(seed, shift):
    seeds = seed, (seed + shift * 0x9E3779B9) % 2**32
    a, b = (np.asarray(hashing.normal(np.uint32(n), np.zeros(2**16))) for n in seeds)
    products = np.fft.irfft(np.fft.rfft(a) * np.fft.rfft(b).conj()) / len(a)
    assert np.abs(products).max() < 6 / len(a) ** 0.5


def test_paths_with_no_key_do_not_collide():
    def seed(values):
        path = diffrax.LinearInterpolation(jnp.linspace(0, 1, 9), values)
        terms = sk.SDETerm(_decay, _unit_spread, path)
        options = dict(brownian=True, counter=jnp.uint32(0))
        return equation_over(terms, 0.0, 0.125, jnp.zeros(()), None, **options).seed

    # With 18 bits, 30 pairs would collide.
    seeds = jax.jit(jax.vmap(seed))(jr.normal(jr.key(0), (N, 9)))
    assert len(np.unique(seeds)) == N


@pytest.mark.extended
def test_a_control_that_draws_inside_a_conditional_is_noise():
    def control(t0, t1):
        key = jr.fold_in(jr.key(0), jnp.round(100 * t0).astype(int))
        draw = lambda: jnp.sqrt(t1 - t0) * jr.normal(key, (N,))
        return jax.lax.cond(t0 >= 0, draw, lambda: jnp.zeros(N))

    # The stiff mode rests, so every step is divided.
    rates = jnp.zeros(N).at[0].set(1e4)
    noise = diffrax.ControlTerm(
        lambda t, y, args: lx.DiagonalLinearOperator(y), control
    )
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: -rates * y), noise)
    y0 = jnp.ones(N).at[0].set(0)
    ys = diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 1, 0.01, y0).ys[0, 1:]
    # As a drift it would give Stratonovich's mean, √e.
    assert abs(ys.mean() - 1) < 4 * ys.std() / N**0.5


def _doses(t0, t1):
    return jnp.floor(t1) - jnp.floor(t0)


@eqx.filter_jit
def _dosed(solver, size, t1, dosed=True):
    drift = diffrax.ODETerm(lambda t, y, args: jnp.stack([1e3 * (y[1] - y[0]), -y[1]]))
    doses = diffrax.ControlTerm(lambda t, y, args: size * jnp.sin(y), _doses)
    terms = diffrax.MultiTerm(drift, doses) if dosed else drift
    return diffrax.diffeqsolve(terms, solver, 0, t1, 0.1, jnp.array([5.0, 1])).ys[0]


@every_solver
@skrock_by_default
def test_a_control_that_is_zero_changes_nothing(cls):
    ys = [_dosed(cls(), np.array(size), np.array(0.9)) for size in (0.0, 1.0, 1e3)]
    np.testing.assert_allclose(ys[1:], [ys[0]] * 2, rtol=1e-12)
    assert ys[0][1] == pytest.approx(np.exp(-0.9), rel=0.05)


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.BalancedSKROCK])
def test_a_dose_gets_no_noise(cls):
    before = np.exp(-1)
    exact = (before + 0.5 * np.sin(before)) * np.exp(-0.5)
    np.testing.assert_allclose(
        _dosed(cls(), np.array(0.5), np.array(1.5)), exact, rtol=0.05
    )


@pytest.mark.filterwarnings("ignore:Complex dtype")
@pytest.mark.extended
def test_complex_noise_has_half_its_variance_in_each_part():
    path = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct((N,), complex), jr.key(0))
    noise = lambda t, y, args: lx.DiagonalLinearOperator(jnp.full(N, 2e3**0.5 + 0j))
    terms, options = (
        sk.SDETerm(_decay, noise, path),
        dict(adjoint=diffrax.ForwardMode()),
    )
    y0 = jnp.zeros(N, complex)
    y = diffrax.diffeqsolve(terms, sk.BalancedSKROCK(), 0, 1, 0.1, y0, **options).ys[0]
    assert_variance(y.real, 0.5)
    assert_variance(y.imag, 0.5)


@eqx.filter_jit
def _leg(key, t0, t1, y0, state):
    terms = sk.SDETerm(
        _decay, _unit_spread, diffrax.VirtualBrownianTree(0, 1, 1e-3, (), key)
    )
    options = dict(saveat=FINAL, solver_state=state)
    return diffrax.diffeqsolve(terms, sk.BalancedSKROCK(), t0, t1, 0.1, y0, **options)


@pytest.mark.extended
def test_float32_path_survives_resuming_and_a_legacy_key():
    with jax.enable_x64(False):
        zero, one = np.float32(0), np.float32(1)
        fresh = sk.BalancedSKROCK().init(diffrax.ODETerm(_decay), zero, one, zero, None)
        whole = _leg(jr.key(0), zero, one, zero, fresh).ys[0]
        assert _leg(jr.PRNGKey(0), zero, one, zero, fresh).ys[0] == whole
        for t in np.float32([0.2, 0.3, 0.6, 0.7]):
            first = _leg(jr.key(0), zero, t, zero, fresh)
            rest = _leg(jr.key(0), t, one, first.ys[0], first.solver_state)
            assert float(rest.ys[0]) == pytest.approx(float(whole), abs=1e-3)


@pytest.mark.extended
def test_solves_that_start_afresh_at_other_times_draw_afresh():
    fresh = sk.BalancedSKROCK().init(diffrax.ODETerm(_decay), 0.0, 1.0, 0.0, None)
    starts = np.arange(9) / 10
    ys = [
        _leg(jr.key(0), *map(np.array, (t, t + 0.1, 0.0)), fresh).ys[0] for t in starts
    ]
    # Shared draws would leave a spread of about 0.1.
    assert np.std(ys) > 0.4
