""" "poles": a drift that blows up where an entry crosses zero is not jumped."""

import diffrax
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
from families import small
from support import (
    FINAL,
    guarded,
    laplacian,
    skrock_by_default,
    succeeded,
    without,
)

import diffrax_skrock as sk


def test_it_is_enough_alone_and_without_it_a_substrate_goes_negative():
    right, wrong = (
        small.solve(solver, small.SUBSTRATE, [1, 0], 3, 0.3, a=1e-4)
        for solver in (guarded(sk.SKROCK, "poles"), without("poles"))
    )
    assert succeeded(right) and succeeded(wrong)
    np.testing.assert_allclose(right.ys[0], [0, 1], atol=1e-4)
    # It goes on being used up at the full rate.
    np.testing.assert_allclose(wrong.ys[0], [-2, 3], atol=0.01)


def test_a_noisy_field_that_crosses_zero_has_no_pole():
    def solve(key):
        drift = lambda t, u, args: 100**2 * laplacian(u)
        noise = lambda t, u, args: lx.DiagonalLinearOperator(10 * u)
        terms = sk.SDETerm(drift, noise, sk.GridBrownianPath(0, 1, 0.02, (100,), key))
        solver = sk.SKROCK(stages=sk.StageController(statistics=True))
        u0 = jnp.cos(jnp.linspace(0, jnp.pi, 100))
        return diffrax.diffeqsolve(terms, solver, 0, 0.02, 0.02, u0, saveat=FINAL)

    sol = jax.lax.map(solve, jr.split(jr.key(0), 32))
    assert np.mean(sol.solver_state.statistics.num_rejected) < 1


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.SROCK])
@hypothesis.given(exponent=st.floats(-7, -1.5), dt=st.floats(0.005, 0.3))
# Pieces that land beside the pole, or jump it from a level far below the step's start.
@hypothesis.example(exponent=-6.585565348004804, dt=0.3)
@hypothesis.example(exponent=-2.39867065709769, dt=0.3)
@hypothesis.example(exponent=-5.043996024900178, dt=0.01)
@hypothesis.example(exponent=-6.265371363510237, dt=0.13595695945439848)
@hypothesis.example(exponent=-4.386558481581982, dt=0.23778893547225438)
@skrock_by_default
def test_a_substrate_runs_out_and_stays_at_zero(cls, exponent, dt):
    sol = small.solve(cls(), small.SUBSTRATE, [1, 0], 3, dt, a=10**exponent)
    assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
    np.testing.assert_allclose(sol.ys[0], [0, 1], atol=10**exponent)


def test_a_pole_that_no_piece_resolves_is_named():
    sol = small.solve(sk.SKROCK(), small.SUBSTRATE, [1, 0], 3, 0.3, a=1e-40)
    assert sol.solver_state.failure == sk.FAILURES.abrupt
