"""`StageController(domain=...)`, which belongs to the core."""

import diffrax
import hypothesis
import hypothesis.strategies as st
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.linalg
from families import hazards
from families.hazards import Model, N, ensemble, over
from support import FINAL, SOLVERS, guarded

import diffrax_skrock as sk


def spring_moment(a, sigma, dimension):
    """The mean of |y|², whose density is (1 − |y|²)^(a/σ²)."""
    integral = lambda n: scipy.integrate.quad(
        lambda r: r ** (dimension - 1 + n) * (1 - r**2) ** (a / sigma**2), 0, 1
    )[0]
    return integral(2) / integral(0)


@pytest.mark.parametrize("dimension", [1, 2])
@over(SOLVERS)
@hypothesis.given(a=st.floats(100, 400), tightness=st.floats(3, 8))
@hypothesis.example(a=200.0, tightness=3.125)
@pytest.mark.by_default(dimension=[1])
def test_a_spring_stays_in_its_domain(cls, dimension, a, tightness):
    sigma, kind = (a / tightness) ** 0.5, (hazards.SPRING, hazards.BALL)[dimension - 1]
    solver = cls(stages=sk.StageController(domain=hazards.in_disc))
    model = Model(kind, a, sigma=(sigma, sigma * (dimension - 1)), steps=4)
    squares = np.sum(ensemble(solver, model, [0, 0])[0] ** 2, axis=1)
    assert len(squares) > 0.99 * N and squares.max() < 1
    # The other solvers do not give a stiff mode its variance.
    if cls is sk.BalancedSKROCK:
        truth = spring_moment(a, sigma, dimension)
        assert squares.mean() == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("y0", [[0, 0], [2, 0]], ids=["noise", "start"])
def test_a_path_that_truly_leaves_its_domain_fails(y0):
    solver = sk.SKROCK(stages=sk.StageController(domain=hazards.in_disc))
    ys, sol = ensemble(solver, Model(hazards.LINEAR, 1, sigma=(1, 0)), y0)
    lost = sol.solver_state.failure == sk.FAILURES.left_domain
    assert lost.sum() == N - len(ys) > N / 10 and np.all(np.abs(ys) < 1)


def test_the_core_alone_keeps_a_spring_in_its_domain():
    solver = guarded(sk.SKROCK, domain=hazards.in_disc)
    ys, _ = ensemble(solver, Model(hazards.SPRING, 200, sigma=(8, 0), steps=4), [0, 0])
    assert len(ys) > 0.99 * N and np.abs(ys).max() < 1


@pytest.mark.extended
def test_in_float32_a_path_fails_that_crosses_the_edge_and_not_one_that_tends_to_it():
    def drift(t, y, tends):
        rise = jnp.where(tends, (300.5 - y[0]) / 2, jnp.full_like(y[0], 0.01))
        return jnp.stack([rise, 1e3 * (jnp.cos(t).astype(y.dtype) - y[1])])

    solver = sk.SKROCK(stages=sk.StageController(domain=lambda t, y, _: y[0] < 300.5))
    term, y0 = diffrax.ODETerm(drift), jnp.array([300, 1], jnp.float32)
    solve = lambda tends: diffrax.diffeqsolve(
        term, solver, 0, 100, 0.05, y0, jnp.array(tends), saveat=FINAL, throw=False
    )
    assert solve(False).solver_state.failure == sk.FAILURES.left_domain
    assert solve(True).ys[0, 0] == pytest.approx(300.5, abs=1e-3)
