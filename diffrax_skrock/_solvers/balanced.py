import warnings
from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax.numpy as jnp

from .._base import Count, Scalar, Y, checks, hashing, tree
from .._control.stage_controller import StageController, check_stages
from .._control.state import FAILURES
from .._control.step import Record, Stepper
from .._equation.equation import Equation
from .._equation.sorting import Role, Terms
from .._stages.friction import Friction
from .._stages.method import AbstractMethod, Outcome, Point
from .._stages.recurrence import Sweep
from .baoab import CLOSING, baoab
from .base import AbstractStabilizedSolver
from .interpolation import BalancedInterpolation, fluctuation
from .tapered import Tapered

# A friction of 3: stiff modes keep under a quarter of their amplitude over a step.
_DAMPING = 9 / 8
# Below this, even a step that is not stiff needs more substeps than are allowed.
_LEAST_TAPER = 1.02


class BalancedSKROCK(AbstractStabilizedSolver, diffrax.AbstractItoSolver):
    """A stabilized solver that gives stiff modes their variance.

    Use it where noise drives the stiff modes and anything depends on their spread. It
    spreads the noise over the stages, so that each replaces what its damping took. And
    it cuts a step into substeps that shrink toward the step's end, so that the last
    ones resolve every mode. With detailed balance the stationary variances of a linear
    equation are within 1% at any step. Without, they converge as `taper` falls.

    It converges to the Itô solution with weak order 1, and strong order 1/2 (1 for
    additive noise, if tapered). Every noise must be a standard Brownian motion. It
    warns of one that is neither a `diffrax.AbstractBrownianPath` nor the path of an
    [`SDETerm`][diffrax_skrock.SDETerm]. The solver's own draws come from the path's
    key, and add up to its increment, so slow modes follow the path as under any solver.
    Pass `solver_state` when you resume a solve.

    **Arguments:**

    - `stages`: as for [`SKROCK`][diffrax_skrock.SKROCK]. With an integer there is no
        taper, and no step is divided.
    - `taper`: each substep leaves 1/`taper` of what was left of the step. Nearer 1 is
        more exact and dearer, down to 1.02. With `None` a step is one sweep, at about
        a third of the cost. That is exact with detailed balance, and without can be
        wrong many times over.
    """

    stages: int | StageController
    taper: float | None

    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        BalancedInterpolation
    )
    _postprocesses: ClassVar[bool] = True
    _takes_slow_terms: ClassVar[bool] = True
    _keeps_variance: ClassVar[bool] = True

    def __init__(
        self,
        stages: int | StageController = StageController(),
        *,
        taper: float | None = 2.0,
    ):
        self.stages = check_stages(stages)
        if taper is not None:
            wanted = (
                f"above 1, and at least {_LEAST_TAPER} so that a step does not need "
                "too many pieces (or `None`, for no taper)"
            )
            taper = checks.number("taper", taper, lambda x: x >= _LEAST_TAPER, wanted)
        self.taper = taper

    @property
    def _automatic(self) -> bool:
        return isinstance(self.stages, StageController)

    @property
    def _counts_steps(self) -> bool:
        return self._automatic and self.taper is not None

    def _check_terms(self, terms: Terms) -> None:
        if terms.parts(Role.RANDOM):
            warnings.warn(
                "`BalancedSKROCK` draws noise of its own, and assumes that a control "
                "which is not a `diffrax.AbstractBrownianPath` is a standard Brownian "
                "motion. Any scale or correlation must be in the diffusion. To confirm "
                "that, pass the control to `SDETerm`.",
                stacklevel=2,
            )

    def _method(self, equation: Equation) -> AbstractMethod:
        tapers = self._automatic and equation.is_random and equation.drifts
        if self.taper is not None and tapers:
            return Tapered(self.taper, self._stage_counts[-1])
        return super()._method(equation)

    def _reach(self, stepper: Stepper, stages: int) -> Scalar:
        reach = stepper.capacity(stages)
        if self.taper is None or not self._automatic:
            return reach
        tapered = Tapered(self.taper, stages)._capacity(stages, stepper.zero)
        return jnp.minimum(reach, tapered)

    def _cause(self, stepper: Stepper, failure: FAILURES) -> FAILURES:
        if not isinstance(stepper.method, Tapered):
            return failure
        rungs, stages = stepper.method.limits(stepper.method.max_stages, stepper.zero)
        short = (rungs < stages) & (failure == FAILURES.too_stiff)
        return FAILURES.where(short, FAILURES.too_many_pieces, failure)

    def _between(self, stepper: Stepper, y0: Y, y1: Y, record: Record) -> dict[str, Y]:
        if not (self._automatic and stepper.equation.is_random):
            return {}
        return dict(fluctuation=fluctuation(stepper, y0, y1, record))

    def _coefficients(self, stages: Count, least: Scalar) -> Friction:
        return Friction(stages, jnp.maximum(least, _DAMPING))

    def _advance(
        self, equation: Equation, coefficients: Friction, start: Point, sweep: Sweep
    ) -> Outcome:
        out, drift = baoab(equation, coefficients, start.y, start.output, sweep)
        x = shown = out.end.y
        if drift.diffusion is not None and equation.drifts:
            seed = hashing.fold(equation.seed, CLOSING)
            fresh = equation.independent(hashing.normal, seed)
            shown = tree.axpy(jnp.sqrt(coefficients.mu / 8), drift.diffusion(fresh), x)
        return out._replace(end=Point(x, shown))
