"""What is known of a `SlowTerm`, between steps and between pieces."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._base import Count, Flag, Scalar, Y, tree

TOO_MANY = 2


class SlowMemory(eqx.Module):
    """Stored states fix its leaves, so two of them use their negative values."""

    # Its value at the end of the last step, which the next one starts from.
    point: Y
    value: Y
    radius: Scalar
    # If it has joined the stages, −1 less `Slow.age`.
    age: Count
    direction: Y
    unused: Y
    # If negative, minus `Slow.overshoots`.
    parts: Scalar
    num_evals: Count

    @staticmethod
    def fresh(y0: Y) -> "SlowMemory":
        zeros, none = tree.zeros_like(y0), jnp.int32(0)
        zero = jnp.zeros((), tree.real_dtype(y0))
        return SlowMemory(zeros, zeros, zero, none, zeros, zeros, zero, none)

    @property
    def overshoots(self) -> Count:
        return jnp.maximum(-self.parts, 0).astype(jnp.int32)


class Slow(NamedTuple):
    # The whole step's h f and h·ρ, and the warm start for that.
    value: Y
    radius: Scalar
    direction: Y
    # Whether the last try had it in the stages, and its evaluations there since it
    # had one of its own. Only at an `age` of 0 is there a `value` to freeze.
    joined: Flag
    age: Count
    # Whether every piece of this step is to evaluate it, since an earlier one had to.
    eager: Flag
    # How many pieces in a row have overshot. After `TOO_MANY` it joins for good.
    overshoots: Count
    num_evals: Count

    @staticmethod
    def recalled(
        memory: SlowMemory, h: Scalar, y0: Y, stale: Flag
    ) -> tuple["Slow", Flag]:
        """Also whether the `memory` holds for a step from `y0`."""
        known = ~stale & (tree.peak(tree.sub(y0, memory.point)) == 0)
        value = tree.scale(h, memory.value)
        slow = Slow(
            value=tree.where(known, value, tree.zeros_like(value)),
            radius=h * memory.radius,
            direction=memory.direction,
            joined=memory.age < 0,
            age=jnp.maximum(-1 - memory.age, 0),
            eager=jnp.array(False),
            overshoots=memory.overshoots,
            num_evals=memory.num_evals,
        )
        return slow, known

    def stored(self, old: SlowMemory, h: Scalar, y1: Y) -> SlowMemory:
        per_time = tree.reciprocal(h)
        return dataclasses.replace(
            old,
            point=y1,
            value=tree.where(h > 0, tree.scale(per_time, self.value), old.value),
            radius=jnp.where(h > 0, per_time * self.radius, old.radius),
            age=jnp.where(self.joined, -1 - self.age, 0),
            direction=self.direction,
            parts=-self.overshoots.astype(old.parts.dtype),
            num_evals=self.num_evals,
        )
