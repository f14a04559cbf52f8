"""Solves over several host CPU devices match one device."""

import json
import os
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"

# The number of devices is fixed when JAX starts, hence a process of its own.
SCRIPT = """
import json, sharding
results, report = {}, sharding.report
sharding.report = lambda found: (results.update(found), report(found))
sharding.main()
results |= sharding.compare_field(32)
print(json.dumps({name: result._asdict() for name, result in results.items()}))
"""


def test_sharded_solves_match_one_device():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT, "--quick"],
        cwd=EXAMPLES,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert "communication: none" in run.stdout
    results = json.loads(run.stdout.splitlines()[-1])
    ensemble, field = results["ensemble, shard_map"], results["field, jit"]

    assert ensemble["shard_shape"] == [2, 32, 32]
    assert ensemble["difference"] < 1e-5
    assert ensemble["collectives"] == []

    assert field["shard_shape"] == [8, 32]
    assert field["difference"] < 1e-5
    # Neighbours swap rows, and no device ever gathers the whole field.
    assert "collective-permute" in field["collectives"]
    assert "all-gather" not in field["collectives"]
