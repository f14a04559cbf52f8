"""Watches the size of each leaf and of its error, which an instability would double."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import Count, Flag, Scalar

# If a step's noise has size Q, then √|hλ| times a stiff mode has a standard deviation
# of Q/√2. So 4 Q is 5.7 standard deviations.
NOISE_MARGIN = 4
# Errors that add up to this share of a leaf could account for its growth.
_NOTABLE = 0.02
# When the error falls, its reference falls only to 8 times it. Otherwise noise or an
# oscillation would seem to double the error again and again.
_SLACK = 8

# The largest entry in each leaf of the state and of the error, when it last doubled.
Reference: TypeAlias = Float[Array, "2 leaves"]


class Growth(NamedTuple):
    """The largest entry in each leaf of a piece's end, its error and its noise."""

    state: Float[Array, " leaves"]
    error: Float[Array, " leaves"]
    kick: Float[Array, " leaves"]
    reference: Reference

    @property
    def nears_overflow(self) -> Flag:
        """Whether a leaf has leapt to where a power of it may hide ρ by overflowing."""
        info = jnp.finfo(self.state.dtype)
        leap = self.largest * (1 / float(info.eps))
        most = jnp.maximum(leap, float(info.max) ** 0.125)
        return jnp.any((self.largest > 0) & (self.state > most))

    @property
    def error_beyond_noise(self) -> Float[Array, " leaves"]:
        return self.error - NOISE_MARGIN * self.kick

    @property
    def largest(self) -> Float[Array, " leaves"]:
        """Each leaf's largest size before the piece, within a factor of two."""
        return self.reference[0]

    @property
    def error_doubled(self) -> Bool[Array, " leaves"]:
        return self.error > 2 * self.reference[1]

    @property
    def state_doubled(self) -> Bool[Array, " leaves"]:
        """A leaf that has always been zero has no size to double."""
        return (self.largest > 0) & (self.state > 2 * self.largest)

    @property
    def either_doubled(self) -> Bool[Array, " leaves"]:
        return (self.state > 2 * self.largest) | self.error_doubled

    @property
    def error_dwarfs_state(self) -> Flag:
        """Whether a leaf was far larger within the piece than at any end so far."""
        ends = jnp.maximum(self.largest, self.state)
        return jnp.any((self.largest > 0) & (self.error > _SLACK * ends))

    def doubled_by_error(self, share: Scalar, steps: Count | int = 1) -> Flag:
        """Whether a leaf or its error has doubled, and error could account for that.

        The piece is this `share` of a step, and errors may have added up over `steps`.
        """
        accrued = jnp.asarray(steps, share.dtype) * self.error_beyond_noise
        doubled = self.either_doubled & (accrued > _NOTABLE * share * self.state)
        return jnp.any(doubled) | self.error_dwarfs_state

    def next_reference(self, ends_step: Flag) -> Reference:
        """Once the piece is accepted."""
        state, error = self.reference
        lowered = jnp.clip(_SLACK * self.error, error / 2, error)
        kept = jnp.stack([state, jnp.where(ends_step, lowered, error)])
        now = jnp.stack([self.state, self.error])
        return jnp.where(now > 2 * self.reference, now, kept)
