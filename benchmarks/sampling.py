"""The bias and speed of `sample`, beside unadjusted Langevin, MYULA and NUTS.

    python benchmarks/sampling.py [--only TARGET ...] [--quick]

Prints a Markdown table for each target. `sampler_studies/` says how each is measured.
"""

import argparse

import jax
from sampler_studies.known import gaussian, ridge
from sampler_studies.photograph import photograph
from sampler_studies.regression import logistic
from tools.options import add_only

STUDIES = {fn.__name__: fn for fn in (gaussian, ridge, logistic, photograph)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few short chains")
    add_only(parser, "TARGET", STUDIES)
    options = parser.parse_args()
    for name in options.only or STUDIES:
        print(f"\n## {name}")
        jax.config.update("jax_enable_x64", name != "photograph")
        STUDIES[name](options.quick)


if __name__ == "__main__":
    main()
