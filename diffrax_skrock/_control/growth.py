"""Watches the size of each leaf and of its error, which an instability would double."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.types import Count, Flag, Scalar
from .noise import MARGIN
from .trial import Sizes

# Errors that add up to this share of a leaf could account for its growth.
_NOTABLE = 0.02
# The reference follows a falling error only to this multiple of it, so that noise and
# oscillation do not keep doubling it.
_SLACK = 8
# Chatter is accepted for this many steps after it was last seen.
_CHATTER = 32


class Growth(NamedTuple):
    """The fields of `Memory` of these names."""

    reference: Float[Array, "2 leaves"]
    age: Count
    chatter: Count

    @property
    def largest(self) -> Float[Array, " leaves"]:
        """Each leaf's largest size so far, within a factor of two."""
        return self.reference[0]

    def _doubled(self, sizes: Sizes) -> Bool[Array, " leaves"]:
        return (sizes.state > 2 * self.largest) | (sizes.error > 2 * self.reference[1])

    def _outgrown(self, sizes: Sizes) -> Bool[Array, " leaves"]:
        return (self.largest > 0) & (sizes.state > 2 * self.largest)

    def is_outgrown(self, sizes: Sizes) -> Flag:
        """Whether a leaf that was not zero is twice as large as it has been."""
        return jnp.any(self._outgrown(sizes))

    def has_swollen(self, sizes: Sizes) -> Flag:
        """Whether a leaf was far larger within the piece than at any end so far."""
        ends = jnp.maximum(self.largest, sizes.state)
        return jnp.any((self.largest > 0) & (sizes.error > _SLACK * ends))

    def is_spurious(self, sizes: Sizes) -> Flag:
        """Whether such a leaf is in good part error."""
        return jnp.any(self._outgrown(sizes) & (_unexplained(sizes) > sizes.state / 8))

    def is_suspect(self, sizes: Sizes, share: Scalar) -> Flag:
        """Whether a leaf or its error has doubled, and errors could account for it."""
        accrued = self.age.astype(share.dtype) * _unexplained(sizes) / share
        doubled = self._doubled(sizes) & (accrued > _NOTABLE * sizes.state)
        return jnp.any(doubled) | self.has_swollen(sizes)

    def is_chatter(self, sizes: Sizes) -> Flag:
        """Whether the path is at a kink, and the error no larger than it makes."""
        return (self.chatter > 0) & ~jnp.any(sizes.error > 2 * self.reference[1])

    def at_kink(self, sizes: Sizes, share: Scalar) -> "Growth":
        """Expects the error of chatter, which is proportional to a piece's length."""
        reference = self.reference.at[1].max(sizes.error / share)
        return self._replace(reference=reference, chatter=jnp.int32(_CHATTER))

    def after(
        self, sizes: Sizes, ends_step: Flag, errs: Flag, resets: Flag
    ) -> "Growth":
        """Once a piece is accepted. Doubling `resets` the age, if that is allowed."""
        (state, error), steps = self.reference, ends_step.astype(jnp.int32)
        lowered = jnp.clip(_SLACK * sizes.error, error / 2, error)
        lowered = jnp.where(ends_step & (self.chatter == 0), lowered, error)
        now = sizes.table[:2]
        renewed = errs & (self.chatter > 0)
        return Growth(
            reference=jnp.where(
                now > 2 * self.reference, now, jnp.stack([state, lowered])
            ),
            age=jnp.where(jnp.any(self._doubled(sizes)) & resets, 1, self.age + steps),
            chatter=jnp.where(renewed, _CHATTER, jnp.maximum(self.chatter - steps, 0)),
        )


def _unexplained(sizes: Sizes) -> Float[Array, " leaves"]:
    return sizes.error - MARGIN * sizes.kick
