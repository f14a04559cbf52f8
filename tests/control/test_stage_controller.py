"""What the options of `StageController` do."""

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
from support import FINAL, STEPS, succeeded

import diffrax_skrock as sk


def _bath(t, y, zero):
    return {"bath": 3000 * (zero + jnp.where(t > 0.5, 3.0, 0.5) - y["bath"]), "t": 1.0}


@eqx.filter_jit
def _solve_bath(zero, rtol, atol, max_pieces):
    controller = sk.StageController(
        rtol=rtol, atol={"bath": atol, "t": 1}, max_pieces=max_pieces, statistics=True
    )
    path = sk.GridBrownianPath(0, 1, 0.05, (), jr.key(0))
    noise = lambda w: {"bath": 1e-4 * w, "t": 0 * w}
    operator = lx.FunctionLinearOperator(noise, path.shape)
    terms = sk.SDETerm(_bath, lambda *_: operator, path)
    y0, options = {"bath": zero + 0.5, "t": 0.0}, dict(saveat=STEPS, max_steps=20)
    solver = sk.SKROCK(stages=controller)
    return diffrax.diffeqsolve(terms, solver, 0, 1, 0.05, y0, zero, **options)


def bath(zero, rtol, atol, max_pieces=128):
    """The largest error after a jump of 2.5 degrees, and the statistics."""
    sol = _solve_bath(*(np.array(x, float) for x in (zero, rtol, atol)), max_pieces)
    errors = np.abs(sol.ys["bath"][11:] - zero - 3)
    return errors.max(), sol.solver_state.statistics


@hypothesis.given(zero=st.floats(0, 1e4), exponent=st.floats(-4, -1))
def test_an_absolute_tolerance_holds_at_any_offset(zero, exponent):
    error, statistics = bath(zero, 0, 10**exponent)
    assert error < 10**exponent and statistics.num_unresolved == 0


@hypothesis.given(zero=st.floats(0, 1e3), exponent=st.floats(-5, -2))
def test_a_relative_tolerance_holds(zero, exponent):
    assert bath(zero, 10**exponent, 0)[0] < 10**exponent * (zero + 3)


def test_statistics_count_pieces_and_rejections():
    loose, tight = bath(0, 0, 100)[1], bath(0, 0, 1e-3)[1]
    # Only the first step is divided, into pieces that grow fourfold from h·ρ = 1/2.
    assert loose.num_rejected == 0 and 20 < loose.num_pieces <= 19 + 7
    assert tight.num_rejected > 0 and tight.num_pieces > loose.num_pieces


def test_a_step_that_runs_out_of_pieces_is_counted():
    error, statistics = bath(0, 0, 1e-3, max_pieces=1)
    assert statistics.num_pieces == 20 and statistics.num_rejected == 0
    assert error > 0.1 and statistics.num_unresolved >= 5


def test_options_at_their_defaults_add_no_leaf():
    solver = sk.SKROCK(stages=sk.StageController(max_pieces=8, shared=True))
    assert jax.tree.leaves(solver) == jax.tree.leaves(sk.SKROCK()) == [0.05, 1.1]
    term = diffrax.ODETerm(lambda t, y, args: -y)
    assert solver.init(term, 0, 1, 1.0, None).statistics is None


def test_shared_lanes_take_the_largest_number_of_stages():
    def solve(rate):
        term = diffrax.ODETerm(lambda t, y, args: jnp.stack([-1, -rate]) * y)
        solver = sk.SKROCK(stages=sk.StageController(shared=True))
        options = dict(saveat=FINAL, throw=False)
        return diffrax.diffeqsolve(term, solver, 0, 1, 0.05, jnp.ones(2), **options)

    # A lane that is refused asks for none.
    sol = jax.vmap(solve)(jnp.array([10, 1e3, 1e5, 1e30]))
    assert succeeded(sol).tolist() == [True, True, True, False]
    assert sol.solver_state.stages[:3].tolist() == [np.ceil((5500 / 1.936) ** 0.5)] * 3
    np.testing.assert_allclose(sol.ys[:3, 0], [[np.exp(-1), 0]] * 3, atol=0.01)


