import diffrax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._base import checks
from .._base.types import Args, ScalarLike
from .problem import MakeTerms, Observe, check_untraced, checked_problem
from .progress import ProgressBar
from .report import Calibration
from .runner import Runner
from .search import Search
from .solvers import Solvers, checked_solvers
from .summary import summarize
from .tolerance import Tolerance

_AT_THE_END = diffrax.SaveAt(t1=True)


def calibrate(
    terms: MakeTerms,
    t0: ScalarLike,
    t1: ScalarLike,
    dt0: ScalarLike,
    y0: PyTree[ArrayLike],
    observe: Observe,
    *,
    key: PRNGKeyArray,
    args: Args = None,
    rtol: float = 0.1,
    atol: float = 0.0,
    spreads: bool = True,
    saveat: diffrax.SaveAt = _AT_THE_END,
    solvers: Solvers | None = None,
    max_evals: float = 2e9,
    batch_size: int = 256,
    progress: bool = True,
) -> Calibration:
    """Finds the cheapest solver and step that get a model's observables right.

    It runs ensembles at `dt0`, `dt0 / 2` and so on, and compares the mean and the
    spread (the standard deviation) of each observable with those of a reference that
    resolves the stiffest mode. Call it once for a model, before the long runs, and
    outside `jit`. Calls with the same `terms` and `observe` share their compilations.

    **Arguments:**

    - `terms`: a function `(key, dt)` that builds the terms of one path, to be solved
        with steps of `dt`. Both arguments are traced.
    - `t0`, `t1`, `y0`, `args`: as for `diffrax.diffeqsolve`.
    - `dt0`: the longest step to try.
    - `observe`: a function from one path's `diffrax.Solution` to a dict of named real
        arrays. Each entry of each array is judged.
    - `key`: a JAX random key. One key gives one report.
    - `rtol`: the relative error allowed in each mean and spread. A mean that is smaller
        than its spread is judged against the spread, and a spread of zero against the
        mean.
    - `atol`: an absolute error that is always allowed. An observable needs it if both
        its mean and its spread decay to zero.
    - `spreads`: with `False`, only the means are judged. That is enough for an
        expectation, and may allow a far longer step.
    - `saveat`: as for `diffrax.diffeqsolve`, without `steps` or `dense`.
    - `solvers`: a list of this package's solvers. By default `SKROCK()`, and
        `BalancedSKROCK` with a `taper` of `None`, the default and 1.25.
    - `max_evals`: the budget, in evaluations of the drift over all paths. To spend the
        default takes minutes for a model of a few variables. If it ends before any
        choice is found right, the advice estimates the budget that would do.
    - `batch_size`: the number of paths that are in memory at once.
    - `progress`: whether a long call shows a progress bar, in a terminal or a notebook.

    **Returns:**

    A [`Calibration`][diffrax_skrock.Calibration].

    **Raises:**

    A `ValueError`, before the reference is run, if `max_evals` is too small for it. A
    `RuntimeError` if the reference, or every path of every solver, fails at each step.
    """
    check_untraced(t0, t1, dt0, y0, key, args, rtol, atol, saveat, solvers, max_evals)
    for name, flag in (("spreads", spreads), ("progress", progress)):
        if not isinstance(flag, bool):
            raise ValueError(f"`{name}` must be `True` or `False`, got {flag!r}.")
    problem = checked_problem(terms, t0, t1, dt0, y0, observe, args, saveat)
    tolerance = Tolerance(
        rtol=float(checks.number("rtol", rtol, lambda x: 0 < x < 1, "between 0 and 1")),
        atol=float(checks.at_least("atol", atol, 0)),
        epsilon=problem.epsilon,
        spreads=spreads,
    )
    solvers = checked_solvers(solvers)
    runner = Runner(
        problem=problem,
        key=checks.key(key),
        batch_size=checks.integer("batch_size", batch_size, 1),
        max_evals=float(checks.positive("max_evals", max_evals)),
        progress=ProgressBar(progress),
    )
    search = Search(runner, tolerance, solvers, float(dt0))
    try:
        return summarize(search, search.run())
    finally:
        runner.progress.close()
