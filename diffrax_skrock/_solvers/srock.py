from typing import ClassVar

import diffrax
import equinox as eqx

from .._base import Count, Scalar, tree
from .._control.stage_controller import StageController, check_stages
from .._equation.equation import Equation
from .._stages.chebyshev import Chebyshev
from .._stages.method import Outcome, Point
from .._stages.recurrence import Estimator, Recurrence, Sweep, first_stage
from .._stages.tables import best_chebyshev
from .damped import AbstractDampedSolver, check_damping


class SROCK(AbstractDampedSolver, diffrax.AbstractItoSolver):
    """The classical Itô S-ROCK method of Abdulle and Li (2008).

    Chebyshev stages for the drift, then the noise: X_1 = K_s + g(K_s) ΔW. It converges
    to the Itô solution with weak order 1, and strong order 1/2 (1 for additive noise).

    It damps stiff modes hard, but takes two to three times the stages of
    [`SKROCK`][diffrax_skrock.SKROCK]. Its noise is not damped at all, so do not use it
    for the variance of stiff modes.

    **Arguments:**

    - `damping`: `None` takes, for each s, the damping with the longest mean-square
        stability domain. With a number, s is chosen for the drift alone, and strong
        multiplicative noise may be unstable.
    - `stages`: as for `SKROCK`, and at most 10,000.
    """

    damping: float | None
    stages: int | StageController
    _stretches: int = eqx.field(static=True, repr=False)

    _stage_range: ClassVar[tuple[int, int]] = (1, 10_000)
    _damps_noise: ClassVar[bool] = False
    _takes_slow_terms: ClassVar[bool] = True

    def __init__(
        self,
        damping: float | None = None,
        stages: int | StageController = StageController(),
    ):
        checked = (None, 2) if damping is None else check_damping(damping, 0)
        self.damping, self._stretches = checked
        self.stages = check_stages(stages)

    def _coefficients(self, stages: Count, least: Scalar) -> Chebyshev:
        if self.damping is None:
            return best_chebyshev("srock", stages, least.dtype)
        return super()._coefficients(stages, least)

    def _advance(
        self, equation: Equation, coefficients: Chebyshev, start: Point, sweep: Sweep
    ) -> Outcome:
        c, s, slope = coefficients, coefficients.stages, equation.drift(0, start.y)
        first = first_stage(c, start.y, slope)
        k, error = sweep(Recurrence(equation.drift, c, first, s, Estimator()))
        kick, last = equation.noise(0, k.value), (c(s)[2], k.previous_value)
        end = Point(tree.add(k.value, kick))
        return Outcome(end, kick, slope, last, error, s > 1, s)