@eqx.filter_jit
def _cells(unit):
    cells = lambda a, b: jnp.repeat(jnp.stack([a, b]), 40)
    target = lambda t: cells(350 * unit, jnp.where(t > 0.5, 0.9, 0.1))
    terms = sk.SDETerm(
        lambda t, y, args: cells(1.0, 3000.0) * (target(t) - y),
        lambda *_: lx.DiagonalLinearOperator(cells(20 * unit, 0.01)),
        sk.GridBrownianPath(0, 1, 0.05, (80,), jr.key(0)),
    )
    options = dict(saveat=STEPS, max_steps=20)
    return diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 1, 0.05, target(0.0), **options)


@hypothesis.given(exponent=st.floats(-6, 6))
def test_one_entrys_noise_hides_no_transient_of_another(exponent):
    assert np.abs(_cells(np.array(10**exponent)).ys[11:, 40:] - 0.9).max() < 0.03


def test_leaves_of_very_different_sizes_in_float32():
    @jax.jit
    def end(scale):
        term = diffrax.ODETerm(lambda t, y, args: (1e3 * (y[1] * scale - y[0]), -y[1]))
        return diffrax.diffeqsolve(term, sk.SKROCK(), 0, 1, 0.02, (scale, 1.0)).ys[0][0]

    with jax.enable_x64(False):
        for scale in np.float32([1e-24, 1, 1e24]):
            assert float(end(scale) / scale) == pytest.approx(np.exp(-1), rel=0.01)


@pytest.mark.extended
def test_many_leaves_give_what_one_array_gives_and_its_gradient():
    rates = np.logspace(0, 3, 6)

    def loss(k, split):
        field = lambda y: k * rates * (jnp.roll(y, 1) / 2 + 1 - y) * (1 + rates) / 1001
        drift = lambda t, y, args: list(field(jnp.stack(y))) if split else field(y)
        y0 = [jnp.ones(())] * 6 if split else jnp.ones(6)
        options = dict(adjoint=sk.ReversibleAdjoint(), max_steps=10)
        solver = sk.SKROCK(1.0, 12)
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(drift), solver, 0, 1, 0.1, y0, **options
        )
        return jnp.sum(jnp.array(sol.ys) ** 2)

    whole, split = (jax.value_and_grad(loss)(1.0, split) for split in (False, True))
    np.testing.assert_allclose(split, whole, rtol=1e-10)


@pytest.mark.parametrize("domain", [None, lambda t, y, args: y >= 0], ids=["no", "yes"])
def test_probes_of_a_drift_with_no_jvp_stay_at_or_above_zero(domain):
    asked = []

    def law(y):
        asked.append(np.min(y))
        return -(np.abs(y) ** 1.5)

    term = diffrax.ODETerm(lambda t, y, args: jax.pure_callback(law, y, y))
    solver = sk.SKROCK(stages=sk.StageController(domain=domain))
    sol = diffrax.diffeqsolve(term, solver, 0, 1, 0.05, jnp.array([1.0, 0]))
    np.testing.assert_allclose(sol.ys[0], [4 / 9, 0], atol=0.02)
    assert min(asked) >= 0


@pytest.mark.extended
def test_differences_find_the_radius_of_a_scarce_species_in_float32():
    def rates(y):
        a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.stack([b - a, a - b - c, c])

    opaque = jax.custom_vjp(rates)
    opaque.defvjp(lambda y: (rates(y), y), lambda y, g: jax.vjp(rates, y)[1](g))
    with jax.enable_x64(False):
        term, y0 = diffrax.ODETerm(lambda t, y, _: opaque(y)), jnp.array([1.0, 0, 0])
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        sol = diffrax.diffeqsolve(term, sk.SKROCK(), 0, 40, 0.2, y0, saveat=saveat)
    # Robertson's kinetics at t = 40, where ρ is 3,390.
    np.testing.assert_allclose(sol.ys[0], [0.7158, 9.186e-6, 0.2842], rtol=0.01)
    assert 3390 < sol.solver_state.spectral_radius < 1.5 * 3390
