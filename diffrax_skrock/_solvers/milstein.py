from typing import ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import PyTree

from .._base import ScalarLike, Y, tree
from .._control.stage_controller import StageController, check_stages
from .._equation import columns
from .._equation.equation import Drift, Equation
from .._stages.chebyshev import Chebyshev
from .._stages.method import Outcome, Point
from .._stages.recurrence import Recurrence, Stage, Sweep
from .damped import AbstractDampedSolver, check_damping
from .skrock import kicked_step, timing_error


class SKROCKMilstein(AbstractDampedSolver, diffrax.AbstractItoSolver):
    """SK-ROCK with a derivative-free Milstein correction.

    It converges to the Itô solution with weak order 1. The strong order is 1 for
    scalar, diagonal and commutative noise, and otherwise 1/2. It is mean-square stable
    for h·ρ up to about 1.26 s², at 2s drift evaluations a step.

    With `diffrax.PIDController`, this is the adaptive solver for multiplicative noise.
    For additive noise use [`SKROCK`][diffrax_skrock.SKROCK], which has strong order 1
    at 40% of the cost.

    A diffusion that returns a `lineax.DiagonalLinearOperator` costs six evaluations a
    step. Any other costs three, and three more for each Brownian component.

    **Arguments:**

    - `damping`: η ≥ 1. With less, the correction is not mean-square stable.
    - `stages`: as for `SKROCK`, and at least 2.
    """

    damping: float
    stages: int | StageController
    _stretches: int = eqx.field(static=True, repr=False)

    _stage_range: ClassVar[tuple[int, int]] = (2, 2**20)
    _uses_bridge: ClassVar[bool] = True

    def __init__(
        self, damping: float = 1.0, stages: int | StageController = StageController()
    ):
        self.damping, self._stretches = check_damping(damping, 1)
        self.stages = check_stages(stages)

    def strong_order(self, terms: PyTree[diffrax.AbstractTerm]) -> float:
        return 1

    def _advance(
        self, equation: Equation, coefficients: Chebyshev, start: Point, sweep: Sweep
    ) -> Outcome:
        c, y0, kick = coefficients, start.y, equation.noise(0, start.y)
        if not equation.dw:
            return kicked_step(equation, c, y0, kick, sweep)
        error = timing_error(equation, y0, kick)
        if not equation.additive:
            correction = _correction(equation, y0, kick)
            kick, error = tree.add(kick, correction), tree.larger(error, correction)
        # The correction grows like q², which one sweep does not damp enough. This one
        # multiplies it by U_{s−1}(ω0 + ω1 p) / U_{s−1}(ω0) first.
        response = jtu.Partial(_response, equation.drift, y0, equation.drift(0, y0))
        first = tree.scale(c.kappa1, kick)
        damped = sweep(Recurrence(response, c, Stage(first, first), c.stages))[0].value
        out = kicked_step(equation, c, y0, damped, sweep)
        return out._replace(kick=kick, cost=2 * c.stages, noise_error=error)


def _response(drift: Drift, y: Y, at_y: Y, c: ScalarLike, z: Y) -> Y:
    """h f(y + z) − h f(y), at the step's start."""
    return tree.sub(drift(0, tree.add(y, z)), at_y)


def _correction(equation: Equation, y: Y, kick: Y) -> Y:
    """½ Σ_qr g_r′ g_q (ΔW_q ΔW_r − h δ_qr), by central differences."""
    # The trace is a sum over probes. A column is its own probe, but a diagonal operator
    # needs just one, of random signs, which cancel any cross terms on average. Two such
    # operators act on the same entries, so they must not share a probe.
    dw, diagonal = equation.dw, equation.diagonal
    full = tuple(None if d else w for d, w in zip(diagonal, dw))
    numbers = columns.column_numbers(full)
    turns = [tree.size(full) + sum(diagonal[:n]) for n in range(len(diagonal))]

    def probed(r):
        units = columns.indicator(lambda n: n == r, numbers, full)
        probe = tuple(
            tree.scale(r == n, columns.signs(bridge)) if d else unit
            for d, n, bridge, unit in zip(diagonal, turns, equation.bridge, units)
        )
        w = tree.scale(jnp.sqrt(equation.h), probe)
        v = tree.scale(0.5, equation.noise(0, y, w))
        return columns.central_difference(equation, 0, y, v, w)

    square = columns.central_difference(equation, 0, y, tree.scale(0.5, kick), dw)
    trace = columns.sum_over(tree.size(full) + sum(diagonal), probed, y)
    return tree.sub(square, trace)
