"""A failed solve names its cause, and never passes for a success."""

import concurrent.futures

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FINAL, run_python, succeeded

import diffrax_skrock as sk


def _stiffening(t, y, rate):
    return -jnp.where(jnp.abs(t) < 0.3, 1, rate) * y


TERM = diffrax.ODETerm(_stiffening)
FEW = sk.SKROCK(0.05, sk.StageController(max_stages=10))


def solve(solver=FEW, t1=1.0, rate=1e4, **options):
    t1, rate = jnp.asarray(t1), jnp.asarray(rate)
    return diffrax.diffeqsolve(TERM, solver, 0, t1, t1 / 10, 1.0, rate, **options)


@pytest.mark.parametrize(
    "t1, rate, message",
    [
        (
            1.0,
            1e4,
            "t = 0.3 failed. The step needs more than `max_stages`.*smaller step",
        ),
        (-1.0, jnp.nan, "t = -0.3 failed. The state, the drift or the diffusion"),
    ],
)
def test_the_error_gives_the_cause_the_time_and_the_remedy(t1, rate, message):
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        solve(t1=t1, rate=rate)


def test_lanes_raise_only_if_one_fails():
    lanes = eqx.filter_jit(jax.vmap(lambda t1, rate: solve(t1=t1, rate=rate)))
    # First, since JAX 0.8 turns any error into a `ValueError` after a good call.
    with pytest.raises(eqx.EquinoxRuntimeError, match="t = 0.3 failed"):
        lanes(jnp.array([0.2, 1]), jnp.array([1, 1e9]))
    # The first lane ends where its next step would have failed.
    assert succeeded(lanes(jnp.array([0.3, 1]), jnp.array([1e9, 1]))).all()


def test_a_failure_is_no_event():
    event = diffrax.Event(lambda t, y, args, **_: y + 5)
    sol = solve(event=event, throw=False, saveat=FINAL)
    assert sol.result == diffrax.RESULTS.nonlinear_divergence
    assert sol.solver_state.failure == sk.FAILURES.too_stiff and not sol.event_mask


@pytest.mark.extended
def test_half_solver_keeps_the_failure_of_its_whole_step():
    sol = solve(diffrax.HalfSolver(FEW), rate=2500.0, throw=False, saveat=FINAL)
    assert not succeeded(sol) and sol.solver_state.failure == sk.FAILURES.too_stiff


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


WITHOUT_ERRORS = """
import diffrax, jax, jax.numpy as jnp, diffrax_skrock as sk

term = diffrax.ODETerm(lambda t, y, args: -y)
solve = lambda y0: diffrax.diffeqsolve(term, sk.SKROCK(), 0, 1, 0.05, y0)
jax.export.export(jax.jit(lambda y0: solve(y0).ys))(1.0)
sol = jax.vmap(solve)(jnp.array([1.0, jnp.nan]))
assert jnp.isnan(sol.ys[1, 0])
print(sol.ys[0, 0])
"""


@pytest.mark.extended
def test_with_errors_off_a_failed_lane_spares_the_others_and_a_solve_exports():
    printed = run_python("-c", WITHOUT_ERRORS, EQX_ON_ERROR="nan")
    assert float(printed) == pytest.approx(0.95**20, rel=1e-4)


def _rate(t, y, k):
    return -jnp.where(t < k[0], 1, k[1]) * y


def _solve(k, **options):
    term, solver = (
        diffrax.ODETerm(_rate),
        sk.SKROCK(0.05, sk.StageController(max_stages=3)),
    )
    return diffrax.diffeqsolve(term, solver, 0, 1, 0.125, 1.0, k, **options)


@pytest.mark.extended
def test_an_error_names_its_cause_under_the_reversible_adjoint():
    loss = lambda k: _solve(k, adjoint=sk.ReversibleAdjoint()).ys[0]
    with pytest.raises(Exception, match="max_stages"):
        jax.block_until_ready(jax.grad(loss)(jnp.array([0, 1e4])))


@pytest.mark.extended
def test_an_error_names_its_cause_under_stable_step_size():
    with pytest.raises(Exception, match="not finite"):
        _solve(jnp.array([0.3, jnp.nan]), stepsize_controller=sk.StableStepSize())


def test_threads_get_their_own_messages():
    def message(when):
        try:
            return succeeded(jax.jit(_solve)(jnp.array([when, 1e4])))
        except Exception as error:
            return str(error)

    times = [0.25, 0.5, 0.75] * 20
    message(0.25)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for when, found in zip(times, pool.map(message, times)):
            assert f"t = {when} failed" in found
