from typing import ClassVar

import diffrax

from .._base import Count, Scalar, tree
from .._control.stage_controller import StageController, check_stages
from .._equation.equation import Equation
from .._stages.chebyshev import Chebyshev
from .._stages.method import Outcome, Point
from .._stages.recurrence import (
    Estimator,
    Recurrence,
    Stage,
    Sweep,
    first_stage,
    next_stage,
)
from .._stages.tables import best_chebyshev
from .base import AbstractStabilizedSolver


class StratonovichSROCK(AbstractStabilizedSolver, diffrax.AbstractStratonovichSolver):
    """The Stratonovich S-ROCK method of Abdulle and Cirilli (2008).

    The stiff counterpart of `diffrax.Heun` and `diffrax.ReversibleHeun`. It converges
    to the Stratonovich solution with weak order 1. The strong order is 1 for
    commutative noise, and otherwise 1/2. A step costs s drift evaluations and two
    diffusion evaluations, and takes the damping with the longest mean-square stability
    domain for its s.

    For additive noise the two calculi agree, and [`SKROCK`][diffrax_skrock.SKROCK]
    takes less than half the stages.

    **Arguments:**

    - `stages`: as for `SKROCK`, from 2 to 10,000.
    """

    stages: int | StageController

    _stage_range: ClassVar[tuple[int, int]] = (2, 10_000)
    _damps_noise: ClassVar[bool] = False
    _anchors: ClassVar[tuple[float, ...]] = (1 / 4, 1 / 2, 3 / 4)

    def __init__(self, stages: int | StageController = StageController()):
        self.stages = check_stages(stages)

    def _coefficients(self, stages: Count, least: Scalar) -> Chebyshev:
        return best_chebyshev("stratonovich", stages, least.dtype)

    def _advance(
        self, equation: Equation, coefficients: Chebyshev, start: Point, sweep: Sweep
    ) -> Outcome:
        c, s, slope = coefficients, coefficients.stages, equation.drift(0, start.y)
        first = first_stage(c, start.y, slope)
        k, error = sweep(Recurrence(equation.drift, c, first, s - 1, Estimator()))
        mu, beta, time = c(s)
        a = 1 / (1 + beta)
        kick = equation.noise(c(s - 1)[2], k.previous_value)
        k = Stage(tree.axpy(a, kick, k.value), tree.axpy(a, kick, k.increment))
        change = tree.sub(equation.noise(time, k.value), kick)
        closing = equation.drift(time, k.value)
        last = next_stage(lambda *_: closing, c, s, k)
        y1 = tree.axpy(1 / (2 * a), change, last.value)
        # The estimate has not seen the last stage.
        error = tree.larger(tree.scale(mu, tree.sub(closing, slope)), error)
        return Outcome(Point(y1), kick, slope, (time, k.value), error, s > 2, s)
