"""Compares solvers on stiff SDEs from five fields, at steps set by the slow time scale.

    python benchmarks/gallery.py [--solvers SOLVER ...]
    python benchmarks/gallery.py --tapers 3 2 1.5 1.25 1.1
    python benchmarks/gallery.py --references

Prints a Markdown table of the errors in means and spreads. The second form shows how
they fall with the taper. The third regenerates the cached Euler-Maruyama references,
which a change to a model calls for.
"""

import argparse
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from gallery_models import MODELS, references, report
from gallery_models.runs import Solver, runner
from tools.options import add_only
from tools.timing import log

import diffrax_skrock as sk

SOLVERS: dict[str, tuple[str, Callable[[], Solver]]] = {
    "skrock": ("`SKROCK()`", sk.SKROCK),
    "untapered": (report.UNTAPERED, lambda: sk.BalancedSKROCK(taper=None)),
    "balanced": (report.TAPERED, sk.BalancedSKROCK),
    "core": (report.CORE, lambda: sk.BalancedSKROCK(sk.StageController(safeguards=()))),
    "implicit": ("Implicit Euler", lambda: 1.0),
    "trapezoid": ("Trapezoidal rule", lambda: 0.5),
    "diffrax": (
        "`diffrax.ImplicitEuler`",
        lambda: diffrax.ImplicitEuler(optx.Newton(1e-6, 1e-6), root_find_max_steps=50),
    ),
}
QUICK_MODELS = ("dimerisation", "heston")
# In each a slow variable integrates a nonlinear function of fast ones.
TAPER_MODELS = ("exp_ou", "conductances")


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_only(parser, "MODEL", MODELS)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    mode.add_argument(
        "--tapers",
        nargs="+",
        type=float,
        metavar="TAPER",
        help=f"compare these, on {' and '.join(TAPER_MODELS)} unless --only is given",
    )
    mode.add_argument(
        "--references", action="store_true", help="regenerate the references, and stop"
    )
    parser.add_argument("--verbose", action="store_true", help="show every observable")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="a tenth of the paths, and two models unless --only is given",
    )
    return parser.parse_args()


def run_case(name: str, solvers: dict[str, Solver], quick: bool) -> report.Case:
    model = MODELS[name]
    case = report.Case(model, references.reference(name, model), {})
    run = runner(model, model.paths // 10 if quick else model.paths)
    for label, solver in solvers.items():
        log(f"{name}: {label}")
        # Diffrax's method is implicit in the noise too, which changes the equation.
        takes = type(solver) is not diffrax.ImplicitEuler or model.is_additive
        case.runs[label] = run(solver) if takes else None
    # No other model can use these programs, and together they fill the memory.
    jax.clear_caches()
    return case


def main() -> None:
    options = parse_options()
    jax.config.update("jax_enable_x64", True)
    if options.references:
        for name in options.only or MODELS:
            if MODELS[name].law is None:
                references.regenerate(name, MODELS[name])
                log(f"{name}: saved the reference")
        return

    if options.tapers:
        # As arrays, the tapers share a compilation.
        tapered = lambda taper: sk.BalancedSKROCK(taper=jnp.asarray(taper))
        solvers = {f"`taper={taper:g}`": tapered(taper) for taper in options.tapers}
        names = TAPER_MODELS
    else:
        solvers = {label: make() for label, make in map(SOLVERS.get, options.solvers)}
        names = QUICK_MODELS if options.quick else MODELS
    cases = [run_case(name, solvers, options.quick) for name in options.only or names]

    if options.tapers:
        print(report.table(cases, list(solvers), "Work, in that order"))
    else:
        print(report.summary(cases))
    if options.verbose:
        for case in cases:
            print(f"\n{report.every_observable(case)}")


if __name__ == "__main__":
    main()
