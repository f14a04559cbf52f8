"""Finds a loop's iterates again, from last to first, in time linear in their number.

Write an iterate's number in base `radix`. It is kept in the slot of its lowest digit
that is not zero. Going back, an iterate is computed again once for each digit at most.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import Count, Flag, tree


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """For a loop of up to `radix ** digits` iterations."""

    radix: int
    digits: int

    @staticmethod
    def up_to(count: int, radix: int) -> "Checkpoints":
        digits = 1
        while radix**digits < count:
            digits += 1
        return Checkpoints(radix=min(radix, max(count, 2)), digits=digits)

    def empty(self, first: list[Array]) -> list[Array]:
        return tree.stacked(first, 1 + self.digits * (self.radix - 1))

    def _lowest_digit(self, n: Count) -> tuple[Count, Count]:
        """Its position, and the unit there."""
        position, unit = jnp.zeros_like(n), jnp.ones_like(n)
        for k in range(1, self.digits):
            divides = jax.lax.rem(n, jnp.full_like(n, self.radix**k)) == 0
            position = jnp.where(divides, k, position)
            unit = jnp.where(divides, self.radix**k, unit)
        return position, unit

    def _slot(self, n: Count) -> Count:
        position, unit = self._lowest_digit(n)
        digit = jax.lax.rem(jax.lax.div(n, unit), jnp.full_like(n, self.radix))
        return jnp.where(n == 0, 0, position * (self.radix - 1) + digit)

    def recall(
        self, body: Callable, i: Count, is_last: Flag, kept: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        """Iterate `i` of `x = body(n, x)`. Unless it `is_last`, it follows `i + 1`."""

        def forwards(n, carry):
            x, kept = carry
            x, slot = body(n, x), self._slot(n + 1)
            write = jax.lax.dynamic_update_index_in_dim
            return x, [write(xs, new, slot, 0) for xs, new in zip(kept, x)]

        start = jnp.where(is_last, 0, i + 1 - self._lowest_digit(i + 1)[1])
        slot = self._slot(start)
        x = [jax.lax.dynamic_index_in_dim(xs, slot, 0, False) for xs in kept]
        return jax.lax.fori_loop(start, i, forwards, (x, kept))
