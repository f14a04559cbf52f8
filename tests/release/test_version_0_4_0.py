"""What was written against version 0.4.0 runs, and what it stored opens."""

import json

import jax
import numpy as np
import programs
import programs_0_2_0 as earlier
import programs_0_4_0 as written
import pytest
from test_version_0_1_0 import assert_binds, load
from test_version_0_3_0 import by_euler

import diffrax_skrock as sk

VALUES = json.loads((written.RECORDED / "values.json").read_text())

# Beyond those of the earlier versions, and in their notation.
ARGUMENTS = {
    "StageController": "spectral_radius max_stages * rtol atol domain max_pieces "
    "statistics shared",
    "calibrate": "terms t0 t1 dt0 y0 observe * key spreads",
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    assert_binds(getattr(sk, name), ARGUMENTS[name])


def test_the_number_of_the_last_failure():
    assert jax.tree.leaves(sk.FAILURES.left_domain) == [10]


def test_a_stored_model_opens():
    *solvers, weights = load(written.RECORDED / "model.eqx", written.model())
    assert np.all(weights == 7)
    for solver in solvers:
        assert solver.stages.rtol == 0.125 and np.all(solver.stages.atol == 0.25)


@pytest.mark.parametrize(
    "name, on_the_core", [("plain", False), ("plain", True), ("tapered_slow", False)]
)
@pytest.mark.by_default(name=["plain"])
def test_a_stored_solver_state_goes_on(name, on_the_core):
    solver, slow = written.stored(name)
    if on_the_core:
        solver = sk.SKROCK(stages=sk.StageController(statistics=True, safeguards=()))
    like = solver.init(earlier.terms(slow), 0.0, 0.125, programs.Y0, None)
    state = load(written.RECORDED / f"solver_state_{name}.eqx", like)
    assert state.statistics.num_pieces == VALUES[f"{name} pieces"]
    start = np.array(VALUES[f"{name} stopped"])
    y, after = earlier.solve(solver, slow, 0.5, start, state)
    assert after.statistics.num_pieces >= state.statistics.num_pieces + 4
    np.testing.assert_allclose(y, by_euler(slow, start), atol=0.05)


@pytest.mark.extended
def test_a_stored_chain_goes_on():
    like = jax.eval_shape(lambda: written.sample().state)
    chain = written.sample(load(written.RECORDED / "chain_state.eqx", like))
    np.testing.assert_allclose(chain.samples["b"], VALUES["continued"], atol=1e-7)
