from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._base import Count, Scalar
from .method import AbstractCoefficients

# A stiff mode is not damped at the very end of the interval, so stay this far inside.
# A substep of a tapered step also needs its followers damped there.
_MARGIN, _PIECE_MARGIN = 1.1, 1.45
# A friction of 4.
_CLOSED_DAMPING = 2.0


class Forcing(NamedTuple):
    time: Scalar
    stage: Count
    # Of the noises ξ_{i−1} and ξ_i: their weights in the stage, and their `share`s.
    weights: tuple[Scalar, Scalar]
    shares: tuple[Scalar, Scalar]


class Friction(AbstractCoefficients):
    """Coefficients of the balanced method: BAOAB in the index of the stage.

        v = β v + a_j G ξ_j,    y_j = x + v/2,    v = v + μ h f(y_j),    x = y_j + v/2

    With K_j = y_j this is the shared recurrence, forced by the mean of two successive
    noises. The friction g = √(8η) damps stiff modes as Chebyshev's damping η does.

    A `closed` sweep is a whole method. It has a short drift before the stages and a
    last kick after them, each worth an eighth of a stage.
    """

    stages: Count
    damping: Scalar
    # g/s, which is −log β.
    rate: Scalar
    mu: Scalar
    closed: bool = eqx.field(static=True)

    def __init__(self, stages: Count, damping: Scalar, closed: bool = False):
        s = stages.astype(damping.dtype)
        self.stages = stages
        self.damping = damping
        self.rate = jnp.sqrt(8 * damping) / s
        self.closed = closed
        self.mu = 1 / (self._travel(stages) - s / 2 + closed / 8)

    @property
    def beta(self) -> Scalar:
        return jnp.exp(-self.rate)

    @property
    def limit(self) -> Scalar:
        return 4 / self.mu

    @property
    def length(self) -> Scalar:
        return self.limit / (_PIECE_MARGIN if self.closed else _MARGIN)

    def _speed(self, n: Count) -> Scalar:
        """1 + β + ... + βⁿ⁻¹."""
        n = n.astype(self.rate.dtype)
        return jnp.expm1(-n * self.rate) / jnp.expm1(-self.rate)

    def _travel(self, n: Count) -> Scalar:
        """The sum of the first `n` speeds."""
        lag = n.astype(self.rate.dtype) - self.beta * self._speed(n)
        return lag / -jnp.expm1(-self.rate)

    def amplitude(self, j: Count) -> Scalar:
        """a_j: the noise that a velocity at rest lacks, or that friction has taken."""
        lost = jnp.where(j == 0, 1, -jnp.expm1(-2 * self.rate))
        return jnp.where(j < self.stages, jnp.sqrt(self.mu * lost / 2), 0)

    def share(self, j: Count) -> Scalar:
        """How far ξ_j moves a mode that has no drift. The squares add up to 1.

        If `closed`, that is with the last kick's μ/8.
        """
        return self.amplitude(j) * self._speed(jnp.maximum(self.stages - j, 0))

    def __call__(self, i: Count) -> tuple[Scalar, Scalar, Forcing]:
        """μ_i, β_i, and what the drift of stage `i` reads."""
        mu = (1 + self.beta) / 2 * self.mu
        forcing = Forcing(
            time=mu * self._travel(i - 1) + self.closed / 8 * self.mu,
            stage=i,
            weights=(self.amplitude(i - 1) / (2 * mu), self.amplitude(i) / (2 * mu)),
            shares=(self.share(i - 1), self.share(i)),
        )
        return mu, self.beta, forcing


def closed_sweep(stages: Count, like: Scalar) -> Friction:
    return Friction(stages, jnp.full_like(like, _CLOSED_DAMPING), closed=True)
