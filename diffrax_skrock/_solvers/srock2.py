from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._base import Count, Scalar, ScalarLike, Y, tree
from .._control.stage_controller import StageController, check_stages
from .._equation import columns
from .._equation.equation import Equation
from .._stages.method import Outcome, Point
from .._stages.recurrence import Recurrence, Sweep, first_stage, next_stage
from .._stages.rock2 import MAX_STAGES, MIN_STAGES, ROCK2
from .base import AbstractStabilizedSolver


class SROCK2(AbstractStabilizedSolver, diffrax.AbstractItoSolver):
    """The S-ROCK2 method of Abdulle, Vilmart and Zygalakis (2013).

    It converges to the Itô solution with weak order 2 for any noise, and strong order
    1/2 (1 for commutative noise). On an ODE it is a stabilized method of order 2. It is
    mean-square stable for h·ρ up to about 0.52 s², at s + 1 drift evaluations a step.

    Noise that does not vanish with a stiff mode, such as additive noise, enters that
    mode amplified by h·ρ/2. Use [`SKROCK`][diffrax_skrock.SKROCK] then.

    Unless the noise is additive, a step costs three diffusion evaluations for each
    Brownian component. So do not use it for an SPDE with multiplicative noise.

    **Arguments:**

    - `stages`: as for [`SKROCK`][diffrax_skrock.SKROCK], from 3 to 200.
    """

    stages: int | StageController

    _stage_range: ClassVar[tuple[int, int]] = (MIN_STAGES, MAX_STAGES)
    _uses_bridge: ClassVar[bool] = True
    _damps_noise: ClassVar[bool] = False
    # Stage i contracts a stiff mode by about i⁻⁴.
    _anchors: ClassVar[tuple[float, ...]] = (1 / 81, 1 / 27, 1 / 9, 1 / 3)

    def __init__(self, stages: int | StageController = StageController()):
        self.stages = check_stages(stages)

    def order(self, terms: PyTree[diffrax.AbstractTerm]) -> int:
        return 2

    def _kept_noise(self, stiffness: Scalar) -> ScalarLike:
        return 1 + stiffness / 2

    def _coefficients(self, stages: Count, least: Scalar) -> ROCK2:
        return ROCK2(stages, least.dtype)

    def _advance(
        self, equation: Equation, coefficients: ROCK2, start: Point, sweep: Sweep
    ) -> Outcome:
        c, s, drift = coefficients, coefficients.stages, equation.drift
        first = drift(0, start.y)
        k, _ = sweep(Recurrence(drift, c, first_stage(c, start.y, first), s - 2))
        slope, kick = drift(c(s - 1)[2], k.value), tree.zeros_like(start.y)
        star = tree.axpy(2 * c.tau, slope, k.value)
        if equation.dw:
            middle = next_stage(lambda *_: slope, c, s - 1, k)
            end, time = next_stage(drift, c, s, middle).value, c(s + 1)[2]
            star = tree.add(star, equation.noise(time, end))
            kick = _noise(equation, middle.value, end, time)
        last = c(s - 1)[2] + 2 * c.tau, star
        # What a finish of order 1 would leave out.
        error = tree.scale(0.5, tree.sub(drift(*last), slope))
        y1 = tree.add(tree.axpy(2 * c.sigma, slope, k.value), error, kick)
        cost = s + 1 if equation.dw else s
        return Outcome(Point(y1), kick, first, last, error, jnp.array(True), cost)


def _noise(equation: Equation, middle: Y, end: Y, time: Scalar) -> Y:
    """The step's noise, from K_{s−1} at the midpoint and K_s at `time`."""
    if equation.additive:
        return equation.noise(0.5, middle)
    h, dw, chi = equation.h, equation.dw, columns.signs(equation.bridge)
    numbers = columns.column_numbers(dw)

    def iterated(r):
        unit = columns.indicator(lambda q: q == r, numbers, dw)
        # J_qr = (ΔW_q ΔW_r ∓ h χ_q χ_r) / 2. With one sign per pair in place of the
        # product, pairs that share it correlate, and three noises lose the order.
        area = jax.tree.map(lambda q, x: jnp.where(q >= r, x, -x), numbers, chi)
        area = tree.scale(-h / 2 * tree.dot(unit, chi).astype(h.dtype), area)
        integrals = tree.axpy(tree.dot(unit, dw) / 2, dw, area)
        v = equation.noise(time, end, integrals)
        return columns.central_difference(equation, time, end, v, unit)

    e = tree.scale(jnp.sqrt(h / 2), equation.noise(time, end, chi))
    sides = [equation.noise(0.5, tree.axpy(sign, e, middle)) for sign in (1, -1)]
    integrals = columns.sum_over(tree.size(dw), iterated, end)
    return tree.axpy(0.5, tree.add(*sides), integrals)
