import diffrax
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
import scipy.stats

import diffrax_skrock as sk

DRAWS = 20_000
PATH = sk.GridBrownianPath(0.3, 2.3, 0.1, (DRAWS,), jr.key(0))
SMALL = sk.GridBrownianPath(0.3, 2.3, 0.1, (3,), jr.key(0))


def increment(path, a, b, dtype=float):
    return np.asarray(path.evaluate(jnp.asarray(a, dtype), jnp.asarray(b, dtype)))


def test_covariance_on_and_off_the_grid():
    times = np.array([0.3, 0.33, 0.35, 0.4, 0.41, 0.47, 0.5, 0.9, 1.234])
    draws = np.stack([increment(PATH, a, b) for a, b in zip(times, times[1:])])
    draws /= np.sqrt(np.diff(times))[:, None]
    error = draws @ draws.T / DRAWS - np.eye(len(draws))
    assert np.abs(error).max() < 4 * (2 / DRAWS) ** 0.5
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 1e-3


TIMES = st.one_of(st.floats(0.3, 2.3), st.integers(3, 23).map(lambda n: n / 10))


@hypothesis.given(TIMES, TIMES, TIMES)
def test_increments_add_up_in_any_order(a, b, c):
    parts = increment(SMALL, a, b) + increment(SMALL, b, c)
    np.testing.assert_allclose(parts, increment(SMALL, a, c), rtol=0, atol=1e-14)


def test_pytree_leaves_and_keys_are_independent():
    leaf = lambda dtype: jax.ShapeDtypeStruct((DRAWS,), dtype)
    shape = {"a": leaf(jnp.float32), "b": leaf(jnp.float32), "c": leaf(jnp.float64)}
    draw = lambda key: sk.GridBrownianPath(0, 1, 1, shape, key).evaluate(0, 1)
    first, again, other = draw(jr.key(0)), draw(jr.PRNGKey(0)), draw(jr.key(1))
    assert [x.dtype for x in first.values()] == [x.dtype for x in shape.values()]
    np.testing.assert_array_equal(first["c"], again["c"])
    correlation = np.corrcoef([np.asarray(x) for x in (*first.values(), other["a"])])
    assert np.abs(correlation - np.eye(4)).max() < 4 / DRAWS**0.5


def test_three_point_increments():
    path = sk.GridBrownianPath(
        0, 1, 0.25, (DRAWS,), jr.key(0), increments="three_point"
    )
    values, counts = np.unique(increment(path, 0.25, 0.5), return_counts=True)
    np.testing.assert_allclose(values, np.array([-1, 0, 1]) * 0.75**0.5)
    assert scipy.stats.chisquare(counts, np.array([1, 4, 1]) * DRAWS / 6).pvalue > 1e-3


@pytest.mark.parametrize("t0, t1", [(0.0, 7.0), (10.0, 3.0)])
def test_float32_steps_each_get_their_own_cell(t0, t1):
    n = 100_000
    options = dict(saveat=diffrax.SaveAt(steps=True), max_steps=n)
    with jax.enable_x64(False):
        path = sk.GridBrownianPath(
            t0, t1, 7 / n, (), jr.key(0), increments="three_point"
        )
        term = diffrax.ControlTerm(lambda t, y, args: 1.0, path)
        ts = jnp.array(np.linspace(t0, t1, n + 1))
        controller = diffrax.StepTo(ts) if t0 else diffrax.ConstantStepSize()
        dt0 = None if t0 else 7 / n
        sol = diffrax.diffeqsolve(
            term,
            diffrax.Euler(),
            t0,
            t1,
            dt0,
            0.0,
            stepsize_controller=controller,
            **options,
        )
    # A step that missed its cell would show as some other value.
    moves = np.diff(np.asarray(sol.ys)) / (3 * 7 / n) ** 0.5
    assert np.abs(moves - np.round(moves)).max() < 1e-3
    assert np.mean(np.abs(moves)) == pytest.approx(1 / 3, abs=4 * (2 / 9 / n) ** 0.5)


def test_cells_too_fine_for_the_dtype_are_refused():
    build = lambda dt: sk.GridBrownianPath(0, 100, dt, (), jr.key(0)).dt
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="cannot tell its cells apart"):
            build(1e-6)
        with pytest.raises(Exception, match="cannot tell its cells apart"):
            jax.block_until_ready(jax.jit(build)(1e-6))
    assert np.isnan(increment(SMALL, 1e7, 1e7 + 1, jnp.float32)).all()


@pytest.mark.extended
def test_gradient_through_a_diffrax_solver_sees_the_same_path():
    path = sk.GridBrownianPath(0, 1, 0.1, (), jr.key(0))

    def final(scale):
        terms = sk.SDETerm(lambda t, y, args: 0.0, lambda t, y, args: scale, path)
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1, 0.1, 0.0).ys[0]

    assert jax.grad(final)(2.0) == pytest.approx(float(path.evaluate(1.0)), rel=1e-12)


@pytest.mark.parametrize("t0, t1, dt0", [(0, 1, 0.3), (2, -1, -0.07), (0, 1, 0.125)])
def test_three_points_on_the_steps_that_diffrax_evens_out(t0, t1, dt0):
    t0, t1, dt0 = jnp.array([t0, t1, dt0], float)
    path = sk.GridBrownianPath(t0, t1, dt0, (300,), jr.key(0), increments="three_point")
    term = diffrax.ControlTerm(_identity, path)
    saveat = diffrax.SaveAt(t0=True, steps=True)
    sol = diffrax.diffeqsolve(
        term, diffrax.Euler(), t0, t1, dt0, jnp.zeros(300), saveat=saveat, max_steps=50
    )
    ts, ws = (np.asarray(x)[np.isfinite(sol.ts)] for x in (sol.ts, sol.ys))
    for dt, dw in zip(np.diff(ts), np.diff(ws, axis=0)):
        assert set(np.round(dw / np.sqrt(3 * abs(dt)), 9)) == {-1, 0, 1}


def _identity(t, y, args):
    return lx.DiagonalLinearOperator(jnp.ones_like(y))
