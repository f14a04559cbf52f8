"""Times a compiled function, with its compilation apart."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax


class Timing(NamedTuple):
    out: Any
    # Tracing, lowering and compiling.
    compile_seconds: float
    # The fastest run, which is the one least disturbed by the rest of the machine.
    seconds: float
    temp_bytes: int
    # Takes new arguments of the same shapes without compiling again.
    compiled: Callable


def fastest(fn: Callable[[], Any], budget: float = 0.5) -> tuple[Any, float]:
    """The output, and the best time of the runs that fit in `budget` seconds."""
    times = []
    while not times or (sum(times) < budget and len(times) < 200):
        start = time.perf_counter()
        out = jax.block_until_ready(fn())
        times.append(time.perf_counter() - start)
    return out, min(times)


def measure(fn: Callable, *args: Any, budget: float = 0.5) -> Timing:
    arrays, static = eqx.partition(args, eqx.is_array)
    start = time.perf_counter()
    jitted = jax.jit(lambda arrays: fn(*eqx.combine(arrays, static)))
    executable = jitted.lower(arrays).compile()
    compile_seconds = time.perf_counter() - start
    jax.block_until_ready(executable(arrays))
    out, seconds = fastest(lambda: executable(arrays), budget)
    temp_bytes = executable.memory_analysis().temp_size_in_bytes
    compiled = lambda *args: executable(eqx.filter(args, eqx.is_array))
    return Timing(out, compile_seconds, seconds, temp_bytes, compiled)
