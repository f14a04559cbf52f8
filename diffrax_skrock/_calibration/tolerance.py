"""What an error is measured against."""

import dataclasses
import math

import numpy as np

from .moments import Estimate, Statistics


@dataclasses.dataclass(frozen=True, kw_only=True)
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
