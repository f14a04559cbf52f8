"""What a safeguard is: something that can object to a piece, and can do no more."""

import abc
import functools as ft
from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp

from .._base.types import Count, Flag, Scalar, ScalarLike
from .state import FAILURES, Kept

if TYPE_CHECKING:
    from .step import Progress, Step
    from .trial import Trial


class Verdict(NamedTuple):
    """By default, no objection."""

    # A piece that is rejected is redone, if that can be with more stages or shorter.
    rejects: Flag | bool = False
    # For the next try: the least h·ρ to plan for, and the largest share of the step.
    stiffness: ScalarLike = 0
    longest: ScalarLike = 1
    # If the piece is not redone: why the solve fails, or else whether to count the step
    # in `Statistics.num_unresolved`.
    failure: FAILURES = FAILURES.none
    unresolved: Flag | bool = False
    # The evaluations of the drift that it took, and of a `SlowTerm` that is frozen.
    cost: Count | int = 0
    slow_cost: Count | int = 0


def merged(verdicts: Iterable[Verdict]) -> Verdict:
    """Every objection stands, and the first failure is the cause."""

    def larger(a: ScalarLike, b: ScalarLike) -> ScalarLike:
        # The default of 0 is not traced.
        if isinstance(a, int):
            return b
        return a if isinstance(b, int) else jnp.maximum(a, b)

    def both(a: Verdict, b: Verdict) -> Verdict:
        return Verdict(
            rejects=a.rejects | b.rejects,
            stiffness=larger(a.stiffness, b.stiffness),
            longest=jnp.minimum(a.longest, b.longest),
            failure=FAILURES.where(a.failure == FAILURES.none, b.failure, a.failure),
            unresolved=a.unresolved | b.unresolved,
            cost=a.cost + b.cost,
            slow_cost=a.slow_cost + b.slow_cost,
        )

    return ft.reduce(both, list(verdicts) or [Verdict()])


class AbstractSafeguard(eqx.Module):
    """It reads the trial and its own fields, which are its memory within a step."""

    # Whether it reads the stages' error estimate, which costs a vector at each stage.
    reads_error: ClassVar[bool] = False

    @classmethod
    def applies(cls, step: "Step") -> bool:
        """Most can only ask for a redo, which an integer `stages` does not allow."""
        return step.options.adapts

    @classmethod
    @abc.abstractmethod
    def init(cls, step: "Step", kept: Kept) -> Self:
        """At the start of a step."""

    def demand(self, step: "Step", at: "Progress", stiffness: Scalar) -> Verdict:
        """The `stiffness` and the `longest` that it asks for before a piece."""
        return Verdict()

    @abc.abstractmethod
    def judge(self, trial: "Trial") -> tuple[Verdict, Self]: ...

    def keep(self, kept: Kept) -> Kept:
        """`kept`, with its own part set for the next step."""
        return kept
