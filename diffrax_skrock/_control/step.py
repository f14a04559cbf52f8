"""What stage control is given, and what it returns.

A step is a run of pieces, each one step of the method. Most steps are one piece. A
*stiffness* is h·ρ, for the whole step's h unless it is said to be a piece's.
"""

import dataclasses
import functools as ft
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._autodiff.reversal import Trail
from .._base import Control, Count, Flag, Scalar, ScalarLike, Y, tree
from .._equation.equation import Drift, Equation
from .._stages.method import AbstractCoefficients, AbstractMethod, Point
from .jacobian import Jacobian, jacobian_of
from .options import Options
from .state import FAILURES, SolverState

# Below this h·ρ a step has no stiff mode, and so no transient.
STIFF = 1.0
# A damped piece keeps an eighth of a stiff mode, for 1.7 times the stages.
_PIECE_DAMPING = 4.0
# With less damping, a frozen term destabilizes the stiff modes long before its own.
FROZEN_DAMPING = 2.0


class Plan(NamedTuple):
    """All that was decided about a piece."""

    # Of the step.
    share: Scalar
    damped: Flag
    # The method's `_size`: for most, the number of stages.
    size: Count
    # Whether the `SlowTerm` is in the stages. `None` if it never is.
    joined: Flag | None = None
    # Whether it is evaluated on its own at the piece's end.
    evaluates: Flag | None = None

    @property
    def packed(self) -> "Packed":
        word = self.size
        for flag in (self.damped, self.joined, self.evaluates):
            word = word << 1 if flag is None else word << 1 | flag.astype(word.dtype)
        return Packed(self.share, word)


class Packed(NamedTuple):
    """Plans as they are recorded, in as few arrays as may be."""

    share: Array
    word: Array

    @property
    def unpacked(self) -> Plan:
        """A flag that was `None` is false."""
        damped, joined, evaluates = (self.word & bit > 0 for bit in (4, 2, 1))
        return Plan(self.share, damped, self.word >> 3, joined, evaluates)


class Progress(NamedTuple):
    point: Point
    # What is left of the step, and of its noise's increment.
    left: Scalar
    dw: Control
    pieces: Count

    def next_piece(self, equation: Equation, share: Scalar) -> Equation:
        return equation.part(self.left, share, self.dw, self.pieces)

    def past(self, share: Scalar, piece: Equation, end: Point) -> "Progress":
        dw = tree.sub(self.dw, piece.dw)
        return Progress(end, self.left - share, dw, self.pieces + 1)


class Stepper(NamedTuple):
    """A method, and the equation over one step."""

    method: AbstractMethod
    equation: Equation
    # In the dtype of the coefficients.
    zero: Scalar
    max_pieces: int
    # Whether a frozen `SlowTerm` calls for damping even in a step that is not divided,
    # and whether it may join the stages.
    damps: bool = False
    joins: bool = False

    def start(self, point: Point) -> Progress:
        return Progress(point, jnp.ones_like(self.zero), self.equation.dw, jnp.int32(0))

    def split(self, force: Y, joined: Flag | None) -> "Stepper":
        return self._replace(equation=self.equation.split(force, joined))

    def least_damping(
        self, damped: Flag | bool, share: ScalarLike = 1, joined: Flag | None = None
    ) -> Scalar:
        least = self.zero
        if self.equation.slow is not None:
            frozen = True if joined is None else ~joined
            needs_damping = frozen & (self.damps | (share < 1))
            least = jnp.where(needs_damping, FROZEN_DAMPING, least)
        return jnp.where(damped, _PIECE_DAMPING, least)

    def coefficients(self, plan: Plan) -> AbstractCoefficients:
        least = self.least_damping(plan.damped, plan.share, plan.joined)
        return self.method._coefficients(plan.size, least)

    def capacity(self, stages: Any, damped: bool = False) -> Scalar:
        """The largest h·ρ that so many stages allow a piece."""
        return self.method._capacity(stages, self.least_damping(damped))


