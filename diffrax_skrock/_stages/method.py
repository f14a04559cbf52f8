import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import Count, Flag, Scalar, ScalarLike, Y, tree
from .._equation.equation import Equation
from . import recurrence
from .recurrence import Sweep


class AbstractCoefficients(eqx.Module):
    """What stage control reads from a method's coefficients."""

    stages: eqx.AbstractVar[Count]
    damping: eqx.AbstractVar[Scalar]
    # The largest h·ρ that they may be chosen for. It increases with the stages.
    length: eqx.AbstractVar[Scalar]
    # The h·ρ beyond which the noise-free step grows.
    limit: eqx.AbstractVar[Scalar]


class Point(NamedTuple):
    """Where a method stands between steps."""

    y: Y
    # The value to report, for a method that postprocesses.
    shown: Y | None = None

    @property
    def output(self) -> Y:
        return self.y if self.shown is None else self.shown


class Outcome(NamedTuple):
    """A step, and the by-products from which stage control judges it."""

    end: Point
    # g ΔW.
    kick: Y
    # h f at the first stage, and the time and the place of the last one's.
    slope: Y
    last: tuple[ScalarLike, Y]
    # The stages' error estimate. Unless `sharp` there were too few, and it is only a
    # vector in which an unstable mode would show.
    error: Y
    sharp: Flag
    # Drift evaluations.
    cost: Count
    # The error that the noise adds. `None` if steps must not adapt to this noise.
    noise_error: Y | None = None
    # If it is made of substeps: the mean of h f over the last one, and whether any
    # ended outside the domain.
    closing_slope: Y | None = None
    strayed: Flag | None = None

    @property
    def sharp_error(self) -> Y:
        """The estimate, or zero where there is none."""
        return tree.where(self.sharp, self.error, tree.zeros_like(self.error))


class AbstractMethod(eqx.Module):
    """The mathematics of a stabilized method: all that stage control knows of it."""

    # The fewest stages, and the most for which there are coefficients.
    _stage_range: ClassVar[tuple[int, int]] = (1, 2**20)
    # Whether it gives stiff modes their variance, which stage control must then keep.
    _keeps_variance: ClassVar[bool] = False
    # Whether its coefficients are a `Ladder`, and it advances by one substep of that.
    _tapers: ClassVar[bool] = False
    # Whether the stages act on the noise. If not, it is added after them.
    _damps_noise: ClassVar[bool] = True
    # The fractions of a sweep at which to keep a stage for its reversal.
    _anchors: ClassVar[tuple[float, ...]] = ()

    def _kept_noise(self, stiffness: Scalar) -> ScalarLike:
        """How much of a step's noise stays in a mode of this h·ρ, at most."""
        return 1 / jnp.sqrt(1 + stiffness) if self._damps_noise else 1

    def _pieces_worth(self, stiffness: Scalar) -> Scalar:
        """The most pieces with a frozen term that beat stages for this whole h·ρ."""
        return jnp.sqrt(stiffness / 2)

    def _capacity(self, most: int, damping: Scalar) -> Scalar:
        """The largest h·ρ that `most` stages allow."""
        return self._coefficients(jnp.int32(most), damping).length

    def _size(
        self, stiffness: Scalar, damping: Scalar, guess: Count, among: range, ends: Flag
    ) -> Count:
        """The argument of `_coefficients` for this h·ρ, at that least `damping`.

        The stages are from `among`. The piece is the step's last if it `ends`.
        """
        length = lambda s: self._coefficients(s, damping).length
        return fewest_stages(length, stiffness, guess, among)

    def _log_gain(self, coefficients, p: Array) -> Scalar:
        """log |R(p)|: the growth of a mode with hλ = p, from the method's own step."""
        equation = Equation(h=jnp.ones_like(p.real), drift=lambda _, y: p * y)
        start = Point(jnp.ones_like(p))
        end = self._advance(equation, coefficients, start, recurrence.sweep).end.y
        return jnp.log(jnp.abs(end))

    @abc.abstractmethod
    def _coefficients(self, stages: Count, least: Scalar) -> AbstractCoefficients:
        """With at least this damping, and in its dtype."""

    @abc.abstractmethod
    def _advance(
        self, equation: Equation, coefficients, start: Point, sweep: Sweep
    ) -> Outcome:
        """One step from `start`. It runs stages only through `sweep`."""


def fewest_stages(
    length: Callable[[Count], Scalar], stiffness: Scalar, guess: Count, among: range
) -> Count:
    """The least s in `among` with `length(s) >= stiffness`, or else its largest."""
    least, most = among[0], among[-1]
    if least == most:
        return jnp.int32(least)

    def narrow(carry):
        low, high, s = carry
        s = jnp.clip(s, low, high)
        # Probing a neighbouring pair ends the search at once when the guess is right.
        pair = jnp.maximum(s - jnp.array([1, 0], s.dtype), least)
        fewer, own = jax.vmap(length)(pair)
        below, at = fewer >= stiffness, own >= stiffness
        high = jnp.where(below, jnp.maximum(s - 1, low), jnp.where(at, s, high))
        low = jnp.where(below, low, jnp.where(at, s, jnp.minimum(s + 1, high)))
        # Every method's length is about proportional to s².
        s = jnp.ceil(s.astype(stiffness.dtype) * jnp.sqrt(stiffness / own))
        return low, high, jnp.minimum(s, most).astype(jnp.int32)

    init = tree.batched_with((jnp.int32(least), jnp.int32(most), guess), stiffness)
    return jax.lax.while_loop(lambda carry: carry[0] < carry[1], narrow, init)[1]
