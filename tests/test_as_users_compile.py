"""With XLA's optimizations on, which the other tests turn off to save time."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import every_solver, skrock_by_default

ROOT = Path(__file__).parents[1]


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


# Over `Euler`'s: the kernels, and the copies of the stiff drift and of the network.
# Lower these when a change lowers the counts.
LIMITS = {
    "solve": ("euler", [4.08, 8, 8]),
    "gradient": ("euler_gradient", [3.8, 10.5, 10.5]),
    "slow": ("euler_gradient", [5.3, 11.5, 9]),
    "balanced": ("euler_gradient", [6.4, 19, 9]),
}
if jax.__version_info__ < (0, 10):
    # An older XLA fuses less. With JAX 0.8.0, the ratio of release 0.3.0 is 4.14.
    LIMITS["solve"] = "euler", [4.13, 8, 8]


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.by_default(name=["solve"])
def test_size_of_the_compiled_program(name):
    peer, limits = LIMITS[name]
    table = run(ROOT / "benchmarks" / "size.py", "--only", peer, name)
    euler, ours = (row.split("|")[2:5] for row in table.splitlines()[-2:])
    assert np.all(np.array(ours, int) / np.array(euler, int) <= limits), table
