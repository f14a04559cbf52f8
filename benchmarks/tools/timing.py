"""Times compilation and runs, each apart from the other."""

import functools
import math
import sys
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

Key = TypeVar("Key", bound=Hashable)

_START = time.perf_counter()


def log(message: str) -> None:
    print(f"[{time.perf_counter() - _START:4.0f} s] {message}", file=sys.stderr)


class Program(NamedTuple):
    # Takes any arguments of the shapes that it was built for.
    run: Callable
    # Tracing, lowering and compiling.
    compile_seconds: float
    temp_bytes: int
    # Returns the compiled program as XLA prints it.
    text: Callable[[], str]


@functools.cache
def _warm_up() -> None:
    """Keeps what a process pays once out of the first program's compile time."""
    term = diffrax.ODETerm(lambda t, y, args: -y)
    diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, jnp.ones(2))


def build(fn: Callable, *args: Any) -> Program:
    """Compiles `fn` from nothing: it inherits no trace, and reads no cache on disk."""
    jax.config.update("jax_enable_compilation_cache", False)
    _warm_up()
    jax.clear_caches()
    arrays, static = eqx.partition(args, eqx.is_array)
    start = time.perf_counter()
    jitted = jax.jit(lambda arrays: fn(*eqx.combine(arrays, static)))
    executable = jitted.lower(arrays).compile()
    return Program(
        run=lambda *args: executable(eqx.filter(args, eqx.is_array)),
        compile_seconds=time.perf_counter() - start,
        temp_bytes=executable.memory_analysis().temp_size_in_bytes,
        text=executable.as_text,
    )


def fastest(run: Callable[[], Any], budget: float) -> float:
    """The least disturbed of the runs that fit in `budget` seconds, or of one."""
    times = []
    while not times or (sum(times) < budget and len(times) < 200):
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times)


def race(
    runs: Mapping[Key, Callable[[], Any]], turns: int, budget: float
) -> dict[Key, float]:
    """Each run's best time, taken in turns so that a slow spell cannot hit only one."""
    best = dict.fromkeys(runs, math.inf)
    for _ in range(turns):
        for key, run in runs.items():
            best[key] = min(best[key], fastest(run, budget))
    return best
