"""Finds complex eigenvalues that a step amplifies although the true flow does not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag, Scalar, Y

_MAX_ROUNDS = 24

Linear = Callable[[Y], Y]


class _Plane(NamedTuple):
    """The Jacobian, projected on a plane."""

    real: Scalar
    imag: Scalar
    # How far the plane is from invariant.
    residual: Scalar
    # For a normal Jacobian, the mean of Im(hλ)² over the modes in the first vector.
    rotation: Scalar


def _project(jacobian: Linear, error: float, v: Y, other: Y, use_image: Flag) -> _Plane:
    """Rayleigh-Ritz on the span of the unit vector `v` and its image or `other`."""
    jv = jacobian(v)
    u = tree.where(use_image, jv, other)
    square, along = tree.dots((u, u), (v, u))
    u = tree.axpy(-along, v, u)
    before, after = jnp.sqrt(square), tree.norm(u)
    eps = jnp.finfo(after.dtype).eps
    u = tree.scale(tree.reciprocal(jnp.where(after > 100 * eps * before, after, 0)), u)
    ju = jacobian(u)
    a, b, c, d = tree.dots((v, jv), (v, ju), (u, jv), (u, ju))
    outside = (
        tree.axpy(-a, v, tree.axpy(-c, u, jv)),
        tree.axpy(-b, v, tree.axpy(-d, u, ju)),
    )
    residual = jnp.sqrt(sum(tree.dots(*zip(outside, outside))))
    imag = jnp.sqrt(jnp.maximum(-b * c - (a - d) ** 2 / 4, 0))
    skew = jnp.abs(c - b) - 30 * error * jnp.sqrt(a**2 + b**2 + c**2 + d**2)
    return _Plane((a + d) / 2, imag, residual, jnp.abs(c) * skew / 2)


class _Round(NamedTuple):
    v: Y
    previous: Y
    log_growth: Scalar
    excess: Scalar
    rounds: Count
    steps: Count
    done: Flag


def spurious_growth(
    jacobian: Linear,
    error: float,
    step: Callable[[Linear, Y], Y],
    start: Y,
    tolerance: Scalar,
) -> tuple[Scalar, Count, Count]:
    """The log growth per step that is the method's own doing, or zero if none is found.

    `jacobian` is h times the drift's Jacobian, to within the relative `error`, and
    `step(a, y)` is one step of the method on y' = a(y). Repeated steps single out the
    mode of `start` that grows fastest; its eigenvalue then tells true growth from an
    instability. Growth below `tolerance` is not looked for. Also returns the numbers of
    rounds and steps taken.
    """
    zero = jnp.zeros_like(tolerance)

    def advance(v, plane):
        # A number alongside evaluates the stability function at the plane's eigenvalue
        # with the same sweep.
        eigenvalue = jax.lax.complex(plane.real, plane.imag)
        both = lambda state: (jacobian(state[0]), eigenvalue * state[1])
        v, z = step(both, (v, jnp.ones_like(eigenvalue)))
        return v, jnp.log(jnp.abs(z))

    def look(old: _Round) -> _Round:
        first = old.rounds == 0
        plane = _project(jacobian, error, old.v, old.previous, first)
        # A symmetric Jacobian, the common case, ends here at two JVPs.
        rotates = ~first | (plane.rotation > tolerance / 2)
        v, predicted = tree.when(rotates, lambda: advance(old.v, plane), (old.v, zero))
        size = tree.norm(v)
        observed = jnp.log(size)
        log_growth = old.log_growth + observed

        # The true flow has log growth Re(hλ). Allow twice that, for accuracy's sake.
        allowed = 2 * jnp.maximum(plane.real, 0)
        invariant = plane.residual <= 0.02 * jnp.minimum(plane.imag, 5)
        # Several pairs that grow alike never leave one plane invariant.
        sustained = (old.rounds >= 3) & (old.log_growth > 2)
        sustained = sustained | (old.rounds == _MAX_ROUNDS - 1)
        excess = jnp.where(invariant & (plane.imag > 0), predicted - allowed, 0)
        excess = jnp.where(sustained & ~invariant, observed - allowed, excess)
        confirmed = excess > tolerance
        growing = (observed > 0) | (
            (plane.imag > 0) & (predicted > allowed + tolerance)
        )
        rounds = old.rounds + 1
        done = confirmed | invariant | ~rotates | ~growing | ~jnp.isfinite(size)
        return _Round(
            tree.scale(tree.reciprocal(size), v),
            old.v,
            log_growth,
            jnp.where(confirmed, excess, 0),
            rounds,
            old.steps + rotates.astype(jnp.int32),
            done | (rounds >= _MAX_ROUNDS),
        )

    v = tree.scale(tree.reciprocal(tree.norm(start)), start)
    none = jnp.int32(0)
    init = _Round(v, v, zero, zero, none, none, jnp.array(False))
    out = jax.lax.while_loop(lambda r: ~r.done, look, init)
    return out.excess, out.rounds, out.steps
