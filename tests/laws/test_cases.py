"""Problems of the kinds that people report, each with its right value."""

import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from support import FINAL, every_solver, skrock_by_default, succeeded

import diffrax_skrock as sk


def _small(t, y, args):
    index, a, b = args
    fields = [
        # A substrate that runs out, and its product.
        lambda: jnp.stack([-1.0, 1.0]) * y[0] / (a + y[0]),
        # A radical at its steady state, which feeds a bulk species.
        lambda: jnp.stack([100 * (a - y[0]), -5000 * y[0]]),
        # Two atoms of size a.
        lambda: jnp.stack([48 * a * (2 * (a / y[0]) ** 13 - (a / y[0]) ** 7), 0.0]),
        lambda: jnp.stack([y[0], 3 * (y[0] - y[1])]),
        lambda: jnp.stack([y[1], a * (1 - y[0] ** 2) * y[1] - y[0]]),
        lambda: jnp.stack([b + jnp.sqrt(y[0]), -jnp.sign(y[1])]),
        lambda: jnp.stack([b - a * jnp.sign(y[0]), -y[1]]),
        lambda: jnp.stack([-a * jnp.sign(y[0]) * jnp.abs(y[0]) ** b, -y[1]]),
    ]
    return jax.lax.switch(index, fields)


SUBSTRATE, RADICAL, ATOMS, SADDLE, VAN_DER_POL, SINGULAR, FRICTION, ROOT = range(8)


@eqx.filter_jit
def _solve(solver, args, y0, t1, dt):
    options = dict(saveat=FINAL, max_steps=None, throw=False)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(_small), solver, 0, t1, dt, y0, args, **options
    )


def solve(solver, index, y0, t1, dt, a=0, b=0):
    a, b, *rest = (np.array(x, float) for x in (a, b, y0, t1, dt))
    return _solve(solver, (np.array(index), a, b), *rest)


SOME = pytest.mark.parametrize("cls", [sk.SKROCK, sk.SROCK])


@SOME
@hypothesis.given(exponent=st.floats(-7, -1.5), dt=st.floats(0.005, 0.3))
# Pieces that land beside the pole, or jump it from a level far below the step's start.
@hypothesis.example(exponent=-6.585565348004804, dt=0.3)
@hypothesis.example(exponent=-2.39867065709769, dt=0.3)
@hypothesis.example(exponent=-5.043996024900178, dt=0.01)
@hypothesis.example(exponent=-6.265371363510237, dt=0.13595695945439848)
@hypothesis.example(exponent=-4.386558481581982, dt=0.23778893547225438)
@skrock_by_default
def test_a_substrate_runs_out_and_stays_at_zero(cls, exponent, dt):
    sol = solve(cls(), SUBSTRATE, [1, 0], 3, dt, a=10**exponent)
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
    np.testing.assert_allclose(sol.ys[0], [0, 1], atol=10**exponent)


def test_a_pole_that_no_piece_resolves_is_named():
    sol = solve(sk.SKROCK(), SUBSTRATE, [1, 0], 3, 0.3, a=1e-40)
    assert sol.solver_state.failure == sk.FAILURES.abrupt


@pytest.mark.parametrize("level", [1e-4, 1e-8, 1e-20])
def test_a_radical_far_smaller_than_what_it_feeds(level):
    sol = solve(sk.SKROCK(), RADICAL, [0, 5], 10, 1, a=level)
    assert sol.ys[0, 0] == pytest.approx(level, rel=1e-3)
    assert sol.solver_state.spectral_radius == pytest.approx(110, rel=0.02)


@pytest.mark.parametrize("size", [1, 3.4e-10])
def test_overlapping_atoms_part_or_are_refused_in_any_units(size):
    for start in (0.4, 0.6, 0.9):
        sol = solve(sk.SKROCK(), ATOMS, [start * size, 0], 0.1, 0.01, a=size)
        assert succeeded(sol) and sol.ys[0, 0] / size == pytest.approx(
            2 ** (1 / 6), rel=0.01
        )
    sol = solve(sk.SKROCK(), ATOMS, [0.3 * size, 0], 0.1, 0.01, a=size)
    assert sol.solver_state.failure == sk.FAILURES.too_stiff


