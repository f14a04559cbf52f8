"""A failed solve names its cause, and never passes for a success."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from support import FINAL, succeeded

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
