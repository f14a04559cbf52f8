"""The substeps of a tapered piece, which are numbered down to 0.

The piece that ends a step is a ladder, whose rungs shrink so that every mode ends
resolved. The last has h·ρ = 0.2, and each other leaves 1/`taper` of what was left. So a
rung has the same stages in every lane of a `vmap`, and a lane with a lower ρ only
starts later. Any earlier piece is two equal halves.
"""

import equinox as eqx
import jax.numpy as jnp

from .._base import Count, Flag, Scalar
from .friction import Friction, closed_sweep
from .method import AbstractCoefficients

MAX_RUNGS = 128
# The substeps of a piece that does not end its step.
HALVES = 2
_LAST = 0.2
# A substep of s stages covers an h·ρ of 0.52 s² + 0.75, or a little more. One covers
# 1.72.
_PER_SQUARE, _OFFSET, _SINGLE = 0.52, 0.75, 1.72
# The last rungs resolve every mode, so a ladder may end at this multiple of its first
# one's limit. A redo draws the stages' noise anew, so rejecting a stable piece for
# where it ends would select paths.
_CLOSING_MARGIN = 4


def _stages_for(stiffness: Scalar) -> Count:
    stages = jnp.ceil(jnp.sqrt(jnp.maximum(stiffness - _OFFSET, 0) / _PER_SQUARE))
    return jnp.where(stiffness <= _SINGLE, 1, stages).astype(jnp.int32)


def reach(stages: int, taper: Scalar) -> Scalar:
    """The h·ρ of a ladder whose first rung has so many stages."""
    return max(_PER_SQUARE * stages**2 + _OFFSET, _SINGLE) / (1 - 1 / taper)


def length(rungs: Count | int, taper: Scalar) -> Scalar:
    """The h·ρ that so many rungs cover."""
    return _LAST * taper ** jnp.asarray(rungs - 1, taper.dtype)


def size_for(stiffness: Scalar, taper: Scalar, ends_step: Flag) -> Count:
    rungs = 1 + jnp.ceil(jnp.log(stiffness / _LAST) / jnp.log(taper))
    rungs = jnp.clip(rungs, 1, MAX_RUNGS).astype(jnp.int32)
    return jnp.where(ends_step, rungs, -_stages_for(stiffness / HALVES))


class Ladder(AbstractCoefficients):
    """The coefficients of a tapered piece."""

    # The number of rungs, or minus the stages of each half.
    size: Count
    taper: Scalar
    max_stages: int = eqx.field(static=True)

    @property
    def count(self) -> Count:
        return jnp.where(self.size < 0, HALVES, self.size)

    def fraction(self, number: Count) -> Scalar:
        """Of what is left of the piece."""
        fraction = jnp.where(self.size < 0, 1 / HALVES, 1 - 1 / self.taper)
        return jnp.where(number > 0, fraction, 1)

    def share(self, number: Count, of_piece: Scalar, left: Scalar) -> Scalar:
        """Of the step, of which so much is `left`."""
        return jnp.where(self.size < 0, of_piece / HALVES, left * self.fraction(number))

    def stiffness(self, number: Count) -> Scalar:
        """The h·ρ that a rung is for, or that a half of one stage covers."""
        rung = length(number + 1, self.taper) * self.fraction(number)
        return jnp.where(self.size < 0, _SINGLE, rung)

    def substep(self, number: Count) -> Friction:
        """One that the piece does not have gets a single stage."""
        # The ladder may be longer than the piece, which these stages cover.
        stages = jnp.minimum(_stages_for(self.stiffness(number)), self.max_stages)
        stages = jnp.where(self.size < 0, -self.size, stages)
        return closed_sweep(jnp.where(number < self.count, stages, 1), self.taper)

    @property
    def first(self) -> Friction:
        """The longest substep, and so the least stable."""
        return self.substep(self.count - 1)

    @property
    def first_fraction(self) -> Scalar:
        return self.fraction(self.count - 1)

    @property
    def stages(self) -> Count:
        return self.first.stages

    @property
    def damping(self) -> Scalar:
        return self.first.damping

    @property
    def length(self) -> Scalar:
        return self.first.length / self.first_fraction

    @property
    def limit(self) -> Scalar:
        return self.first.limit / self.first_fraction

    @property
    def closing_limit(self) -> Scalar:
        """The `limit` for a ρ that only the last stages need have met."""
        return jnp.where(self.size < 0, self.limit, _CLOSING_MARGIN * self.limit)
