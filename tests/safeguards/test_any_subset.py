"""Any choice of safeguards works with any solver, and the others are not traced."""

import itertools
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from support import SAFEGUARDS, SOLVERS, guarded

import diffrax_skrock as sk

SUBSETS = [x for n in range(5) for x in itertools.combinations(SAFEGUARDS, n)]
Y0 = np.ones(2)


def terms():
    drift = lambda t, y, args: jnp.stack([-y[0], 1e3 * (y[0] - y[1])])
    path = sk.GridBrownianPath(0, 1, 0.02, (), jr.key(0))
    return sk.SDETerm(drift, lambda t, y, args: 0.1 * y[0] * jnp.ones(2), path)


def files_that_run(fn):
    """A jaxpr's tracebacks would not do: JAX reuses traces from earlier tests."""
    files, previous = set(), sys.getprofile()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        fn()
    finally:
        sys.setprofile(previous)
    return " ".join(files)


@pytest.mark.parametrize("names", SUBSETS, ids=str)
@pytest.mark.by_default(names=[(), ("walls",), ("transients", "poles")])
def test_only_the_chosen_are_traced_and_no_leaf_is_added(names):
    solver = guarded(sk.SKROCK, *names)
    state, usual = (s.init(terms(), 0, 0.02, Y0, None) for s in (solver, sk.SKROCK()))
    assert eqx.tree_equal(state, usual)
    assert jax.tree.leaves(solver) == jax.tree.leaves(sk.SKROCK())
    step = lambda y: solver.step(terms(), 0.0, 0.02, y, None, state, False)[0]
    files = files_that_run(lambda: jax.make_jaxpr(step)(Y0))
    assert tuple(x for x in SAFEGUARDS if f"_safeguards/{x}" in files) == names


# Each proper subset meets one solver, and each solver meets two.
@pytest.mark.parametrize("names, cls", list(zip(SUBSETS[1:-1], 2 * SOLVERS)), ids=str)
@pytest.mark.extended
def test_a_subset_solves(names, cls):
    sde, solver = terms(), guarded(cls, *names)
    sol = diffrax.diffeqsolve(sde, solver, 0, 1, 0.02, Y0)
    # The Itô and the Stratonovich solutions differ by half a percent.
    exact = np.exp(-1 + 0.1 * sde.terms[1].control.evaluate(0.0, 1.0))
    assert sol.ys[0, 0] == pytest.approx(exact, rel=0.02)
    assert sol.ys[0, 1] == pytest.approx(exact, rel=0.3)


def test_the_order_and_the_kind_of_collection_do_not_matter():
    choices = ["poles", "walls"], {"walls", "poles"}, ("walls", "poles", "walls")
    assert eqx.tree_equal(*(sk.StageController(safeguards=x) for x in choices))
    assert sk.StageController().safeguards == SAFEGUARDS
