"""Times the stabilized solvers against their peers.

    python benchmarks/speed.py [--only PROBLEM ...] [--quick]
    python benchmarks/speed.py --timing [--only PROBLEM ...]
    python benchmarks/speed.py --rkc
    python benchmarks/speed.py --scaling

Each prints a Markdown table. The first races the solvers at equal error. The second
times stage control against the same stages written by hand, and measures no error.
"""

import argparse

from tools.options import add_only
from work_precision.overheads import overheads
from work_precision.problems import PROBLEMS
from work_precision.races import races
from work_precision.scaling import scaling


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_only(parser, "PROBLEM", PROBLEMS)
    parser.add_argument("--quick", action="store_true", help="one small problem")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--timing", action="store_true", help="what stage control costs")
    mode.add_argument("--rkc", action="store_true", help="beside RKC, on an ODE")
    mode.add_argument("--scaling", action="store_true", help="ten times the work")
    options = parser.parse_args()
    if options.rkc:
        # Only this study needs extensisq.
        from work_precision.rkc import beside_rkc

        return beside_rkc(options.quick)
    if options.scaling:
        return scaling()
    names = options.only or (["population"] if options.quick else PROBLEMS)
    problems = (PROBLEMS[name]() for name in names)
    if options.timing:
        return overheads(problems)
    races(problem for problem in problems if problem.peers)


if __name__ == "__main__":
    main()
