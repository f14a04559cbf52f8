import functools as ft
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp

from .._base import Scalar, Y, tree
from .._equation.equation import Equation
from .._stages.chebyshev import Chebyshev
from .._stages.method import Outcome, Point
from .._stages.recurrence import Recurrence, Sweep, stage_from, sweep
from .skrock import AbstractSKROCK, kicked_step


def postprocessor_variance(c: Chebyshev) -> Scalar:
    """c², for the postprocessor X + c σ √h ξ."""
    return _order_conditions(c)[0]


def _order_conditions(c: Chebyshev) -> tuple[Scalar, Scalar]:
    """c² and α, the solution of the two conditions for order two."""
    # The conditions hold two Taylor coefficients of the step: c_2 of f′f, and r_s of
    # f″(Q, Q). Each is the step applied to a quadrature, which unlike the closed form
    # does not cancel in float32. `noise` is the weight of Q in a stage; the paper's Δ_i
    # leaves out its square.
    c = tree.stop_gradient(c)

    def quadratures(time, y):
        noise, _, _ = y
        return jnp.stack([0 * noise, time + 0 * noise, noise**2])

    mu1 = c.omega1 / c.omega0
    first = jnp.stack([c.kappa1, 0 * mu1, mu1 * c.nu1**2])
    end, _ = sweep(Recurrence(quadratures, c, stage_from(0 * first, first), c.stages))
    _, c2, r = end.value
    variance = jnp.maximum(c.omega1 / 2 + 1.5 * c2 - 0.25, 0)
    return variance, (variance + c2 - r) / (c.nu1 * c.omega0)


def curvature_term(equation: Equation, c: Chebyshev, y0: Y, kick: Y, up: Y) -> Y:
    """α h [f(X_0 + ν_1 Q) − 2 f(X_0) + f(X_0 − ν_1 Q)], given its first part."""
    down = equation.drift(0, tree.axpy(-c.nu1, kick, y0))
    curvature = tree.axpy(-2, equation.drift(0, y0), tree.add(up, down))
    return tree.scale(_order_conditions(c)[1], curvature)


class PSKROCK(AbstractSKROCK):
    """SK-ROCK with a postprocessor, for long-time averages.

    For a gradient drift and additive noise, the saved values have order 2 for the
    invariant measure. Otherwise, and over short times, the weak order is 1. It
    converges to the Itô solution with strong order 1/2, and costs two drift evaluations
    a step more than [`SKROCK`][diffrax_skrock.SKROCK].

    `sol.ys` holds the postprocessed values. The chain itself lives in the solver state
    and never sees them, so pass `solver_state` when you resume a solve. The extra noise
    comes from the Brownian path at each step's midpoint, so no key is needed.

    Order 2 holds while the step and s stay the same and no step is divided, so give
    `stages` an integer. Save at the ends of steps: interpolating between two of them
    shrinks variances. In stiff modes the variance can be off severalfold;
    [`sample`][diffrax_skrock.sample] corrects that.

    **Arguments:**

    - `damping`: as for `SKROCK`, except that a `SlowTerm` does not change it.
    - `stages`: as for `SKROCK`.
    """

    _uses_bridge: ClassVar[bool] = True
    _postprocesses: ClassVar[bool] = True

    if TYPE_CHECKING:
        __init__ = AbstractSKROCK.__init__

    def _advance(
        self, equation: Equation, coefficients: Chebyshev, start: Point, sweep: Sweep
    ) -> Outcome:
        c, kick = coefficients, equation.noise(0, start.y)
        if not equation.dw:
            out = kicked_step(equation, c, start.y, kick, sweep)
            return out._replace(end=Point(out.end.y, out.end.y))
        curvature = ft.partial(curvature_term, equation, c, start.y, kick)
        out = kicked_step(equation, c, start.y, kick, sweep, curvature)
        if self._bare:
            # A damped piece's own constant would swamp the stiff modes with noise.
            c = self._coefficients(c.stages, jnp.zeros_like(c.damping))
        y1 = out.end.y
        extra = equation.noise(1, y1, equation.bridge)
        shown = tree.axpy(jnp.sqrt(postprocessor_variance(c)), extra, y1)
        return out._replace(end=Point(y1, shown), cost=c.stages + 2)
