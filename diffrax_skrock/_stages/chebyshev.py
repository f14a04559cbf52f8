import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._base import Count, Scalar
from .method import AbstractCoefficients

# Of the largest number of stages.
_BITS = 21


class Chebyshev(AbstractCoefficients):
    """Coefficients of the damped Chebyshev method with `stages` stages.

    Everything is written in terms of θ, where ω0 = cosh θ and T_i(ω0) = cosh iθ,
    because ω0 = 1 + η/s² itself rounds to 1 in float32.
    """

    stages: Count
    damping: Scalar
    theta: Scalar
    sinh: Scalar
    omega0: Scalar
    omega1: Scalar
    # Unless given, the interval on which the stages are damped.
    length: Scalar

    def __init__(self, stages: Count, damping: Scalar, length: Scalar | None = None):
        s = stages.astype(damping.dtype)
        # The floor takes the limit η → 0 without a branch.
        delta = jnp.maximum(damping / s**2, 1e-24)
        self.stages = stages
        self.damping = damping
        self.sinh = jnp.sqrt(delta * (2 + delta))
        self.theta = jnp.log1p(delta + self.sinh)
        self.omega0 = 1 + delta
        fall = -jnp.expm1(-2 * s * self.theta)
        self.omega1 = self.sinh * (2 - fall) / (s * fall)
        self.length = 2 / self.omega1 if length is None else length

    @property
    def limit(self) -> Scalar:
        """The interval on which the noise-free step does not grow."""
        return 2 * self.omega0 / self.omega1

    @property
    def nu1(self) -> Scalar:
        return self.stages.astype(self.omega1.dtype) * self.omega1 / 2

    @property
    def kappa1(self) -> Scalar:
        return self.stages.astype(self.omega1.dtype) * (self.omega1 / self.omega0)

    def log_gain(self, p: Complex[Array, ""]) -> Scalar:
        """log |T_s(ω0 + ω1 p) / T_s(ω0)|."""
        origin = (self.sinh**2 / (1 + self.omega0)).astype(p.dtype)
        x = jnp.stack([origin, origin + self.omega1.astype(p.dtype) * p])

        # Doubles the degree for each bit of s. T_n(1 + x) − 1 keeps a small x accurate.
        def double(k, pair):
            low, high = pair
            odd = 2 * (low + high + low * high) - x
            up = (self.stages >> (_BITS - 1 - k)) & 1 == 1
            even = jnp.where(up, high, low)
            even = 2 * even * (even + 2)
            return jnp.where(up, jnp.stack([odd, even]), jnp.stack([even, odd]))

        first = jnp.int32(0), jnp.int32(_BITS)
        values = 1 + jax.lax.fori_loop(*first, double, jnp.stack([0 * x, x]))[0]
        return jnp.log(jnp.abs(values[1]) / values[0].real)

    def __call__(self, i: Count) -> tuple[Scalar, Scalar, Scalar]:
        """μ_i, β_i = −κ_i, and the time c_{i−1} at which stage i takes the drift."""
        before = (i - 1).astype(self.theta.dtype)
        # With one factor left out, T_{i−1} is 2 − fall, and T_i is 1 / scale.
        fall = jnp.where(i == 1, 0, -jnp.expm1(-2 * before * self.theta))
        scale = 1 / (self.omega0 * (2 - fall) + self.sinh * fall)
        mu = jnp.where(i == 1, 1, 2) * self.omega1 * (2 - fall) * scale
        beta = jnp.where(i == 1, 0, 1 - 2 * self.sinh * fall * scale)
        return mu, beta, before * fall / (2 - fall) * (self.omega1 / self.sinh)
