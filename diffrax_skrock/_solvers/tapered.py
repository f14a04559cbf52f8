"""The balanced stages, in substeps that shrink toward the end of a step."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base import Count, Flag, Scalar, ScalarLike, tree
from .._equation.equation import Equation
from .._stages import ladder
from .._stages.friction import Friction
from .._stages.ladder import Ladder
from .._stages.method import AbstractMethod, Outcome, Point
from .._stages.recurrence import Sweep
from .baoab import closed_baoab


class Tapered(AbstractMethod):
    taper: ScalarLike
    max_stages: int = eqx.field(static=True)

    _keeps_variance: ClassVar[bool] = True
    _tapers: ClassVar[bool] = True

    def _taper(self, like: Scalar) -> Scalar:
        return tree.stop_gradient(jnp.asarray(self.taper, like.dtype))

    def _coefficients(self, stages: Count, least: Scalar) -> Ladder:
        return Ladder(stages, self._taper(least), self.max_stages)  # pyright: ignore

    def limits(self, most: int, like: Scalar) -> tuple[Scalar, Scalar]:
        """The h·ρ at which it runs out of rungs, and that for `most` stages."""
        taper = self._taper(like)
        return ladder.length(ladder.MAX_RUNGS, taper), ladder.reach(most, taper)

    def _pieces_worth(self, stiffness: Scalar) -> Scalar:
        # Each rung takes evaluations of its own, and each piece is two substeps.
        rungs = ladder.size_for(stiffness, self._taper(stiffness), jnp.array(True))
        return super()._pieces_worth(stiffness) + rungs.astype(stiffness.dtype) / 2

    def _capacity(self, most: int, damping: Scalar) -> Scalar:
        return jnp.minimum(*self.limits(most, damping))

    def _size(
        self, stiffness: Scalar, damping: Scalar, guess: Count, among: range, ends: Flag
    ) -> Count:
        return ladder.size_for(stiffness, self._taper(stiffness), ends)

    def _log_gain(self, coefficients: Ladder, p: Array) -> Scalar:
        share = coefficients.first_fraction
        own = share.astype(p.dtype) * p
        return super()._log_gain(coefficients.first, own) / share

    def _advance(
        self, equation: Equation, coefficients: Friction, start: Point, sweep: Sweep
    ) -> Outcome:
        return closed_baoab(equation, coefficients, start.y, sweep)
