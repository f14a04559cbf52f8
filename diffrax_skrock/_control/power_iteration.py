"""The power iteration for the spectral radius of a Jacobian."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._base import checks, hashing, tree
from .._base.types import Count, Flag, Scalar, ScalarLike, Y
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

    @staticmethod
    def unknown(direction: Y, radius: Scalar) -> "Estimate":
        grows = jnp.array(False) if direction is None else None
        return Estimate(
            radius=radius, direction=direction, cost=jnp.int32(0), grows=grows
        )


def multiply(jacobian: Jacobian, y: Y, old: Estimate) -> tuple[Y, Estimate]:
    """One iteration, and the function's own value, which comes with it."""
    value, image = jacobian.apply(y, old.direction)
    # At a singular point, such as a square root at zero, the other entries still count.
    image = tree.finite_part(image)
    square, before = tree.dots((image, image), (old.direction, old.direction))
    # Between entries in very different units, the image can be too large to square.
    small = 2.0 ** (-3 * jnp.finfo(square.dtype).maxexp // 4)
    inverse = jnp.where(jnp.isinf(square), small, jax.lax.rsqrt(square))
    unit = tree.where(square > 0, tree.scale(inverse, image), hashing.generic(y))
    radius = jnp.sqrt(square / jnp.maximum(before, jnp.finfo(before.dtype).tiny))
    new = old._replace(radius=radius, direction=unit, cost=old.cost + jacobian.cost)
    if old.grows is not None:
        new = new._replace(grows=tree.dot(old.direction, image) > radius * before / 2)
    return value, new


def is_settled(old: Scalar, new: Scalar, mild: ScalarLike) -> Flag:
    moved = (jnp.abs(new - old) > _SETTLED * new) | jnp.isinf(new)
    return ~moved | (jnp.maximum(old, new) < mild)


class _Iterate(NamedTuple):
    value: Y
    found: Estimate
    log_sum: Scalar
    iterations: Count
    pending: Flag


def power_iterate(
    jacobian: Jacobian,
    y: Y,
    start: Estimate,
    *,
    least: Count | int,
    most: int,
    ample: ScalarLike = 0,
    mild: ScalarLike = _MILD,
    wanted: Flag | bool = True,
) -> tuple[Y, Estimate]:
    """The function's value and its Jacobian's spectral radius, at `y`.

    A radius under `ample` need not settle, nor one that stays under `mild`. Unless
    `wanted`, they are `y` and `start`.

    XLA hoists the function's own value out of the loop, even one that never runs. So
    call this within `tree.when`, unless it is always wanted.
    """
    half, tiny = most // 2, jnp.finfo(start.radius.dtype).tiny

    def iterate(old: _Iterate) -> _Iterate:
        (value, new), n = multiply(jacobian, y, old.found), old.iterations + 1
        still = is_settled(old.found.radius, new.radius, mild) | (new.radius < ample)
        settled = (still & (n >= least)) | (tree.size(y) <= 1)
        # The quotients of a complex pair never settle, but their geometric mean does.
        # With `tiny`, XLA does not split the radius into two kernels to take its log.
        log_sum = old.log_sum + jnp.where(n > half, jnp.log(new.radius + tiny), 0)
        unsettled = (n >= most) & ~still & ~settled
        radius = jnp.where(unsettled, jnp.exp(log_sum / (most - half)), new.radius)
        return _Iterate(
            value=value,
            found=new._replace(radius=radius),
            log_sum=log_sum,
            iterations=n,
            pending=~settled & (n < most),
        )

    init = _Iterate(
        value=y,
        found=start,
        log_sum=jnp.zeros_like(start.radius),
        iterations=jnp.int32(0),
        pending=jnp.asarray(wanted),
    )
    init = tree.batched_with(init, y)
    return jax.lax.while_loop(lambda it: it.pending, iterate, init)[:2]


def warm_start(direction: Y, known: Flag) -> Y:
    return tree.where(known, direction, hashing.generic(direction))
