"""With XLA's optimizations on, which the other tests turn off to save time."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import every_solver, skrock_by_default

ROOT = Path(__file__).parents[2]


def run(*arguments):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


SMOKE = """
import diffrax, jax.numpy as jnp, jax.random as jr, diffrax_skrock as sk

drift = lambda t, y, args: jnp.stack([-y[0], 1e3 * (y[0] - y[1])])
path = sk.GridBrownianPath(0, 1, 0.02, (), jr.key(0))
terms = sk.SDETerm(drift, lambda t, y, args: 0.1 * y, path)
exact = jnp.exp(-1 + 0.1 * path.evaluate(0.0, 1.0))
sol = diffrax.diffeqsolve(terms, sk.{}(), 0, 1, 0.02, jnp.ones(2))
print(*sol.ys[0] / exact)
"""


@every_solver
@skrock_by_default
def test_a_solve_in_float32(cls):
    ratios = np.array(run("-c", SMOKE.format(cls.__name__)).split(), float).reshape(2)
    # The fast variable also has noise of its own, of up to 1.4% a step.
    assert np.all(np.abs(ratios - 1) < [0.03, 0.3])


# The kernels over `Euler`'s, and the copies of the stiff drift, of the network and
# of the state. Lower these when a change lowers the counts.
LIMITS = {
    "core": ("euler", [2.1, 3, 3, 20]),
    "solve": ("euler", [3.65, 9, 9, 29]),
    "core_reversible": ("euler_gradient", [1.5, 8, 8]),
    "core_gradient": ("euler_gradient", [2.5, 11, 11]),
    "gradient": ("euler_gradient", [3.65, 23, 23]),
    "balanced_core": ("euler_saves", [2.3, 21, 11]),
    "balanced_reversible": ("euler_saves", [3.5, 31, 29]),
    "balanced": ("euler_saves", [5.5, 42, 40]),
}


@functools.cache
def counts(name):
    row = run(ROOT / "benchmarks" / "size.py", "--only", name).splitlines()[-1]
    return np.array([float(x) for x in row.split("|")[2:6] if x.strip()])


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="An older XLA fuses less.")
@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.by_default(name=["core", "solve"])
def test_size_of_the_compiled_program(name):
    peer, limits = LIMITS[name]
    found = np.array([counts(name)[0] / counts(peer)[0], *counts(name)[1:]])
    assert np.all(found <= limits), found
