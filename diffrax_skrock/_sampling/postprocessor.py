"""A postprocessor that gives stiff modes their variance: X + C(hJ) σ √h ξ.

On dX = λX dt + σ dW, with p = hλ, SK-ROCK's step is X_1 = A(p) X_0 + B(p) σ √h ξ. Its
stationary variance is R = 2p B² / (A² − 1) times the true one, so C² = (1 − R) / (−2p)
supplies the rest. C(0) is PSK-ROCK's constant c, which keeps order two.
"""

import functools as ft
from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy.fft
from jaxtyping import Array, Float

from .._autodiff.reversal import reversible_sweep
from .._base import Count, Scalar, Y, tree
from .._base.tracing import Closed
from .._solvers.pskrock import postprocessor_variance
from .._stages.chebyshev import Chebyshev
from .._stages.recurrence import Recurrence, Stage

DEGREE_PER_STAGE = 3

Values = Float[Array, " n"]


def _missing_variance(c: Chebyshev, p: Values) -> Values:
    """C(p)², for p in [−2/ω1, 0)."""
    s = c.stages.astype(p.dtype)
    # ω0 + ω1 p is the cosine of `angle` below 1, and the cosh of `rate` above.
    half = (c.damping / s**2 + c.omega1 * p) / 2
    angle = 2 * jnp.arcsin(jnp.sqrt(jnp.clip(-half, 1e-30, 1)))
    rate = 2 * jnp.arcsinh(jnp.sqrt(jnp.maximum(half, 1e-30)))
    first_kind = jnp.cos(s * angle) * jnp.cosh(s * rate)
    second_kind = jnp.where(
        half < 0,
        jnp.sin(s * angle) / jnp.sin(angle),
        jnp.sinh(s * rate) / jnp.sinh(rate),
    )
    a = first_kind / jnp.cosh(s * c.theta)
    b = second_kind * c.sinh / jnp.sinh(s * c.theta) * (1 + c.omega1 * p / 2)
    return 1 / (-2 * p) - b**2 * tree.reciprocal(1 - a**2)


def _series(c: Chebyshev, at_zero: Scalar, nodes: int, size: int) -> Values:
    """The Chebyshev series of C on [−2/ω1, 0], with its constant term doubled."""
    dtype = c.omega1.dtype
    angles = (jnp.arange(nodes, dtype=dtype) + 0.5) * (jnp.pi / nodes)
    p = -c.length * jnp.sin(angles / 2) ** 2
    # The formula cancels near p = 0, so bridge the last stretch with a straight line.
    near = 3 * float(jnp.finfo(dtype).eps) ** 0.25
    far = _missing_variance(c, jnp.minimum(p, -near))
    squares = at_zero + (far - at_zero) * jnp.minimum(-p / near, 1)
    series = jax.scipy.fft.dct(jnp.sqrt(jnp.maximum(squares, 0))) / nodes

    degree = DEGREE_PER_STAGE * c.stages
    kept = jnp.arange(nodes, dtype=jnp.int32) <= degree
    # Spread over every term, the correction that makes C(0) exact stays close to p = 0.
    error = jnp.sum(series, where=kept) - series[0] / 2 - jnp.sqrt(at_zero)
    series = jnp.where(kept, series - error / (degree.astype(dtype) + 0.5), 0)
    return jnp.pad(series[:size], (0, max(size - nodes, 0)))


class _Clenshaw(eqx.Module):
    """Clenshaw's sum as the stage recurrence: a term's weight stands in for time."""

    series: Values
    degree: Count

    def __call__(self, i: Count) -> tuple[Scalar, Scalar, Scalar]:
        k, one = self.degree + 1 - i, jnp.ones((), self.series.dtype)
        return jnp.where(k == 0, one / 2, one), one, self.series[k]


def polynomial_noise(
    c: Chebyshev, max_stages: int, jacobian: Callable[[Y], Y], noise: Y
) -> Y:
    """C(hJ) `noise`, where `jacobian` applies hJ. It is applied 3s + 1 times."""
    c = tree.stop_gradient(c)
    size, degree = DEGREE_PER_STAGE * max_stages + 1, DEGREE_PER_STAGE * c.stages
    # An FFT has a static length, so pick the least of a few that is long enough.
    tiers = [128]
    while tiers[-1] < size:
        tiers.append(8 * tiers[-1])
    tier = jnp.sum(jnp.array(tiers, jnp.int32) <= eqxi.unvmap_max(degree))
    branches = [ft.partial(_series, nodes=nodes, size=size) for nodes in tiers]
    at_zero = postprocessor_variance(c)
    series = jax.lax.switch(tier, branches, c, at_zero)

    def term(weight: Scalar, b: Y) -> Y:
        return tree.axpy(2 * c.omega1, jacobian(b), tree.scale(weight, noise))

    closed = Closed(term, series[0], noise)
    first = tree.scale(series[degree], noise)
    clenshaw = _Clenshaw(series, degree), Stage(first, first), degree + 1
    out = reversible_sweep(Recurrence(closed, *clenshaw))[0].increment
    # On its interval, C² and −2p C² are bounded. More means an eigenvalue outside it,
    # where the polynomial means nothing.
    total = tree.dot(noise, noise)
    sane = tree.dot(out, out) <= jnp.maximum(1, 2 * at_zero) * total
    sane = sane & (-tree.dot(out, jacobian(out)) <= total)
    return tree.where(sane, out, tree.zeros_like(out))
