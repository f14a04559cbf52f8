"""A step, as pieces that are each a step of the method. Most steps are one piece."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base import hashing, tree
from .._base.types import Control, Count, Scalar
from .._equation.equation import Equation
from .._stages.method import AbstractMethod, MethodCoefficients, Outcome, Point
from .._stages.recurrence import Sweep

MAX_PIECES = 64
# A piece is 2^−level of the step. Counted in the shortest, pieces add up exactly.
MAX_LEVEL = 29
_WHOLE = 2**MAX_LEVEL

# The cures for complex eigenvalues, mildest first: the least damping, and the factor on
# the spectral radius. More damping than this would spoil the reversal of the stages.
_LEAST_DAMPING = (0.0, 1.0, 4.0, 16.0, 16.0)
_OVERSHOOT = (1.0, 2.0, 4.0, 16.0, 128.0)
TOP_RUNG = len(_OVERSHOOT) - 1
# A piece of a divided step keeps an eighth of a stiff mode, for 1.7 times the stages.
_PIECE_DAMPING = 4.0
# With less, a frozen slow term destabilizes the stiff modes long before its own limit.
_SLOW_DAMPING = 2.0


class Plan(NamedTuple):
    """All that was decided about a piece."""

    level: Count
    rung: Count
    stages: Count

    def pack(self) -> Count:
        return (self.stages << 8) | (self.rung << 5) | self.level

    @staticmethod
    def unpack(word: Count) -> "Plan":
        return Plan(word & 31, (word >> 5) & 7, word >> 8)


class Progress(NamedTuple):
    point: Point
    # What is left of the step, and of its Brownian increment.
    ticks: Count
    dw: Control

    @staticmethod
    def start(point: Point, equation: Equation) -> "Progress":
        return Progress(point, jnp.int32(_WHOLE), equation.dw)

    def next_ticks(self, level: Count) -> Count:
        # A remainder of under half a piece joins it.
        ticks = jnp.int32(_WHOLE) >> level
        return jnp.where(self.ticks < ticks + (ticks >> 1), self.ticks, ticks)

    def past(self, piece: Equation, level: Count, end: Point) -> "Progress":
        left = self.ticks - self.next_ticks(level)
        return Progress(end, left, tree.sub(self.dw, piece.dw))


def fraction(ticks: Count, like: Scalar) -> Scalar:
    return ticks.astype(like.dtype) / _WHOLE


def halvings(x: Scalar) -> Count:
    """The least n with x < 2ⁿ, from the exponent's bits."""
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    return ((bits >> 23) & 255) - 126


class Stepper(NamedTuple):
    method: AbstractMethod
    equation: Equation
    # In the dtype of the coefficients.
    zero: Scalar
    # Whether steps may be divided and damped at will.
    automatic: bool
    # Unless set, the caller knows that this step is whole.
    divides: bool

    @property
    def keeps_variance(self) -> bool:
        return self.method._keeps_variance and bool(self.equation.dw)

    def coefficients(self, plan: Plan) -> MethodCoefficients:
        damping = jnp.array(_LEAST_DAMPING, self.zero.dtype)[plan.rung]
        if self.automatic:
            plain = 0 if self.equation.slow is None else _SLOW_DAMPING
            least = jnp.where(plan.level > 0, _PIECE_DAMPING, plain)
            damping = jnp.maximum(damping, least.astype(damping.dtype))
        return self.method._coefficients(plan.stages, damping)

    def reach(self, plan: Plan) -> Scalar:
        """The largest h·ρ of a piece that may be given this plan."""
        overshoot = jnp.array(_OVERSHOOT, self.zero.dtype)[plan.rung]
        return self.coefficients(plan).length / overshoot

    def piece(self, at: Progress, level: Count) -> Equation:
        whole, ticks = self.equation, at.next_ticks(level)
        if not self.divides:
            return whole
        size, left = fraction(ticks, whole.h), fraction(at.ticks, whole.h)
        seed = hashing.fold(hashing.fold(whole.seed, at.ticks), ticks)
        # A Brownian bridge shares out the increment. Its draws are ours: the path may
        # be slow to evaluate inside a step, or give no consistent value there.
        share, last = size / left, ticks == at.ticks
        spread = whole.spread * jnp.sqrt(size * jnp.maximum(1 - share, 0))
        fresh = tree.scale(spread, hashing.binomial(hashing.fold(seed, -3), at.dw))
        dw = tree.where(last, at.dw, tree.axpy(share, at.dw, fresh))
        bridge = tree.scale(jnp.sqrt(size), whole.bridge)
        seed = jnp.where(level > 0, seed, jnp.uint32(whole.seed))
        return whole.part(1 - left, size, dw=dw, bridge=bridge, seed=seed)

    def take(self, at: Progress, plan: Plan, sweep: Sweep) -> tuple[Outcome, Equation]:
        piece, c = self.piece(at, plan.level), self.coefficients(plan)
        return self.method._advance(piece, c, at.point, sweep), piece
