"""The manual's figures for when advection ends the advantage over Euler's method."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from support import FINAL

import diffrax_skrock as sk

pytestmark = pytest.mark.extended

N, T1 = 48, 0.05
EULER_STEPS = 4 * N**2 * T1
WAVE = np.cos(2 * np.pi * np.arange(N) / N)
BUMP = np.exp(2 * (WAVE[:, None] + WAVE - 2))


def drift(t, u, peclet):
    up, down, left, right = (jnp.roll(u, n, axis) for axis in (0, 1) for n in (1, -1))
    return N**2 * (up + down + left + right - 4 * u + peclet * (up - down) / 2)


@eqx.filter_jit
def solve(solver, dt, peclet):
    term = diffrax.ODETerm(drift)
    return diffrax.diffeqsolve(term, solver, 0, T1, dt, BUMP, peclet, saveat=FINAL)


def gain(solver, peclet):
    """Euler's stable steps, over the fewest evaluations that give an error of 1%."""
    symbol = np.fft.fft2(drift(0, np.eye(N * N, 1).reshape(N, N), peclet))
    exact = np.fft.ifft2(np.exp(T1 * symbol) * np.fft.fft2(BUMP)).real
    costs = [np.inf]
    for steps in 2 ** np.arange(2, 9):
        sol = solve(solver, np.array(T1 / steps), np.array(peclet))
        if np.linalg.norm(sol.ys[0] - exact) < 0.01 * np.linalg.norm(exact):
            state = sol.solver_state
            costs.append(int(state.num_drift_evals + state.num_jvps))
    return EULER_STEPS / min(costs)


def test_the_gain_falls_with_the_cell_peclet_number():
    first, second = (
        [gain(solver, peclet) for peclet in (0.02, 0.2, 1.0)]
        for solver in (sk.SKROCK(), sk.SROCK2())
    )
    assert first[0] > 2 and first[1] < 1.7 and first[2] < 1, first
    assert second[0] > 3.5 and second[1] > 2.5 and second[2] < 1, second
