"""A piece that has been taken, and is yet to be accepted or rejected."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import tree
from .._base.layout import Layout
from .._base.types import Flag, Scalar, ScalarLike, Y
from .._equation.equation import Equation
from .._stages.method import MethodCoefficients, Outcome
from .step import Plan


class Sizes(NamedTuple):
    """The largest entry in each leaf of a piece's end, its error and its noise."""

    table: Float[Array, "3 leaves"]

    @property
    def state(self) -> Float[Array, " leaves"]:
        return self.table[0]

    @property
    def error(self) -> Float[Array, " leaves"]:
        return self.table[1]

    @property
    def kick(self) -> Float[Array, " leaves"]:
        return self.table[2]


class Trial(NamedTuple):
    """Slopes are h f and stiffnesses h·ρ, both for the piece's own h."""

    equation: Equation
    layout: Layout
    plan: Plan
    coefficients: MethodCoefficients
    # The start of the step, and of the piece.
    origin: Y
    y0: Y
    outcome: Outcome
    # Whether its end is in the domain, and the slope there.
    inside: Flag
    slope: Y
    # A typical g ΔW at its start.
    kick: Y
    sizes: Sizes
    # The size against which each leaf is measured.
    scales: Float[Array, " leaves"]
    # The stiffness as planned, and as raised by that at its end.
    planned: Scalar
    stiffness: Scalar
    # The fraction of the step and the state at which to examine the Jacobian.
    site: tuple[Scalar, Y]
    # The method's `_kept_noise` as planned, so that a blow-up cannot raise it.
    kept_noise: ScalarLike

    @property
    def chord(self) -> Y:
        return tree.sub(self.outcome.end.y, self.y0)

    @property
    def travel(self) -> Y:
        """How far the drift has moved the state: the mean slope."""
        return tree.sub(self.chord, self.outcome.kick)

    @property
    def closing_slope(self) -> Y:
        """The mean slope that the one at the end should be close to."""
        closing = self.outcome.closing_slope
        return self.travel if closing is None else closing

    @property
    def error(self) -> Y:
        """The stages' estimate, or the end's defect where that is larger.

        The defect is the only estimate that a single stage has, and it alone sees a
        jump after the last stage. Over h·ρ, it is at most a stiff mode's amplitude.
        """
        out, defect = self.outcome, tree.sub(self.closing_slope, self.slope)
        stages = tree.where(out.sharp, out.error, tree.zeros_like(out.error))
        return tree.larger(stages, tree.scale(1 / (2 + self.stiffness), defect))

    @property
    def is_finite(self) -> Flag:
        return jnp.all(jnp.isfinite(self.sizes.table))

    def exceeds(self, stiffness: Scalar, factor: float) -> Flag:
        """Whether the step's `stiffness` is over `factor` times the stages' limit."""
        return self.plan.share * stiffness > factor * self.coefficients.limit

    def probe(self, y: Y) -> Y:
        """The slope at `y`, or at the start if `y` is outside the domain.

        It is taken at the end's time, so only the state makes it differ from `slope`.
        """
        equation, forcing = self.equation, self.outcome.forcing
        y = equation.confine(equation.closing, y, self.y0)
        slope = equation.drift(equation.closing, y)
        return slope if forcing is None else tree.add(slope, forcing)
