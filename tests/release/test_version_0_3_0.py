"""What was written against version 0.3.0 runs, and what it stored opens."""

import json

import diffrax
import jax
import numpy as np
import programs
import programs_0_2_0 as earlier
import programs_0_3_0 as written
import pytest
from test_version_0_1_0 import assert_binds, load

import diffrax_skrock as sk

VALUES = json.loads((written.RECORDED / "values.json").read_text())

# Beyond those of the earlier versions, and in their notation.
ARGUMENTS = {
    "BalancedSKROCK": "stages * taper",
    "calibrate": "terms t0 t1 dt0 y0 observe * key args rtol atol saveat solvers "
    "max_evals batch_size progress",
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_names_and_arguments(name):
    assert name in sk.__all__
    assert_binds(getattr(sk, name), ARGUMENTS[name])


def test_defaults_and_the_number_of_the_last_failure():
    assert sk.BalancedSKROCK().taper == 2.0
    assert jax.tree.leaves(sk.FAILURES.too_many_pieces) == [9]


def assert_model(model):
    (controlled, fixed), steps, weights = model
    assert controlled.stages.spectral_radius.safety == 1.25 and fixed.stages == 9
    assert steps.max_stages == 200 and np.all(weights == 7)


@pytest.mark.parametrize("name", written.NAMES)
def test_a_stored_model_opens(name):
    assert_model(load(written.RECORDED / f"model_{name}.eqx", written.model(name)))


@pytest.mark.parametrize("name", written.NAMES)
def test_a_model_of_version_0_2_0_opens_with_no_taper_in_the_template(name):
    options = dict(taper=None) if name == "BalancedSKROCK" else {}
    like = written.model(name, **options)
    assert_model(load(earlier.RECORDED / f"model_{name}.eqx", like))


@pytest.mark.parametrize("name", written.STORED)
@pytest.mark.by_default(name=["plain", "tapered", "fixed"])
def test_a_stored_solver_state_goes_on(name):
    solver, slow = written.stored(name)
    like = solver.init(earlier.terms(slow), 0.0, 0.125, programs.Y0, None)
    state = load(written.RECORDED / f"solver_state_{name}.eqx", like)
    start = np.array(VALUES[f"{name} stopped"])
    y, after = earlier.solve(solver, slow, 0.5, start, state)
    assert after.failure == sk.FAILURES.none
    assert after.num_drift_evals > state.num_drift_evals > 0
    if name == "fixed":
        # The last kick is drawn in float32.
        np.testing.assert_allclose(y, VALUES["fixed resumed"], atol=1e-7)
    else:
        np.testing.assert_allclose(y, by_euler(slow, start), atol=0.05)


def by_euler(slow, start):
    """On the same path, at a step 128 times shorter."""
    terms, euler = earlier.terms(slow), diffrax.Euler()
    return diffrax.diffeqsolve(terms, euler, 0.5, 1.0, 2.0**-10, start).ys[0]


def test_a_stored_chain_goes_on():
    like = jax.eval_shape(lambda: programs.sample(stages=9).state)
    chain = programs.sample(load(written.RECORDED / "chain_state.eqx", like), stages=9)
    np.testing.assert_allclose(chain.samples["b"], VALUES["continued"], atol=1e-7)
