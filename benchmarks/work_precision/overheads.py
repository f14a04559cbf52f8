"""What stage control costs: times at one step, over that of the bare stages."""

from collections.abc import Iterable
from functools import partial

import jax.random as jr
import numpy as np
from tools.tables import duration, figure, print_table
from tools.timing import build, log, race

import diffrax_skrock as sk

from .contenders import CONTENDERS, Run, Unchecked, in_diffrax, least_stages, ours
from .problems import Problem


def _row(problem: Problem) -> list[object]:
    s, controller = least_stages(problem), sk.StageController
    stages = {"bound": controller(problem.radius), "integer": s}
    stages |= {name: controller(**given) for name, given in problem.variants.items()}
    contenders = {name: CONTENDERS[name] for name in ("core", "skrock")}
    contenders |= {name: ours(name, sk.SKROCK(stages=x)) for name, x in stages.items()}
    contenders["floor"] = in_diffrax("", lambda problem, run: Unchecked(problem))

    runs, run = {}, Run.of(problem, problem.steps, problem.steps)
    for name, contender in contenders.items():
        log(f"{problem.title}: {name}")
        arguments = run, jr.split(jr.key(0), problem.paths)
        program = build(partial(contender.ensemble, problem), *arguments)
        runs[name] = partial(program.run, *arguments)
    seconds = race(runs, turns=7, budget=0.05)

    def ratio(name: str) -> str:
        # A solve that stops early is quick, so its failure must show.
        solved = np.isfinite(runs[name]()).all()
        return figure(seconds[name] / seconds["floor"], 3) if solved else "fails"

    ratios = map(ratio, ("core", "skrock", "bound", "integer"))
    others = ", ".join(f"{name} {ratio(name)}" for name in problem.variants)
    return [problem.title, s, duration(seconds["floor"]), *ratios, others]


def overheads(problems: Iterable[Problem]) -> None:
    header = ["Problem", "s", "The floor", "The core", "`SKROCK()`", "Given ρ"]
    print_table([*header, "Given s", "Others"], map(_row, problems))
    print("\nThe floor is a hand-written step in `diffeqsolve`. The rest are over it.")
