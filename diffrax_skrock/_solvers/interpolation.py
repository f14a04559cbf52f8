"""Values between the steps of a solver that keeps the variance of stiff modes.

A stiff mode's values u₀ and u₁ at the ends of a step are independent, so a straight
line between them has as little as half their variance. Adding α(θ) (u₀ + u₁) restores
it.
"""

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._autodiff.reversal import player, recorded_sweep
from .._base import ScalarLike, Y, tree
from .._control.slow_state import TOO_MANY
from .._control.state import FAILURES
from .._control.step import STIFF, Record, Stepper
from .._equation.equation import Window
from .._stages.chebyshev import Chebyshev
from .._stages.recurrence import Recurrence, first_stage

# The flow to the midpoint keeps under 2% of a stiff mode, and has this margin on h·ρ.
_DAMPING, _MARGIN = 12.0, 1.5
# At that damping, s stages cover an h·ρ of at least this many times s².
_PER_SQUARE = 0.4
# Below this h·ρ a straight line does as well as it does for any solver.
_STIFF = 0.2


class BalancedInterpolation(diffrax.AbstractLocalInterpolation):
    t0: ScalarLike
    t1: ScalarLike
    y0: Y
    y1: Y
    fluctuation: Y | None = None

    def evaluate(
        self, t0: ScalarLike, t1: ScalarLike | None = None, left: bool = True
    ) -> PyTree[Array]:
        line = diffrax.LocalLinearInterpolation(self.t0, self.t1, self.y0, self.y1)
        if self.fluctuation is None:
            return line.evaluate(t0, t1, left)
        if t1 is not None:
            return tree.sub(self.evaluate(t1), self.evaluate(t0))
        ramp = diffrax.LocalLinearInterpolation(self.t0, self.t1, 0.0, 1.0)
        theta = ramp.evaluate(t0)
        # The root of (1 − θ + α)² + (θ + α)² = 1.
        alpha = (jnp.sqrt(jnp.maximum(1 + 4 * theta * (1 - theta), 1)) - 1) / 2
        return tree.axpy(alpha, self.fluctuation, line.evaluate(t0))


def fluctuation(stepper: Stepper, y0: Y, y1: Y, record: Record) -> Y:
    """u₀ + u₁: how far the ends lie from the noise-free flow at the step's midpoint.

    It is of order h² in a smooth mode. Nothing computes it unless values are saved
    between steps.
    """
    equation, state, zero = stepper.equation, record.state, stepper.zero
    h = tree.stop_gradient(equation.h).astype(zero.dtype)
    stiffness, failed = h * state.spectral_radius, state.failure != FAILURES.none
    y0 = tree.stand_in(failed, y0)
    slope = equation.drift(0, y0)
    if equation.slow is not None and state._slow is not None:
        own, force = h * state._slow.radius, equation.slow(0, y0)
        joined = ((own > STIFF) | (state._slow.overshoots >= TOO_MANY)) & ~failed
        equation, slope = equation.split(force, joined), tree.add(slope, force)
        stiffness = stiffness + own
    wanted = (stiffness > _STIFF) & ~failed
    start = jnp.zeros_like(equation.h)
    drift = Window(equation.drift, start, jnp.full_like(start, 0.5))
    length = jnp.where(wanted, _MARGIN * stiffness / 2, 0)
    s = jnp.ceil(jnp.sqrt(length / _PER_SQUARE))
    row = Chebyshev(jnp.clip(s, 2, 2**20).astype(jnp.int32), zero + _DAMPING)
    slope = tree.scale(0.5, slope)
    flow = Recurrence(drift, row, first_stage(row, y0, slope), row.stages)
    fixed = tree.stop_gradient(flow)
    trail, _ = recorded_sweep(fixed)
    # One long sweep is unstable from far away and on stiff oscillation. It then ends on
    # a steeper slope, and neither it nor its derivative is used.
    closing = fixed.drift(1, trail.end.value)
    before, after = tree.maxima(tree.stop_gradient(slope), closing)
    sound = wanted & (after < 2 * before)
    end, _ = player((), [trail], ~sound, None)(flow)
    found = tree.axpy(-2, end.value, tree.add(y0, y1))
    return tree.where(sound, found, tree.zeros_like(found))
