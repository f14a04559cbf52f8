"""Solves over several devices with JAX's own sharding, and compares with one device.

    python benchmarks/sharding.py [--quick]       # four host CPU devices
    python benchmarks/sharding.py --distributed   # two processes on 127.0.0.1

An ensemble is split by path, and one large field by row. Host CPU devices share the
machine's cores, so this shows agreement and communication, not a speed-up.
"""

import argparse
import re
import socket
import subprocess
import sys
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike

import diffrax_skrock as sk

SPLIT = PartitionSpec("devices")
COLLECTIVE = re.compile(
    r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)"
    r"(?:-start)?\("
)


def drift(t: Array, u: Array, args: None) -> Array:
    """Allen-Cahn on the periodic unit square."""
    neighbours = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
    return 0.01 * u.size * (neighbours - 4 * u) + u - u**3


def diffusion(t: Array, u: Array, args: None) -> lx.AbstractLinearOperator:
    return lx.DiagonalLinearOperator(0.1 * u)


@jax.jit
def solve(u0: Array, seed: ArrayLike) -> Array:
    """One path. Nothing in here knows about devices."""
    path = sk.GridBrownianPath(0.0, 1.0, 0.1, u0.shape, jr.key(seed))
    terms = sk.SDETerm(drift, diffusion, path)
    # A failed path becomes NaN, and does not stop the others.
    sol = diffrax.diffeqsolve(terms, sk.SKROCK(), 0.0, 1.0, 0.1, u0, throw=False)
    return jnp.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], jnp.nan)


def wave(n: int) -> Array:
    x = jnp.arange(n) / n
    return jnp.sin(2 * jnp.pi * (x[:, None] + x))


def device_mesh() -> Mesh:
    return Mesh(jax.devices(), ("devices",))


def per_device(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Each device runs `fn` on its own share, at its own pace."""
    # Diffrax's loops do not pass `check_vma`.
    return jax.shard_map(
        fn, mesh=device_mesh(), in_specs=SPLIT, out_specs=SPLIT, check_vma=False
    )


class Comparison(NamedTuple):
    # The largest difference from one device, over the shards that this process holds.
    difference: float
    shard_shape: tuple[int, ...]
    # The kinds of communication in the compiled program.
    collectives: list[str]


def compare(
    fn: Callable[[Array], Array], x: np.ndarray, expected: ArrayLike
) -> Comparison:
    """Runs `fn` with the first axis of `x` split over all devices."""
    sharded = jax.device_put(x, NamedSharding(device_mesh(), SPLIT))
    compiled = jax.jit(fn).lower(sharded).compile()
    shards = compiled(sharded).addressable_shards
    differences = [np.asarray(s.data) - np.asarray(expected)[s.index] for s in shards]
    collectives = sorted(set(COLLECTIVE.findall(compiled.as_text())))
    return Comparison(
        float(np.abs(differences).max()), shards[0].data.shape, collectives
    )


def compare_ensemble(
    paths: int, n: int, automatic: bool = True
) -> dict[str, Comparison]:
    seeds = np.arange(paths, dtype=np.int32)
    expected = np.stack([solve(wave(n), seed) for seed in seeds])
    ensemble = jax.vmap(lambda seed: solve(wave(n), seed))
    results = {"ensemble, shard_map": compare(per_device(ensemble), seeds, expected)}
    if automatic:
        results["ensemble, jit"] = compare(ensemble, seeds, expected)
    return results


def compare_field(n: int) -> dict[str, Comparison]:
    field = lambda u0: solve(u0, np.int32(0))
    return {"field, jit": compare(field, np.asarray(wave(n)), field(wave(n)))}


def report(results: dict[str, Comparison]) -> None:
    for name, result in results.items():
        print(
            f"process {jax.process_index()}, {name}: {jax.device_count()} shards of "
            f"{result.shard_shape}, at most {result.difference:.1e} from one device, "
            f"communication: {', '.join(result.collectives) or 'none'}"
        )
        if not result.difference < 1e-3:
            sys.exit(f"{name}: the sharded solve differs from one device's.")


def launch_processes(quick: bool) -> None:
    """Runs this script twice, as a cluster's scheduler would on two hosts."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, __file__, *["--quick"] * quick, "--worker", str(port)]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        failed = any(worker.wait() for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    if failed:
        sys.exit("A worker process failed.")


def join_processes(port: int, rank: int) -> None:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny, and one ensemble")
    parser.add_argument(
        "--distributed", action="store_true", help="the ensemble, as two processes"
    )
    parser.add_argument("--worker", nargs=2, type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.distributed:
        return launch_processes(options.quick)

    # Both must be set before JAX first touches a device.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2 if options.worker else 4)
    # A small solve is all compilation.
    jax.config.update("jax_disable_most_optimizations", options.quick)
    if options.worker:
        join_processes(*options.worker)
    paths, n = (8, 32) if options.quick else (64, 256)
    report(compare_ensemble(paths, 32, automatic=not options.quick))
    if not options.worker:
        report(compare_field(n))


if __name__ == "__main__":
    main()
