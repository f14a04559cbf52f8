from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu

from .._base import checks, hashing, tree
from .._base.types import Count, Flag, Scalar, ScalarLike, Y
from .jacobian import Jacobian, jacobian_of

# Two successive quotients this close count as converged.
_SETTLED = 0.05
# So does a direction whose image has this cosine with it.
_ALIGNED = 0.998
# Below this h·ρ one stage is plenty, and the exact value does not matter.
_MILD = 0.5
# The share of a generic vector that is mixed into each warm start, so that a mode
# which had died out of it can take over.
_REFRESH = 0.01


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
    # Of unit norm, or zero.
    direction: Y
    # The function itself, which comes with its JVP.
    value: Y
    # The cosine between the direction and its image: near 1 for a growing mode.
    alignment: Scalar
    settled: Flag
    cost: Count

    @property
    def decays(self) -> Flag:
        return self.alignment < 0.5


def unknown(direction: Y, expected: Scalar) -> Estimate:
    zeros, zero = tree.zeros_like(direction), jnp.zeros_like(expected)
    return Estimate(expected, direction, zeros, zero, jnp.array(False), jnp.int32(0))


def _multiply(jacobian: Jacobian, y: Y, old: Estimate, refresh: ScalarLike) -> Estimate:
    v = tree.axpy(refresh, hashing.generic(y), old.direction)
    value, image = jacobian.apply(y, v)
    *squares, overlap = tree.dots((image, image), (v, v), (v, image))
    norm, length = map(jnp.sqrt, squares)
    finite = jnp.isfinite(norm)
    radius = jnp.where(finite, norm * tree.reciprocal(length), jnp.inf)
    alignment = overlap * tree.reciprocal(norm * length)
    # It confirms the last value, or the direction is a mode, however fast that changes.
    settled = jnp.abs(radius - old.radius) <= _SETTLED * radius
    settled = settled | (jnp.abs(alignment) > _ALIGNED)
    settled = settled | (jnp.maximum(radius, old.radius) < _MILD)
    unit = tree.where(
        finite, tree.scale(tree.reciprocal(norm), image), tree.zeros_like(v)
    )
    cost = old.cost + jacobian.cost
    return Estimate(radius, unit, value, alignment, settled & finite, cost)


def power_step(
    fn: Callable[[Y], Y], y: Y, start: Estimate, reach: Scalar | None
) -> Estimate:
    """The first iteration of `power_iterate`, which is usually the last."""
    return _multiply(jacobian_of(fn, y, reach), y, start, _REFRESH)


class _Iterate(NamedTuple):
    found: Estimate
    log_sum: Scalar
    iterations: Count
    restarts: Count
    done: Flag


def power_iterate(
    fn: Callable[[Y], Y],
    y: Y,
    start: Estimate,
    *,
    ceiling: ScalarLike,
    least: Count | int,
    most: int,
    wanted: Flag | bool = True,
    reach: Scalar | None = None,
) -> Estimate:
    """The spectral radius of fn′(y), or unless it is `wanted` just `start`.

    A Jacobian that is not finite or is above `ceiling` may be a singular point of a
    drift that is tame nearby, such as a square root at zero. Then the iteration starts
    again a little to either side.
    """
    jacobian, half = jacobian_of(fn, y, reach), most // 2
    least = 1 if tree.size(y) <= 1 else least

    def iterate(old: _Iterate) -> _Iterate:
        n, final = old.iterations + 1, old.restarts == 2

        def nudge(x):
            side = jnp.where(final, -1, old.restarts).astype(x.dtype)
            size = (1 + jnp.abs(x)).astype(x.dtype)
            return x + side * float(jnp.finfo(x.dtype).eps) ** 0.5 * size

        def nearby(y, v):
            value, image = jacobian.apply(jtu.tree_map(nudge, y), v)
            tame = lambda x: jnp.where(final & ~jnp.isfinite(x), 0, x)
            return value, jtu.tree_map(tame, image)

        refresh = jnp.where(n == 1, _REFRESH, 0)
        new = _multiply(jacobian._replace(apply=nearby), y, old.found, refresh)
        # The quotients of a complex pair never settle, but their geometric mean does.
        log_sum = old.log_sum + jnp.where(n > half, jnp.log(new.radius), 0)
        mean = jnp.exp(log_sum / (most - half))
        radius = jnp.where((n >= most) & ~new.settled, mean, new.radius)
        ended = (new.settled & (n >= least)) | (n >= most) | jnp.isinf(new.radius)
        again = ended & (radius > ceiling) & ~final
        log_sum, n = jnp.where(again, 0, log_sum), jnp.where(again, 0, n)
        restarts = old.restarts + again.astype(jnp.int32)
        return _Iterate(
            new._replace(radius=radius), log_sum, n, restarts, ended & ~again
        )

    zero, none = jnp.zeros_like(start.radius), jnp.int32(0)
    init = _Iterate(start, zero, none, none, ~jnp.asarray(wanted))
    return jax.lax.while_loop(lambda it: ~it.done, iterate, init).found
