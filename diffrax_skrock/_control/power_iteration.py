"""The power iteration for the spectral radius of a Jacobian."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import Count, Flag, Scalar, ScalarLike, Y, checks, hashing, tree
from .jacobian import Jacobian

# Two successive quotients this close count as converged.
_SETTLED = 0.05
# Below this h·ρ one stage is plenty, and the exact value does not matter.
_MILD = 0.5


class PowerIteration(eqx.Module):
    """Estimates the spectral radius of the drift's Jacobian from its JVPs.

    The first step runs `max_iterations` iterations. Then every step ends with an
    estimate for the next, which starts from the last vector and stops once it holds
    still, usually after one. A drift that has no JVP, such as a `jax.custom_vjp`, gets
    finite differences.

    If you know a tight upper bound, pass that to
    [`StageController`][diffrax_skrock.StageController] instead: it saves these JVPs
    and the safety factor.

    **Arguments:**

    - `max_iterations`: the most iterations for one estimate.
    - `safety`: the factor on the estimate, which approaches the truth from below.
    """

    max_iterations: int = eqx.field(static=True)
    safety: float

    def __init__(self, max_iterations: int = 20, safety: float = 1.1):
        self.max_iterations = checks.integer("max_iterations", max_iterations, 1)
        self.safety = checks.at_least("safety", safety, 1)


class Estimate(NamedTuple):
    radius: Scalar
    # Of about unit norm, or zero if there is none yet.
    direction: Y
    # In evaluations of the function.
    cost: Count
    # Whether the mode grows in truth. That matters only where stages cannot be added.
    grows: Flag | None = None


def _multiply(old: Estimate, image: Y, cost: int) -> tuple[Estimate, Flag]:
    """One iteration, from the direction's `image`. One that is NaN changes nothing."""
    square, before = tree.dots((image, image), (old.direction, old.direction))
    # Between entries in very different units, the image can be too large to square.
    small = 2.0 ** (-3 * jnp.finfo(square.dtype).maxexp // 4)
    inverse = jnp.where(jnp.isinf(square), small, jax.lax.rsqrt(square))
    unit = tree.where(square > 0, tree.scale(inverse, image), hashing.generic(image))
    radius = jnp.sqrt(square / jnp.maximum(before, jnp.finfo(before.dtype).tiny))
    new, lost = old._replace(radius=radius, direction=unit), jnp.isnan(square)
    if old.grows is not None:
        new = new._replace(grows=tree.dot(old.direction, image) > radius * before / 2)
    return tree.where(lost, old, new)._replace(cost=old.cost + cost), lost


class _Iterate(NamedTuple):
    value: Y
    found: Estimate
    log_sum: Scalar
    iterations: Count
    # Whether a JVP has been NaN.
    shifted: Flag
    pending: Flag


def power_iterate(
    jacobian: Jacobian,
    y: Y,
    start: Estimate,
    *,
    least: Count | int,
    most: int,
    size: ScalarLike,
    ample: ScalarLike = 0,
    mild: ScalarLike = _MILD,
    wanted: Flag | bool = True,
) -> tuple[Y, Estimate]:
    """The function's value and its Jacobian's spectral radius, at `y`.

    A radius under `ample` need not settle, nor one that stays under `mild`. Unless
    `wanted`, they are `y` and `start`. `size` is that of the largest entry of `y`.

    A JVP can be NaN where the function is finite, as 0 times the infinite slope of a
    square root. The same call, at a shifted point, then gives a difference instead.
    """
    half, tiny = most // 2, jnp.finfo(start.radius.dtype).tiny
    shift = tree.epsilon(y) ** 0.5 * jnp.where(size > tiny**0.5, size, 1)
    # Without branches, a field would pay for several stages more at every step.
    select = lambda pred, compute, otherwise: tree.where(pred, compute(), otherwise)
    when = tree.when if tree.size(y) > tree.SMALL else select

    def iterate(old: _Iterate) -> _Iterate:
        v, shifted, n = old.found.direction, old.shifted, old.iterations + 1
        nudged = lambda: jax.tree.map(_nudged, y, tree.scale(shift, v))
        value, image = jacobian.apply(when(shifted, nudged, y), v)
        # At a singular point the other entries still count.
        image = jax.tree.map(lambda x: jnp.where(jnp.isinf(x), 0, x), image)

        def differenced() -> tuple[Y, Y]:
            slope = tree.finite_part(tree.scale(1 / shift, tree.sub(value, old.value)))
            mend = lambda x, difference: jnp.where(jnp.isnan(x), difference, x)
            return old.value, jax.tree.map(mend, image, slope)

        value, image = when(shifted, differenced, (value, image))
        new, lost = _multiply(old.found, image, jacobian.cost)
        before, now = old.found.radius, new.radius
        moved = (jnp.abs(now - before) > _SETTLED * now) | jnp.isinf(now)
        still = ~moved | (jnp.maximum(before, now) < mild) | (now < ample)
        settled = (still & (n >= least)) | (tree.size(y) <= 1)
        # The quotients of a complex pair never settle, but their geometric mean does.
        # With `tiny`, XLA does not split the radius into two kernels to take its log.
        log_sum = old.log_sum + jnp.where(n > half, jnp.log(now + tiny), 0)
        unsettled = (n >= most) & ~still & ~settled
        radius = jnp.where(unsettled, jnp.exp(log_sum / (most - half)), now)
        return _Iterate(
            value=value,
            found=new._replace(radius=radius),
            log_sum=log_sum,
            iterations=n,
            shifted=shifted | lost,
            pending=jnp.where(lost, ~shifted, ~settled & (n < most)),
        )

    blank = jnp.zeros_like(start.radius), jnp.int32(0), jnp.array(False)
    init = tree.batched_with(_Iterate(y, start, *blank, jnp.asarray(wanted)), y)
    return jax.lax.while_loop(lambda it: it.pending, iterate, init)[:2]


def _nudged(y: Array, shift: Array) -> Array:
    """An entry in small units must not be moved to where the function is steeper."""
    return jnp.where(2 * abs(shift) < abs(y), y + shift, y)
