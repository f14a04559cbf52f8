"""Means and spreads with their standard errors, and what an error is measured against.

Paths are dealt into groups, of which only sums are kept. Standard errors come from the
jackknife over the groups, which assumes no law and allows for paired paths.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# The mean of each entry of each observable, and then its spread, unless that is left
# out because it is not judged.
Statistics = Float[np.ndarray, "kinds entries"]
KINDS = ("mean", "spread")

_GROUPS = 64


class Estimate(NamedTuple):
    value: Statistics
    standard_error: Statistics


class Moments:
    def __init__(self) -> None:
        self.paths = 0
        self.failed = 0
        # Sums are of deviations from this, so that a small spread is not rounded away.
        self._origin: Float[np.ndarray, " entries"] | None = None
        self._sums: Float[np.ndarray, "3 groups entries"] | None = None

    @np.errstate(over="ignore", invalid="ignore")
    def add(
        self,
        values: Float[np.ndarray, "paths entries"],
        failed: Bool[np.ndarray, " paths"],
    ) -> None:
        if self._sums is None:
            self._sums = np.zeros((3, _GROUPS, values.shape[1]))
        groups = (self.paths + np.flatnonzero(~failed)) % _GROUPS
        self.paths += len(failed)
        self.failed += int(failed.sum())
        if failed.all():
            return
        if self._origin is None:
            self._origin = np.median(values[~failed], axis=0)
        deviations = values[~failed] - self._origin
        for power, sums in enumerate(self._sums):
            np.add.at(sums, groups, deviations**power)

    def estimate(self) -> Estimate:
        """Over the paths that did not fail, and NaN if they are too few."""
        return _jackknife(self._replicates())

    def minus(self, other: "Moments") -> Estimate:
        """For two ensembles whose paths were added in pairs."""
        return _jackknife(self._replicates() - other._replicates())

    @np.errstate(all="ignore")
    def _replicates(self) -> Float[np.ndarray, "1+groups 2 entries"]:
        """The statistics of all the paths, and then of all but each group."""
        assert self._sums is not None
        total = self._sums.sum(axis=1, keepdims=True)
        count, first, second = np.concatenate([total, total - self._sums], axis=1)
        variance = np.maximum(second - first**2 / count, 0) / (count - 1)
        origin = np.nan if self._origin is None else self._origin
        return np.stack([origin + first / count, np.sqrt(variance)], axis=1)


@np.errstate(all="ignore")
def _jackknife(replicates: Float[np.ndarray, "1+groups 2 entries"]) -> Estimate:
    value = replicates[0]
    scatter = (replicates[1:] - value).std(axis=0)
    return Estimate(value=value, standard_error=np.sqrt(_GROUPS - 1) * scatter)


@dataclasses.dataclass(frozen=True)
class Tolerance:
    rtol: float
    atol: float
    # The state's round-off.
    epsilon: float
    spreads: bool = True

    @property
    def most_paths(self) -> float:
        """For any one ensemble. It is enough for a spread with a kurtosis of 100."""
        return 1000 / self.rtol**2

    def judged(self, estimate: Estimate) -> Estimate:
        return Estimate(*(x[: 1 + self.spreads] for x in estimate))

    def scale(self, truth: Statistics) -> Statistics:
        """What each judged error is a share of, from the true means and spreads."""
        mean, spread = np.abs(truth)
        # A mean may be near zero. A spread may be zero, or only round-off.
        certain = spread <= math.sqrt(self.epsilon) * mean
        scale = np.stack([np.maximum(mean, spread), np.where(certain, mean, spread)])
        return np.maximum(scale[: 1 + self.spreads], self.atol / self.rtol)


@np.errstate(all="ignore")
def share(x: Statistics, scale: Statistics) -> Statistics:
    """`x / scale`, where no error is none even of a truth of zero."""
    return np.where(x == 0, 0, x / scale)


def credible(noise: Statistics) -> Statistics:
    """As much of a relative standard error as may be taken off an error.

    One path that blew up and stayed finite makes the noise as large as the error. A
    right ensemble is never so noisy, so no more than 100% counts.
    """
    return np.fmin(noise, 1)


def chance_deviation(statistics: Statistics) -> float:
    """How many standard errors the worst of so many statistics is off by chance."""
    return max(2, math.sqrt(2 * math.log(statistics.size)))
