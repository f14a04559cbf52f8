"""Checks what `calibrate` recommends for the gallery's models, against the truth.

    python benchmarks/calibration.py [--only MODEL ...] [--seeds N] [--verbose]

Each model is calibrated from the gallery's step, once for each seed and with no option
set. A recommended choice is then run on fresh paths, and compared with the gallery's
reference, which `calibrate` never sees. Prints each call as it ends, and then a table.
"""

import argparse
import collections
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from gallery_models import MODELS, Model, references
from gallery_models.estimates import Estimate, Estimates, estimate, relative_error
from gallery_models.linear import with_linear_law
from gallery_models.model import Observable, component
from jaxtyping import Array, PRNGKeyArray
from tools.options import add_only
from tools.tables import duration, markdown, print_table, signed_percent

import diffrax_skrock as sk

RTOL = 0.1
# A recommendation whose true error is beyond this is a false one.
LIMIT = 1.5 * RTOL
CHECK_PATHS, CHECK_BATCH = 8192, 512


def relaxation() -> Model:
    """A noisy slow variable, and a fast one that only relaxes. `SKROCK` should do."""
    rate = 1000
    model = Model(
        title="Relaxation",
        drift=lambda y: jnp.stack([y[1] - y[0], rate * (1 - y[1])]),
        noise=lambda y, dw: jnp.stack([0.5 * dw[0], 1e-3 * dw[1]]),
        y0=(0, 2),
        t1=1,
        steps=20,
        radius=rate,
        means={"slow": component(0)},
        spreads={"slow": component(0)},
    )
    return with_linear_law(model)


STUDIED = MODELS | {"relaxation": relaxation()}


class Call(NamedTuple):
    model: Model
    seconds: float
    # `None` if the budget was refused.
    report: sk.Calibration | None
    # Of the recommended choice, if there is one.
    choice: str | None
    true_error: Estimate | None


def traced(observable: Observable, y: Array) -> Array:
    """Most of the gallery's observables are written in NumPy, and run on the host."""
    try:
        return jnp.asarray(observable(y))
    except jax.errors.TracerArrayConversionError:
        on_host = lambda y: observable(np.asarray(y).T)
        result = jax.ShapeDtypeStruct((), y.dtype)
        return jax.pure_callback(on_host, result, y, vmap_method="expand_dims")


def checker(
    model: Model, truth: Estimates
) -> Callable[[diffrax.AbstractSolver, float], Estimate]:
    """Measures a choice's worst relative error. A failed path makes it infinite."""

    @eqx.filter_jit
    @functools.partial(eqx.filter_vmap, in_axes=(None, None, 0))
    def solve(solver: diffrax.AbstractSolver, dt: Array, key: PRNGKeyArray) -> Array:
        terms, y0 = model.terms(key, dt), jnp.array(model.y0, float)
        sol = diffrax.diffeqsolve(
            terms, solver, 0, model.t1, dt, y0, max_steps=None, throw=False
        )
        return jnp.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], jnp.nan)

    def true_error(solver: diffrax.AbstractSolver, dt: float) -> Estimate:
        keys = jr.split(jr.key(2**31 - 1), (CHECK_PATHS // CHECK_BATCH, CHECK_BATCH))
        y = np.concatenate([solve(solver, jnp.asarray(dt), batch) for batch in keys])
        if not np.isfinite(y).all():
            return Estimate(np.inf, 0)
        errors = [
            relative_error(found, truth[kind][name])
            for kind, estimates in estimate(model, y.T).items()
            for name, found in estimates.items()
        ]
        return max(errors, key=lambda error: abs(error.value))

    return true_error


def study(name: str, seeds: int, verbose: bool) -> list[Call]:
    model = STUDIED[name]
    # The same two functions for every seed, so that the calls share compilations.
    terms = lambda key, dt: model.terms(key, dt)
    observables = model.means | model.spreads
    observe = lambda sol: {k: traced(f, sol.ys[0]) for k, f in observables.items()}
    arguments = terms, 0, model.t1, model.dt, jnp.array(model.y0, float), observe
    true_error = checker(model, references.reference(name, model))
    checked: dict[str, Estimate] = {}
    calls = []
    for seed in range(seeds):
        start, report, choice = time.perf_counter(), None, None
        try:
            report = sk.calibrate(*arguments, key=jr.key(seed), rtol=RTOL)
            outcome = report.advice
        except (ValueError, RuntimeError) as refusal:
            outcome = str(refusal)
        seconds = time.perf_counter() - start
        if report is not None and report.solver is not None:
            label = next(t.label for t in report.trials if t.solver is report.solver)
            choice = f"`{label}` at 1/{round(model.dt / report.dt)}"
            if choice not in checked:
                checked[choice] = true_error(report.solver, report.dt)
            outcome = f"{choice}, true error {signed_percent(*checked[choice])}"
        if verbose and report is not None:
            print(report)
        print(f"{name}, seed {seed}, {duration(seconds)}: {outcome}", flush=True)
        calls.append(Call(model, seconds, report, choice, checked.get(choice)))
    # No other model can use these programs, and together they fill the memory.
    jax.clear_caches()
    return calls


def row(calls: list[Call]) -> list[str]:
    counts = collections.Counter(call.choice for call in calls if call.choice)
    errors = [call.true_error for call in calls if call.true_error]
    worst = max(errors, key=lambda error: abs(error.value), default=None)
    return [
        calls[0].model.title,
        ", ".join(f"{choice} ({n})" for choice, n in counts.most_common()),
        str(len(calls) - len(errors)),
        "" if worst is None else signed_percent(*worst),
        duration(float(np.median([call.seconds for call in calls]))),
    ]


def first_verdicts(calls: list[Call]) -> list[list[str]]:
    """How each solver was judged at the gallery's own step."""
    counts = collections.defaultdict(collections.Counter)
    for call in calls:
        for trial in call.report.trials if call.report else ():
            if trial.dt == call.model.dt:
                counts[call.model.title, f"`{trial.label}`"][trial.verdict] += 1
    verdicts = "right", "undecided", "wrong"
    return [[*key, *(str(n[v]) for v in verdicts)] for key, n in counts.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_only(parser, "MODEL", STUDIED)
    parser.add_argument("--seeds", type=int, default=10, help="calls for each model")
    parser.add_argument("--verbose", action="store_true", help="print every report")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    jax.config.update("jax_enable_x64", True)

    names = options.only or STUDIED
    studies = [study(name, options.seeds, options.verbose) for name in names]
    calls = [call for calls in studies for call in calls]
    header = "Model", "At the gallery's step", "Right", "Undecided", "Wrong"
    print_table(header, first_verdicts(calls))
    header = "Model", "Choice, share of the step (calls)", "None", "Worst true error"
    print(f"\n{markdown([*header, 'Median time'], map(row, studies))}\n")
    errors = [abs(call.true_error.value) for call in calls if call.true_error]
    print(
        f"Of {len(calls)} calls, {len(calls) - len(errors)} gave no recommendation, "
        f"and {sum(error > LIMIT for error in errors)} gave one whose true error is "
        f"over {LIMIT:.0%}."
    )


if __name__ == "__main__":
    main()
