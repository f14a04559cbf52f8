"""A step of substeps that shrink toward its end, so that every mode ends resolved.

The substeps are the rungs of one ladder, counted from the step's end. The last has
h·ρ = 0.2, and each other leaves 1/`taper` of what was left. So a rung has the same
stages in every lane of a `vmap`, and a lane with a lower ρ only starts later.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._autodiff.checkpoints import Checkpoints
from .._base import tree
from .._base.types import Count, Flag, Scalar, ScalarLike
from .._equation.equation import Equation
from .._stages.friction import Friction
from .._stages.method import AbstractMethod, Outcome, Point
from .._stages.recurrence import Sweep
from . import composite
from .baoab import ClosedBAOAB

_LAST = 0.2
_MAX_RUNGS = 128
# A rung of s stages covers an h·ρ of 0.52 s² + 0.75, or a little more. One covers 1.72.
_PER_SQUARE, _OFFSET, _SINGLE = 0.52, 0.75, 1.72


class Ladder(eqx.Module):
    """The coefficients of a tapered step."""

    rungs: Count
    taper: Scalar

    def _remaining(self, rung: Count) -> Scalar:
        """The h·ρ from the start of this rung to the step's end."""
        return _LAST * self.taper ** rung.astype(self.taper.dtype)

    def stiffness(self, rung: Count) -> Scalar:
        return self._remaining(rung) * self.fraction(rung)

    def fraction(self, rung: Count) -> Scalar:
        """Of what is left of the step."""
        return jnp.where(rung > 0, 1 - 1 / self.taper, 1)

    def coefficients(self, rung: Count) -> Friction:
        p = self.stiffness(rung)
        stages = jnp.ceil(jnp.sqrt(jnp.maximum(p - _OFFSET, 0) / _PER_SQUARE))
        stages = jnp.where(p <= _SINGLE, 1, stages).astype(jnp.int32)
        return ClosedBAOAB()._coefficients(stages, 0 * self.taper)

    @property
    def _first(self) -> Friction:
        return self.coefficients(self.rungs - 1)

    @property
    def stages(self) -> Count:
        return self._first.stages

    @property
    def damping(self) -> Scalar:
        return self._first.damping

    @property
    def length(self) -> Scalar:
        return self._remaining(self.rungs - 1)

    @property
    def limit(self) -> Scalar:
        return self._first.limit / self.fraction(self.rungs - 1)


class Tapered(AbstractMethod):
    """Its size is the number of rungs."""

    taper: ScalarLike

    _keeps_variance: ClassVar[bool] = True

    @property
    def _closing_margin(self) -> int:
        # The last rungs resolve every mode. A redo draws the stages' noise anew, so
        # rejecting a stable piece for where it ends would select paths.
        return 4

    def _coefficients(self, stages: Count, least_damping: Scalar) -> Ladder:
        return Ladder(stages, jnp.asarray(self.taper, least_damping.dtype))

    def _most_rungs(self, most: int, dtype: jnp.dtype) -> Count:
        """That `most` stages allow."""
        taper = jnp.asarray(self.taper, dtype)
        first = max(_PER_SQUARE * most**2 + _OFFSET, _SINGLE)
        rungs = jnp.log(first / (1 - 1 / taper) / _LAST) / jnp.log(taper)
        return 1 + jnp.floor(rungs).astype(jnp.int32)

    def runs_out_of_rungs(self, most: int, dtype: jnp.dtype) -> Flag:
        """Whether it does so before it needs more than `most` stages."""
        return self._most_rungs(most, dtype) > _MAX_RUNGS

    def _capacity(self, most: int, least_damping: Scalar) -> Scalar:
        rungs = jnp.minimum(self._most_rungs(most, least_damping.dtype), _MAX_RUNGS)
        return self._coefficients(rungs, least_damping).length

    def _size(
        self, stiffness: Scalar, least_damping: Scalar, guess: Count, among: range
    ) -> Count:
        taper = jnp.asarray(self.taper, stiffness.dtype)
        rungs = 1 + jnp.ceil(jnp.log(stiffness / _LAST) / jnp.log(taper))
        rungs = jnp.clip(rungs, 1, _MAX_RUNGS).astype(jnp.int32)
        return jnp.minimum(rungs, self._most_rungs(among[-1], taper.dtype))

    def _log_gain(self, coefficients: Ladder, p: Array) -> Scalar:
        # The first rung is the longest, and so the least stable.
        share = coefficients.fraction(coefficients.rungs - 1)
        own = share.astype(p.dtype) * p
        return ClosedBAOAB()._log_gain(coefficients._first, own) / share

    def _advance(
        self, equation: Equation, coefficients: Ladder, start: Point, sweep: Sweep
    ) -> Outcome:
        rungs = composite.Substeps(
            length=coefficients.rungs,
            params=tree.stop_gradient(Ladder(jnp.int32(0), coefficients.taper)),
            share=lambda ladder, rung, left: left * ladder.fraction(rung),
            advance=_advance_rung,
            # Enough to keep every rung of a usual step, so that few are recomputed.
            checkpoints=Checkpoints.up_to(_MAX_RUNGS, radix=12),
        )
        return composite.advance(rungs, equation, start, sweep)


def _advance_rung(
    ladder: Ladder, rung: Count, equation: Equation, start: Point, sweep: Sweep
) -> tuple[Outcome, Scalar]:
    out = ClosedBAOAB()._advance(equation, ladder.coefficients(rung), start, sweep)
    return out, ladder.stiffness(rung)
