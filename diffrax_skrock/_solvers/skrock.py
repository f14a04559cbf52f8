from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import diffrax
import equinox as eqx

from .._base import Y, tree
from .._control.stage_controller import StageController, check_stages
from .._equation.equation import Equation
from .._stages.chebyshev import Chebyshev
from .._stages.method import Outcome, Point
from .._stages.recurrence import Estimator, Recurrence, Sweep, stage_from
from .damped import AbstractDampedSolver, check_damping

_PLAIN_DAMPING = 0.05


def kicked_step(
    equation: Equation,
    c: Chebyshev,
    y0: Y,
    kick: Y,
    sweep: Sweep,
    extra: Callable[[Y], Y] | None = None,
) -> Outcome:
    """K_1 = X_0 + μ_1 F + κ_1 Q + extra(F), F = h f(X_0 + ν_1 Q); then the stages."""
    kicked = tree.axpy(c.nu1, kick, y0)
    slope, noise = equation.drift(0, kicked), tree.scale(c.kappa1, kick)
    if extra is not None:
        noise = tree.add(noise, extra(slope))
    first = stage_from(y0, tree.axpy(c.omega1 / c.omega0, slope, noise))
    end, error = sweep(Recurrence(equation.drift, c, first, c.stages, Estimator(noise)))
    last = c(c.stages)[2], tree.where(c.stages == 1, kicked, end.previous_value)
    return Outcome(Point(end.value), kick, slope, last, error, c.stages > 1, c.stages)


def timing_error(equation: Equation, y: Y, kick: Y) -> Y:
    """The error of taking the diffusion at the step's start."""
    if equation.steady:
        return tree.zeros_like(y)
    return tree.scale(0.5, tree.sub(equation.noise(equation.closing, y), kick))


class AbstractSKROCK(AbstractDampedSolver, diffrax.AbstractItoSolver):
    """The paper's methods, whose damping is automatic unless it or s is given."""

    damping: float
    stages: int | StageController
    _stretches: int = eqx.field(static=True, repr=False)
    _bare: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        damping: float | None = None,
        stages: int | StageController = StageController(),
    ):
        given = _PLAIN_DAMPING if damping is None else damping
        self.damping, self._stretches = check_damping(given, 0)
        self.stages = check_stages(stages)
        self._bare = damping is None

    @property
    def _automatic(self) -> bool:
        return self._bare and isinstance(self.stages, StageController)


class SKROCK(AbstractSKROCK):
    """The SK-ROCK method of Abdulle, Almuslimani and Vilmart (2018).

    An explicit solver for stiff SDEs. With s drift evaluations and one diffusion
    evaluation a step, it is mean-square stable for h·ρ up to about 1.94 s², where ρ is
    the spectral radius of the drift's Jacobian.

    It converges to the Itô solution with weak order 1, and strong order 1/2 (1 for
    additive noise). On an ODE it is the Chebyshev method, of order 1. With additive
    noise or none it has an error estimate, for `diffrax.PIDController`.

    Stiff modes lose most of the variance that noise gives them. Where that matters,
    use [`BalancedSKROCK`][diffrax_skrock.BalancedSKROCK]. Do not use either for stiff
    oscillations.

    **Arguments:**

    - `damping`: η ≥ 0. By default a step is at 0.05, or at 2 with a
        [`SlowTerm`][diffrax_skrock.SlowTerm]. A stiff first step, and one that meets a
        stiff transient, is then divided into pieces at 4. With a number, transients are
        left to that damping.
    - `stages`: a [`StageController`][diffrax_skrock.StageController], or an integer to
        fix s. With a controller, a step is divided if it would be unstable or not
        finite, or if one of its safeguards objects. With an integer only a stiff
        `SlowTerm` divides a step, and the default damping is 0.05.
    """

    _takes_slow_terms: ClassVar[bool] = True

    if TYPE_CHECKING:
        # Else type checkers take the fields for the arguments.
        __init__ = AbstractSKROCK.__init__

    def _advance(
        self, equation: Equation, coefficients: Chebyshev, start: Point, sweep: Sweep
    ) -> Outcome:
        kick = equation.noise(0, start.y)
        out = kicked_step(equation, coefficients, start.y, kick, sweep)
        if not equation.additive:
            return out
        return out._replace(noise_error=timing_error(equation, start.y, kick))
