""" "oscillation": a complex pair that the stages amplify is cured or refused."""

import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import robustness
from families import hazards, small, switching
from families.hazards import DAMPING, Model, ensemble
from families.switching import assert_fails, rotation
from support import (
    FINAL,
    STEPS,
    every_solver,
    guarded,
    saved,
    skrock_by_default,
    succeeded,
    without,
)

import diffrax_skrock as sk


def test_it_is_enough_alone_and_without_it_a_spiral_grows():
    # The true spiral decays as exp(−t).
    alone, spiral = guarded(sk.SKROCK, "oscillation"), rotation(-1, 10)
    cured, wrong = (switching.solve(s, spiral) for s in (alone, without("oscillation")))
    assert succeeded(cured) and np.hypot(*saved(cured)[-1, :2]) < 2**0.5
    assert succeeded(wrong) and np.hypot(*saved(wrong)[-1, :2]) > 2 * 2**0.5
    assert_fails(switching.solve(alone, rotation(-1, 1e3)), sk.FAILURES.oscillatory)


@every_solver
@skrock_by_default
def test_complex_pair_is_cured_or_named(cls):
    cured = switching.solve(cls(), rotation(-400, 60))
    assert succeeded(cured) and np.abs(saved(cured)).max() <= 2
    assert_fails(switching.solve(cls(), rotation(-1, 1e3)), sk.FAILURES.oscillatory)


@eqx.filter_jit
def _stationary(matrix):
    """Each entry has a variance of 1, if the `matrix` is normal and h is 1."""
    noise = lambda t, y, args: jnp.diag(jnp.sqrt(-2 * jnp.diag(matrix)))
    path = sk.GridBrownianPath(0, 1500, 1, (4,), jr.key(0))
    terms = sk.SDETerm(lambda t, y, args: matrix @ y, noise, path)
    solver, y0 = sk.BalancedSKROCK(), jnp.zeros(4)
    return diffrax.diffeqsolve(terms, solver, 0, 1500, 1, y0, saveat=STEPS).ys[20:1500]


@pytest.mark.extended
@pytest.mark.parametrize("pair", [(10, 20), (3, 8), (50, 80)], ids=str)
@pytest.mark.parametrize("others", [(1, 1), (1, 300), (1e3, 1), (1e4, 1e4)])
def test_a_stiffer_real_mode_does_not_hide_a_pair(pair, others):
    (a, b), matrix = pair, -np.diag([0.0, 0.0, *others])
    matrix[:2, :2] = [[-a, -b], [b, -a]]
    assert 0.5 < np.mean(np.asarray(_stationary(matrix))[:, :2] ** 2) < 2


def test_steps_are_whole_again_once_the_pair_has_gone():
    # The pieces of a divided step are damped by 4.
    for when, damping in ((9, 4), (0.5, 0.05)):
        sol = switching.solve(sk.SKROCK(), rotation(-5, 20), [-400, -400, -1, -1], when)
        assert sol.solver_state.damping == damping


@pytest.mark.extended
def test_pair_a_milliradian_off_the_axis_is_cured_in_float32():
    # A plain step amplifies it by a tenth.
    matrix = np.float32(rotation(-1e6, 1e3))
    term = diffrax.ODETerm(lambda t, y, args: matrix @ y)
    with jax.enable_x64(False):
        y0, solver = jnp.ones(4), sk.SKROCK(0.05)
        sol = diffrax.diffeqsolve(term, solver, 0, 6, 1 / 16, y0, saveat=STEPS)
    assert np.abs(saved(sol)).max() < 2


@pytest.mark.extended
def test_error_of_finite_differences_is_not_taken_for_a_rotation():
    ring = jax.custom_vjp(lambda y: 1e5 * (y / jnp.linalg.norm(y) - y))
    ring.defvjp(lambda y: (ring(y), None), lambda _, cotangent: (cotangent,))
    with jax.enable_x64(False):
        path = sk.GridBrownianPath(0, 10, 0.05, (2,), jr.key(0))
        terms = sk.SDETerm(lambda t, y, args: ring(y), lambda *_: jnp.eye(2), path)
        y0, solver = jnp.array([0.6, 0.8]), sk.BalancedSKROCK()
        sol = diffrax.diffeqsolve(terms, solver, 0, 10, 0.05, y0, saveat=FINAL)
    # The stages of the mildest cure would be √2 times these.
    assert int(sol.solver_state.stages) < 1.2 * (1.1 * 1e5 * 0.05 / 0.83) ** 0.5


@pytest.mark.parametrize("size, dtype", [(2, np.float64), (16, np.float32)])
@hypothesis.given(seed=st.integers(0, 2**31))
@pytest.mark.extended
def test_no_random_system_is_both_unstable_and_successful(size, dtype, seed):
    result, _ = robustness.outcome(
        sk.SKROCK(), robustness.random_case(seed, size, dtype)
    )
    assert result in ("solved", "rightly refused")


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.SROCK])
@skrock_by_default
def test_a_saddle_and_van_der_pol_are_as_right_as_under_euler(cls):
    sol = small.solve(cls(), small.SADDLE, [1, 0], 10, 0.5)
    # Euler's method gives 3,325.
    assert succeeded(sol) and 3000 < sol.ys[0, 0] <= np.exp(10)
    assert sol.ys[0, 1] / sol.ys[0, 0] == pytest.approx(0.75, rel=1e-3)
    for mu, t1, dt in ((100, 200, 1e-3), (1, 100, 0.05), (5, 50, 0.01)):
        sol = small.solve(cls(), small.VAN_DER_POL, [2, 0], t1, dt, a=mu)
        assert succeeded(sol) and abs(sol.ys[0, 0]) < 2.3
        # From LSODA. Euler's method gives 1.882.
        assert mu != 100 or sol.ys[0, 0] == pytest.approx(1.7186, abs=0.17)


@pytest.mark.parametrize("cls", DAMPING[::2])
@pytest.mark.parametrize("mu, dt", [(50, 0.4), (20, 0.3)])
def test_a_complex_pair_that_passes_within_a_step_is_not_refused(cls, mu, dt):
    model = Model(hazards.FOLD, mu, sigma=(0, 0.3), dt=dt, steps=round(1.2 * mu / dt))
    ys, _ = ensemble(cls(), model, [2, 0], 200)
    assert len(ys) == 200 and np.abs(ys[:, 0]).max() < 2.5
