import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base import Count, Scalar, checks
from .._stages.chebyshev import Chebyshev
from .base import AbstractStabilizedSolver

# A sweep contracts a stiff mode by exp √(2η), and its reversal amplifies round-off as
# much. Float32 bears this much of that exponent between two anchors.
_REVERSIBLE = 6.5
# The damping to keep anchors for, if it is not known until run time.
_UNKNOWN_DAMPING = 300


def check_damping(damping: float, least: float) -> tuple[float, int]:
    """The damping, and the number of stretches in which to reverse a sweep."""
    damping = checks.at_least("damping", damping, least)
    known = _UNKNOWN_DAMPING if checks.is_traced(damping) else float(damping)
    return damping, max(math.ceil(math.sqrt(2 * known) / _REVERSIBLE), 1)


class AbstractDampedSolver(AbstractStabilizedSolver):
    """The methods on Chebyshev stages, at a damping that the user may give."""

    damping: eqx.AbstractVar[float | None]
    _stretches: eqx.AbstractVar[int]

    @property
    def _anchors(self) -> tuple[float, ...]:
        return tuple(n / self._stretches for n in range(1, self._stretches))

    def _log_gain(self, coefficients: Chebyshev, p: Array) -> Scalar:
        return coefficients.log_gain(p)

    def _coefficients(self, stages: Count, least: Scalar) -> Chebyshev:
        damping = jnp.asarray(self.damping, least.dtype)
        return Chebyshev(stages, jnp.maximum(damping, least))
