"""Estimates the budget that a search needs, after it has found nothing right.

It aims at an error of `rtol`/2, which leaves the other half for two standard errors.
"""

import math

import numpy as np

from .comparison import Comparison
from .reference import PRECISION, SHARE_OF_BUDGET, round_up
from .runner import FIRST_PATHS
from .search import Search


def needed_budget(search: Search) -> float:
    runner, reference, tolerance = search.runner, search.reference, search.tolerance
    # The candidate and the reference each bring half of the variance.
    target = tolerance.rtol / (4 * math.sqrt(2))
    paths = reference.paths * (reference.standard_error.max() / target) ** 2
    paths = runner.whole_batches(max(np.fmin(paths, tolerance.most_paths), FIRST_PATHS))
    costs = [_needed_cost(search, comparison) for comparison in search.finest]
    # The search takes every solver as far as the cheapest right one. The first paths at
    # all the steps on the way cost twice as much as those at the last.
    on_the_way = 2 * runner.whole_batches(FIRST_PATHS)
    candidates = len(costs) * min(costs) * (paths + on_the_way)
    # The reference's own step may have to shrink too.
    finer = max(np.fmin(reference.bias.max(), 1) / (PRECISION * tolerance.rtol), 1)
    resolved = paths * finer * reference.cost / SHARE_OF_BUDGET
    return round_up(runner.max_evals + candidates + resolved)


def _needed_cost(search: Search, comparison: Comparison) -> float:
    """Evaluations a path at which this solver should be right."""
    candidate, rtol = comparison.candidate, search.tolerance.rtol
    # A failure or an error above 100% is an instability, which obeys no order.
    error = min(comparison.worst_error, 1)
    # At weak order 1 the error falls at least as fast as the cost grows.
    cost = candidate.cost * max(error / (rtol / 2), 1)
    # But a stiff mode's variance may not converge until the step resolves that mode.
    return max(cost, search.reference.cost) if comparison.verdict == "wrong" else cost
