"""Products with a function's Jacobian: by its JVP, or by central differences."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import Flag, Scalar, Y, tree

# A difference over this many round-offs of the state is accurate to under a percent,
# or to a few.
_RESOLVED, _BARELY_RESOLVED = 500, 64


class Jacobian(NamedTuple):
    # `(y, v) -> (fn(y), fn′(y) v)`
    apply: Callable[[Y, Y], tuple[Y, Y]]
    # In evaluations of `fn`.
    cost: int
    # Relative, if `fn` varies on the scale of the state.
    error: float

    def gain(self, y: Y, v: Y) -> Scalar:
        """|J v| / |v| at `y`, over the entries that are finite."""
        image = tree.finite_part(self.apply(y, v)[1])
        after, before = tree.dots((image, image), (v, v))
        return jnp.sqrt(after / before)


def jacobian_of(
    fn: Callable[[Y], Y],
    like: Y,
    spacing: Scalar | None = None,
    domain: Callable[[Y], Flag] | None = None,
) -> Jacobian:
    """By differences if `fn` has no JVP, or if given their `spacing`.

    Those stay inside the `domain`. Unless `spacing` is given, they keep each entry's
    sign too, since many a function is not defined beyond zero.
    """
    eps, exact = tree.epsilon(like), lambda y, v: jax.jvp(fn, (y,), (v,))

    def central(y, v, distance):
        step = distance * tree.reciprocal(tree.peak(v))
        shift = tree.scale(step, v)
        centre = y if spacing is not None else jax.tree.map(_off_zero, y, shift)
        sides, width = [tree.add(centre, shift), tree.sub(centre, shift)], 2 * step
        if domain is not None:
            inside = [domain(x) for x in sides]
            sides = [tree.where(flag, x, y) for flag, x in zip(inside, sides)]
            width = sum(jnp.where(flag, step, 0) for flag in inside)
        up, down = map(fn, sides)
        slope = tree.scale(tree.reciprocal(jnp.asarray(width)), tree.sub(up, down))
        return tree.scale(0.5, tree.add(up, down)), slope

    def spaced(y, v):
        assert spacing is not None
        return central(y, v, jnp.maximum(spacing, _RESOLVED * eps * tree.peak(y)))

    def scaled(y, v):
        # `fn` is a step's drift, so its value gives a scale where the state has none.
        value = fn(y)
        size, motion = tree.peak(y), tree.peak(value)
        usual = eps ** (1 / 3) * size
        # Moving the centre off zero would misstate the ρ of a scarce species.
        short = max(_BARELY_RESOLVED * eps, eps**0.5 / 64) * size
        distance = jnp.where(_mostly_crosses_zero(y, v, usual), short, usual)
        distance = jnp.maximum(distance, _RESOLVED * eps * motion)
        return value, central(y, v, jnp.where(distance > 0, distance, eps))[1]

    def probe(y):
        # The JVP of a `custom_vjp` traces, and fails only when batched or compiled.
        vs = jax.tree.map(lambda x: x[None], y)
        return jax.vmap(lambda v: exact(y, v), axis_size=1)(vs)

    if spacing is not None:
        return Jacobian(apply=spaced, cost=2, error=eps ** (2 / 3))
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        jax.eval_shape(probe, like)
        return Jacobian(apply=exact, cost=1, error=eps)
    return Jacobian(apply=scaled, cost=3, error=eps ** (2 / 3))


def _mostly_crosses_zero(y: Y, v: Y, distance: Scalar) -> Flag:
    """Whether much of `v` is in entries that are nearer to zero than its shift."""
    shift = tree.scale(distance * tree.reciprocal(tree.peak(v)), v)
    near = lambda y, x, v: jnp.where((y != 0) & (abs(y) < 2 * abs(x)), v, 0)
    part, whole = tree.dots((v, jax.tree.map(near, y, shift, v)), (v, v))
    return part > whole / 4


def _off_zero(y: Array, shift: Array) -> Array:
    """`y`, or further from zero where y ± `shift` would reach it."""
    if jnp.iscomplexobj(y):
        return y
    size = jnp.maximum(abs(y), 2 * abs(shift))
    return jnp.where(y < 0, -size, size)
