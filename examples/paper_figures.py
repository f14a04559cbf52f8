"""Redraws the figures of the SK-ROCK paper (arXiv:1708.08145) with this package.

    python examples/paper_figures.py [--quick] [--only NAME] [--output DIR]

Each experiment prints its measurements and writes its pictures as `paper_*.png`.
"""

import argparse
import time
from pathlib import Path

import jax
from paper import (
    double_well,
    errata,
    heat,
    nonstiff,
    ornstein_uhlenbeck,
    population,
    stability,
)

EXPERIMENTS = {
    "stability": stability.run,
    "nonstiff": nonstiff.run,
    "population": population.run,
    "ornstein_uhlenbeck": ornstein_uhlenbeck.run,
    "double_well": double_well.run,
    "heat": heat.run,
    "errata": errata.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny, inaccurate sizes")
    parser.add_argument(
        "--only", choices=EXPERIMENTS, action="append", help="may be repeated"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("output"),
        metavar="DIR",
        help="where the pictures go (default: output)",
    )
    options = parser.parse_args()

    # Some of the errors to be measured are below float32's round-off.
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        # At tiny sizes nearly all the time goes into compiling.
        jax.config.update("jax_disable_most_optimizations", True)
    options.output.mkdir(parents=True, exist_ok=True)

    names = options.only or list(EXPERIMENTS)
    for number, name in enumerate(names, 1):
        print(f"[{number}/{len(names)}] {name}", flush=True)
        start = time.perf_counter()
        EXPERIMENTS[name](options.output, options.quick)
        print(f"  took {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
