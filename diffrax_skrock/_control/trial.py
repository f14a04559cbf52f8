"""A piece that has been taken, and a safeguard's verdict on it."""

import abc
import dataclasses
import functools as ft
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp

from .._base import Count, Flag, Scalar, ScalarLike, Y, tree
from .._base.layout import Layout
from .._equation.equation import Equation
from .._stages.method import AbstractCoefficients, Outcome
from .growth import Growth
from .state import FAILURES, Kept
from .step import Plan, Progress, Step

_T = TypeVar("_T")

# The end of a piece that has blown up, or has landed by a pole, overstates ρ. So one
# piece raises it by at most this factor.
MAX_RISE = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """Slopes are h f and stiffnesses h·ρ, for the piece's own h unless it says so."""

    step: Step
    safeguards: list["AbstractSafeguard"]
    at: Progress
    plan: Plan
    # The tries of this step before it.
    tries: Count
    equation: Equation
    coefficients: AbstractCoefficients
    outcome: Outcome
    growth: Growth
    # At its end.
    slope: Y
    # The error of freezing a `SlowTerm`.
    lag: Y | None
    # The fraction of the step and the state at which ρ is estimated.
    site: tuple[Scalar, Y]
    # For the whole step's h: the stiffness as planned, and as last estimated.
    planned: Scalar
    found: Scalar
    # As planned, without any floor that the caller has set.
    expected: Scalar
    # The power vector, unless ρ is given.
    mode: Y | None
    # Whether it is finite and in the domain, and whether the core also accepts it.
    # Unless it has `passed`, a safeguard need not look at it.
    valid: Flag
    passed: Flag
    _measured: dict[Callable, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self):
        # Outside any branch, so that the branches share these and do not trace them.
        _ = self.met, self.kept_noise, self._per_stiffness

    def measure(self, measurement: Callable[["Trial"], _T]) -> _T:
        """Traced once, however many safeguards ask. Ask outside any branch first."""
        if measurement not in self._measured:
            self._measured[measurement] = measurement(self)
        return self._measured[measurement]

    @property
    def layout(self) -> Layout:
        return self.step.options.layout

    @property
    def ends_step(self) -> Flag:
        return self.plan.share >= self.at.left

    @property
    def y0(self) -> Y:
        return self.at.point.y

    @property
    def planned_stiffness(self) -> Scalar:
        return self.plan.share * self.planned

    def capped(self, stiffness: Scalar) -> Scalar:
        """A step's `stiffness`, but at most `MAX_RISE` times what the piece covers."""
        share = self.plan.share
        one_stage = 1 / jnp.where(share > 0, share, 1)
        return jnp.minimum(stiffness, MAX_RISE * jnp.maximum(self.planned, one_stage))

    @ft.cached_property
    def met(self) -> Scalar:
        """The step's stiffness as planned, or as raised by that at the piece's end."""
        if not self.step.options.estimates:
            return self.planned
        return jnp.maximum(self.planned, self.capped(self.found))

    @property
    def stiffness(self) -> Scalar:
        return self.plan.share * self.met

    @ft.cached_property
    def kept_noise(self) -> ScalarLike:
        """The method's `_kept_noise` as planned, so that a blow-up cannot raise it."""
        return self.step.stepper.method._kept_noise(self.planned_stiffness)

    @ft.cached_property
    def _per_stiffness(self) -> Scalar:
        return 1 / (2 + self.stiffness)

    @property
    def chord(self) -> Y:
        return tree.sub(self.outcome.end.y, self.y0)

    @property
    def travel(self) -> Y:
        """How far the drift has moved the state: the mean slope."""
        return tree.sub(self.chord, self.outcome.kick)

    @property
    def closing_slope(self) -> Y:
        """The mean slope that the one at the end should be close to."""
        closing = self.outcome.closing_slope
        return self.travel if closing is None else closing

    @property
    def error(self) -> Y:
        """The stages' estimate, or the end's defect where that is larger.

        The defect is the only estimate that a single stage has, and it alone sees a
        jump after the last stage. Over h·ρ, it is at most a stiff mode's amplitude.
        """
        defect = tree.sub(self.closing_slope, self.slope)
        stages = self.outcome.sharp_error
        return tree.larger(stages, tree.scale(self._per_stiffness, defect))

    def accrued(self, total: Y | None) -> Y | None:
        """The step's error estimate for Diffrax, with this piece's added.

        Later pieces damp most of an early one's error, which is of stiff modes.
        """
        if total is None:
            return None
        more, noise_error = self.error, self.outcome.noise_error
        more = more if noise_error is None else tree.larger(more, noise_error)
        more = tree.scale(1 - (self.at.left - self.plan.share), more)
        more = more if self.lag is None else tree.larger(more, self.lag)
        return tree.add(tree.cast_like(tree.magnitude(more), total), total)

    def probe(self, y: Y) -> Y:
        """The slope at `y`, or at the start if `y` is outside the domain.

        It is taken at the end's time, so only the state makes it differ from `slope`.
        """
        equation = self.equation
        y = equation.confine(equation.closing, y, self.y0)
        return equation.drift(equation.closing, y)


class Verdict(NamedTuple):
    """By default, no objection."""

    # A piece that is rejected is redone, if that can be with more stages or shorter.
    rejects: Flag | bool = False
    # For the next try: the least h·ρ to plan for, and the largest share of the step.
    stiffness: ScalarLike = 0
    longest: ScalarLike = 1
    # Whether a frozen `SlowTerm` must be evaluated anew for every piece.
    refreshes: Flag | bool = False
    # If the piece is not redone: why the solve fails, or else whether to count the step
    # in `Statistics.num_unresolved`.
    failure: FAILURES = FAILURES.none
    unresolved: Flag | bool = False
    # The evaluations of the drift that it took, and of a `SlowTerm` that is frozen.
    cost: Count | int = 0
    slow_cost: Count | int = 0


def merged(verdicts: Iterable[Verdict]) -> Verdict:
    """Every objection stands, and the first failure is the cause."""

    def both(a: Verdict, b: Verdict) -> Verdict:
        # The default of 0 is not traced.
        least = [x.stiffness for x in (a, b) if not isinstance(x.stiffness, int)]
        return Verdict(
            rejects=a.rejects | b.rejects,
            stiffness=ft.reduce(jnp.maximum, least or [0]),
            longest=jnp.minimum(a.longest, b.longest),
            refreshes=a.refreshes | b.refreshes,
            failure=FAILURES.where(a.failure == FAILURES.none, b.failure, a.failure),
            unresolved=a.unresolved | b.unresolved,
            cost=a.cost + b.cost,
            slow_cost=a.slow_cost + b.slow_cost,
        )

    return ft.reduce(both, list(verdicts) or [Verdict()])


class AbstractSafeguard(eqx.Module):
    """Something that can object to a piece, and can do no more.

    It reads the trial and its own fields, which are its memory within a step.
    """

    # Whether it reads the stages' error estimate, which costs a vector at each stage.
    reads_error: ClassVar[bool] = False

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Most can only ask for a redo, which an integer `stages` does not allow."""
        return step.options.adapts

    @classmethod
    def init(cls, step: Step, kept: Kept) -> "AbstractSafeguard":
        """At the start of a step."""
        return cls()

    def demand(self, step: Step, at: Progress, stiffness: Scalar) -> Verdict:
        """What it asks of the next piece. It cannot reject one here."""
        return Verdict()

    @abc.abstractmethod
    def judge(self, trial: Trial) -> tuple[Verdict, Self]: ...

    def keep(self, kept: Kept) -> Kept:
        """`kept`, with its own part set for the next step."""
        return kept