class Arrangement(NamedTuple):
    """How the next piece takes a `SlowTerm`."""

    joined: Flag | None
    # Whether it has joined, or needs the step divided.
    stiff: Flag
    # Its h·ρ, and how much of that the stages must now cover and the last did not.
    stiffness: Scalar
    added: Scalar
    # The largest share over which it may stay frozen.
    longest: Scalar
    # Whether to evaluate it at the piece's end. If frozen, it is at the step's anyway.
    due: Flag
    # The estimates above which it divides a step, and makes a whole one unstable.
    mild: Scalar
    limit: Scalar
    # Whether it can neither join nor stay frozen.
    refused: Flag

    @property
    def frozen(self) -> Flag:
        return jnp.array(True) if self.joined is None else ~self.joined


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """A step to be taken, and what is known before it."""

    stepper: Stepper
    options: Options
    start: Point
    state: SolverState
    # Whether it starts a solve or follows a jump.
    cold: Flag
    # The least stiffness to plan for.
    floor: ScalarLike = 0
    # Set for each piece, along with the equation's split drift.
    slow: Arrangement | None = None

    @property
    def divides(self) -> bool:
        """A `SlowTerm` may ask for pieces even of an integer `stages`."""
        return self.options.adapts or self.stepper.equation.slow is not None

    # The options are for the user's other terms. A stiff `SlowTerm` overrides these.

    @property
    def adapts(self) -> Flag | bool:
        return self.options.adapts or (self.slow is not None and self.slow.stiff)

    @property
    def damps(self) -> Flag | bool:
        return self.options.damps or (self.slow is not None and ~self.slow.frozen)

    @property
    def max_pieces(self) -> Count | int:
        given, most = self.options.max_pieces, self.stepper.max_pieces
        if self.slow is None or given == most:
            return given
        return jnp.where(self.slow.stiff, jnp.int32(most), given)

    @property
    def added(self) -> ScalarLike:
        return 0 if self.slow is None else self.slow.added

    @property
    def h(self) -> Scalar:
        return jnp.abs(self.stepper.equation.h).astype(self.stepper.zero.dtype)

    @property
    def capacity(self) -> Scalar:
        return self.stepper.capacity(self.options.stages[-1])

    def keeps_capacity(self, at: Progress) -> Flag:
        """Whether `max_stages` must do for the whole step, with the ρ that it has `at`.

        A solver that divides for transients may go through a brief peak in pieces. Any
        solver may divide for a `SlowTerm`.
        """
        keeps = (at.pieces == 0) | (not self.options.damps)
        return keeps if self.slow is None else keeps & ~self.slow.stiff

    def piece(self, at: Progress, share: Scalar) -> Equation:
        whole = self.stepper.equation
        return at.next_piece(whole, share) if self.divides else whole

    def time(self, fraction: ScalarLike) -> Scalar:
        return jnp.asarray(fraction, self.stepper.equation.h.dtype)

    def jacobian(self, c: ScalarLike, drift: Drift | None = None) -> Jacobian:
        """Of the drift that the stages take, unless another is given."""
        equation = self.stepper.equation
        domain = None if equation.domain is None else ft.partial(equation.contains, c)
        fn = ft.partial(equation.drift if drift is None else drift, c)
        return jacobian_of(fn, self.start.y, equation.spacing, domain)


class Record(NamedTuple):
    """A step's result, and all that its derivative needs."""

    end: Point
    # `None` if steps must not adapt to the noise.
    error: Y | None
    # Of each piece, their number, and the sweeps of the last.
    plans: Packed
    pieces: Count
    trails: list[Trail]
    # As estimated for the step's start.
    stiffness: Scalar
    state: SolverState

    def failing(self, failure: FAILURES) -> "Record":
        return self._replace(state=dataclasses.replace(self.state, failure=failure))
