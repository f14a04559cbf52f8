"""Times the stabilized solvers against their peers, at equal step and at equal error.

    python benchmarks/speed.py [--only PROBLEM ...] [--quick] [--output DIR]
    python benchmarks/speed.py --timing

Prints Markdown tables, and saves them with the error-against-time plots. The second
form measures no error, and so gives no speed-up: it times the solvers at the equal
step, beside the same methods written by hand.
"""

import argparse
from pathlib import Path

from tools.options import add_only
from tools.timing import log
from work_precision import report
from work_precision.measurements import run_problem
from work_precision.plots import save_plot
from work_precision.problems import PROBLEMS, Problem


def shrink(problem: Problem) -> None:
    """Keeps the equal step and longer ones, on a few paths."""
    problem.sweep = tuple(n for n in problem.sweep if n <= problem.steps)
    problem.paths, problem.repeats = (min(problem.paths[0], 16),), 1
    problem.extras = ()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_only(parser, "PROBLEM", PROBLEMS)
    parser.add_argument(
        "--quick",
        action="store_true",
        help="a rough, short run, of heat_100 unless --only is given",
    )
    parser.add_argument("--timing", action="store_true", help="no references or sweeps")
    parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)

    timing = options.timing
    budget = 0.01 if options.quick else 0.05 if timing else 0.125
    file = options.output / ("speed_timing.md" if timing else "speed.md")
    cases, sections = [], []
    for name in options.only or (["heat_100"] if options.quick else PROBLEMS):
        problem = PROBLEMS[name]()
        if options.quick:
            shrink(problem)
        if timing:
            problem.sweep = (problem.steps,)
        found = run_problem(name, problem, budget, timing)
        cases += found
        sections += [report.case_table(case, timing) for case in found]
        summaries = [report.overhead_table(cases)]
        if not timing:
            image = f"speed_{name}.png"
            save_plot(found, options.output / image)
            sections.append(f"![Error against time: {problem.title}]({image})")
            summaries.append(report.speed_up_table(cases))
        # After every problem, so that an interrupted run keeps what it has measured.
        text = "\n\n".join(summaries + sections)
        file.write_text(text + "\n", encoding="utf-8")

    log(f"saved {file}")
    print(text)


if __name__ == "__main__":
    main()
