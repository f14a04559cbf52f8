"""Solves over several host CPU devices match one device."""

import re
from pathlib import Path

import jax
import pytest
from support import run_python

STUDY = Path(__file__).parents[2] / "benchmarks" / "sharding.py"
LINE = re.compile(
    r"process 0, (?P<name>.+): 4 shards of (?P<shape>.+), "
    r"at most (?P<difference>\S+) from one device, communication: (?P<collectives>.+)"
)


@pytest.mark.extended
def test_sharded_solves_match_one_device():
    # The number of devices is fixed when JAX starts, hence a process of its own.
    printed = run_python(STUDY, "--quick")
    results = {line["name"]: line for line in LINE.finditer(printed)}
    ensemble, field = results["ensemble, shard_map"], results["field, jit"]

    assert ensemble["shape"] == "(2, 32, 32)"
    assert float(ensemble["difference"]) < 1e-5
    assert ensemble["collectives"] == "none"

    assert field["shape"] == "(8, 32)"
    assert float(field["difference"]) < 1e-5
    # Neighbours swap rows, and no device ever gathers the whole field.
    assert "collective-permute" in field["collectives"]
    assert "all-gather" not in field["collectives"]


EXPLICIT_AXIS = """
import diffrax, jax, jax.numpy as jnp, numpy as np
import diffrax_skrock as sk

jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Explicit,))
jax.set_mesh(mesh)

def solve(y0, key):
    path = sk.GridBrownianPath(0, 1, 0.1, (), key)
    terms = sk.SDETerm(lambda t, y, _: 300 * (y0 - y), lambda t, y, _: 1e-3 * y, path)
    terms = diffrax.MultiTerm(sk.SlowTerm(lambda t, y, _: y0 - y), terms)
    return diffrax.diffeqsolve(terms, sk.SROCK(), 0, 1, 0.1, y0 + jnp.zeros(2)).ys[0, 0]

inputs = jnp.linspace(1, 2, 8), jax.random.split(jax.random.key(0), 8)
ys = jax.jit(jax.vmap(solve))(*jax.device_put(inputs, jax.P("x")))
assert ys.sharding.spec == jax.P("x")
np.testing.assert_allclose(ys, np.linspace(1, 2, 8), rtol=1e-2)
"""


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="Needs JAX 0.10.")
@pytest.mark.extended
def test_vmap_over_an_explicit_mesh_axis():
    run_python("-c", EXPLICIT_AXIS)
