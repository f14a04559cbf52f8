"""A candidate beside the reference: its errors, and the verdict on them."""

from typing import Literal

import numpy as np

from .candidate import Candidate
from .reference import Reference
from .tolerance import Tolerance, chance_deviation, credible, share

Verdict = Literal["right", "wrong", "undecided"]


class Comparison:
    """Every array holds one share of the reference's scale for each statistic."""

    @np.errstate(all="ignore")
    def __init__(
        self, candidate: Candidate, reference: Reference, tolerance: Tolerance
    ) -> None:
        self.candidate, self._tolerance = candidate, tolerance
        found, truth = tolerance.judged(candidate.estimate), reference.estimate.value
        scale = reference.scale
        self.error = share(found.value - truth, scale)
        # Where the truth is its own scale, its noise is in the denominator too.
        ratio = np.where(scale == np.abs(truth), np.abs(share(found.value, scale)), 1)
        self.own_noise = share(found.standard_error, scale)
        self.reference_noise = ratio * reference.standard_error
        self._noise = np.hypot(self.own_noise, self.reference_noise)
        # Two standard errors then cover the whole of the reference's bias.
        self.standard_error = self._noise + reference.bias / 2
        # What the error may be, at worst.
        self.bound = np.abs(self.error) + 2 * self.standard_error
        self._chance = chance_deviation(self.error)
        # To be right every statistic must pass, so their number adds no risk. To be
        # wrong one is enough, so among many it must stand out by more.
        chance = self._chance * np.hypot(credible(self.own_noise), self.reference_noise)
        self.least = np.abs(self.error) - chance - reference.bias

    @property
    def verdict(self) -> Verdict:
        broken = self.candidate.moments.failed or not np.isfinite(self.error).all()
        if broken or (self.least > self._tolerance.rtol).any():
            return "wrong"
        return "right" if (self.bound <= self._tolerance.rtol).all() else "undecided"

    @property
    def worst_error(self) -> float:
        """Infinite if a path failed."""
        worst = np.nan_to_num(np.abs(self.error).max(), nan=np.inf, posinf=np.inf)
        return np.inf if self.candidate.moments.failed else float(worst)

    def worth_more_paths(self) -> tuple[int, int] | None:
        """The statistic that most needs paths, if they may yet show that all is right.

        An error close to `rtol` would take any number of paths to decide. A dearer
        choice that is plainly right is the better answer then.
        """
        if self.verdict != "undecided":
            return None
        rtol, paths = self._tolerance.rtol, self.candidate.moments.paths
        finest = rtol / (self._chance + 4)
        likely = np.abs(self.error) - (self._chance - 1) * self._noise
        needed = paths * (2 * self.own_noise.max() / rtol) ** 2
        if likely.max() > rtol - 2 * finest or not needed <= self._tolerance.most_paths:
            return None
        unsettled = (self.bound > rtol) & (self._noise > finest)
        if not unsettled.any():
            return None
        worst = np.argmax(np.where(unsettled, self.bound, 0))
        return divmod(int(worst), self.error.shape[1])