@SOME
@skrock_by_default
def test_a_saddle_and_van_der_pol_are_as_right_as_under_euler(cls):
    sol = solve(cls(), SADDLE, [1, 0], 10, 0.5)
    # Euler's method gives 3,325.
    assert succeeded(sol) and 3000 < sol.ys[0, 0] <= np.exp(10)
    assert sol.ys[0, 1] / sol.ys[0, 0] == pytest.approx(0.75, rel=1e-3)
    for mu, t1, dt in ((100, 200, 1e-3), (1, 100, 0.05), (5, 50, 0.01)):
        sol = solve(cls(), VAN_DER_POL, [2, 0], t1, dt, a=mu)
        assert succeeded(sol) and abs(sol.ys[0, 0]) < 2.3
        # From LSODA. Euler's method gives 1.882.
        assert mu != 100 or sol.ys[0, 0] == pytest.approx(1.7186, abs=0.17)


def test_a_singular_jacobian_and_a_discontinuous_drift_run_as_under_euler():
    exact = scipy.integrate.solve_ivp(
        lambda t, y: 1 + y**0.5, (0, 1), [0], rtol=1e-8
    ).y[0, -1]
    sol = solve(sk.SKROCK(), SINGULAR, [1e-30, 0.5], 1, 0.01, b=1)
    np.testing.assert_allclose(sol.ys[0], [exact, 0], atol=0.02)


@every_solver
@hypothesis.given(
    kind=st.sampled_from([FRICTION, ROOT]),
    force=st.floats(0.7, 3),
    b=st.floats(0.2, 0.5),
    y0=st.floats(0.1, 0.3),
)
@pytest.mark.by_default(cls=[sk.SKROCK, sk.SROCK])
def test_a_kink_costs_a_small_multiple_of_eulers_work(cls, kind, force, b, y0):
    dt, steps = 0.02, 100
    sol = solve(cls(), kind, [y0, 1], steps * dt, dt, force, b)
    state = sol.solver_state
    assert succeeded(sol) and state.num_drift_evals + state.num_jvps <= 15 * steps
    # The true path rests at zero, and Euler's chatters about it by this much.
    chatter = dt * (force + b) if kind == FRICTION else (dt * force) ** (1 / (1 - b))
    assert abs(sol.ys[0, 0]) <= chatter


def test_gradient_at_rest():
    @jax.jit
    @jax.grad
    def end(u, y0, dt):
        term = diffrax.ODETerm(lambda t, y, args: 1000 * (u - y))
        return diffrax.diffeqsolve(term, sk.SKROCK(), 0, 1, dt, y0, max_steps=20).ys[0]

    for dt in (0.25, 0.1, 0.05):
        for u, y0 in ((0.0, 0.0), (1e-9, 0.0), (1.0, 1.0)):
            assert end(u, y0, dt) == pytest.approx(1, abs=1e-3)


def _lost(t, y, a):
    return jnp.where(t > 0.45, jnp.nan, -a * y)


@pytest.mark.parametrize(
    "options",
    [
        dict(stepsize_controller=diffrax.PIDController(1e-3, 1e-3, dtmin=1e-3)),
        dict(adjoint=diffrax.ImplicitAdjoint()),
    ],
    ids=["least step", "implicit adjoint"],
)
def test_an_event_hides_no_failure(options):
    def result(a):
        event = diffrax.Event(lambda t, y, args, **_: y - 5)
        term, more = diffrax.ODETerm(_lost), dict(event=event, throw=False)
        sol = diffrax.diffeqsolve(
            term, sk.SKROCK(), 0, 1, 0.1, 1.0, a, **more, **options
        )
        return sol.ys, sol.result

    with jax.numpy_dtype_promotion("standard"):
        if "adjoint" in options:
            found = jax.jvp(result, (1.0,), (1.0,), has_aux=True)[2]
        else:
            found = result(1.0)[1]
    assert found == diffrax.RESULTS.nonfinite


@pytest.mark.extended
def test_an_empty_lane_and_a_retried_step_raise_nothing():
    solver = sk.SKROCK(stages=sk.StageController(max_stages=20))

    def end(t1, rate):
        rates = lambda t: jnp.stack([1e4, jnp.where(t >= 0.25, rate, 0.0)])
        term = diffrax.ODETerm(lambda t, y, args: rates(t) * (1 - y))
        options = dict(stepsize_controller=sk.StableStepSize())
        return diffrax.diffeqsolve(
            term, solver, 0.0, t1, 0.25, jnp.zeros(2), **options
        ).ys[0]

    ys = jax.vmap(end)(jnp.array([0, 1, 1, 1.0]), jnp.array([1e5, 3.5e3, 3e4, 1e5]))
    np.testing.assert_allclose(ys, [[0, 0], [1, 1], [1, 1], [1, 1]], atol=1e-3)
