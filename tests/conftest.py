import gc
import os
import subprocess
import sys

import hypothesis
import pytest

pytest.register_assert_rewrite("families")


def _compile_quickly(config):
    """Compiling takes most of the suite's time, and these settings halve it."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    # A rerun finds whatever has not changed in here. `pytest --cache-clear` empties it.
    if hasattr(config, "cache"):
        cache = str(config.cache.mkdir("jax"))
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    flags = os.environ.get("XLA_FLAGS", "")
    flags += " --xla_cpu_parallel_codegen_split_count=1"
    flags += " --xla_disable_hlo_passes=while-loop-invariant-code-motion"
    os.environ["XLA_FLAGS"] = flags
    # XLA aborts on a flag that it does not know, and only some releases have this one.
    flags += " --xla_cpu_use_fusion_emitters=false"
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    env = {**os.environ, "XLA_FLAGS": flags}
    if subprocess.run(probe, env=env, capture_output=True).returncode == 0:
        os.environ["XLA_FLAGS"] = flags


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        _compile_quickly(config)

    # Tracing makes millions of objects, which the collector would keep going through.
    gc.set_threshold(200_000, 50, 100)

    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    hypothesis.settings.register_profile(
        "seeded",
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=50,
        # Explaining a failure traces every line of JAX, which takes minutes.
        phases=["explicit", "generate", "shrink"],
        suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture],
    )
    hypothesis.settings.load_profile("seeded")


def _among(value, values):
    return repr(value) in map(repr, values)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # The longest test starts first, or one worker would wait for it at the end.
    items.sort(key=lambda item: item.path.stem != "test_as_users_compile")
    for item in items:
        for mark in item.iter_markers("by_default"):
            values = item.callspec.params
            if not all(_among(values[name], xs) for name, xs in mark.kwargs.items()):
                item.add_marker(pytest.mark.extended)
        # The tests of a file share their compilations, and so a worker. Those that run
        # a process share nothing, and fill up whichever worker is free at the end.
        if item.path.stem != "test_examples":
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
