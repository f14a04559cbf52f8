"""One try at the next piece of a step: its stages, and what comes of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._autodiff.reversal import Recorder, Trail
from .._base import tree
from .._base.types import Count, Flag, Scalar, ScalarLike, Y
from .._equation.equation import Equation
from .._stages.method import Outcome, Point
from . import guard
from .pieces import (
    MAX_LEVEL,
    MAX_PIECES,
    TOP_RUNG,
    Plan,
    Progress,
    Stepper,
    fraction,
    halvings,
)
from .spectral_radius import Estimate, PowerIteration, power_iterate, unknown
from .stage_controller import StageController, estimator_of, fewest_stages, stage_range
from .state import FAILURES, SolverState, first_failure
from .transient import Step

# The pieces that are kept back to finish a step whose error will not come down.
RESERVE = 16


class Doubt(NamedTuple):
    unlikely: Flag
    impossible: Flag
    # Drift evaluations.
    cost: Count


def _trust(y0: Y, y1: Y) -> Doubt:
    return Doubt(jnp.array(False), jnp.array(False), jnp.int32(0))


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """A step to be taken, and what is known before it."""

    stepper: Stepper
    stages: int | StageController
    start: Point
    state: SolverState
    # Whether the drift may have changed since the last step ended.
    stale: Flag
    # `(c, y) -> ρ`: the user's bound at `t0 + c h`.
    bound: Callable[[Scalar, Y], Scalar] | None = None
    # An h·ρ to choose the stages for, however mild the step is.
    floor: ScalarLike = 0
    # Whether the stiff modes' amplitude at the start may be put down to noise.
    warm: Flag | bool = True
    # Whether the solution is at equilibrium, so that a stiffness once met will recur.
    stationary: bool = False
    # Whether the drift is known to be a gradient, none of whose modes oscillate.
    gradient: bool = False
    # The caller's own check of a piece, from its start and its end.
    doubts: Callable[[Y, Y], Doubt] = _trust

    @property
    def h(self) -> Scalar:
        return jnp.abs(self.stepper.equation.h).astype(self.stepper.zero.dtype)

    @property
    def adapts(self) -> bool:
        return isinstance(self.stages, StageController)

    @property
    def estimates(self) -> bool:
        return estimator_of(self.stages) is not None

    @property
    def estimator(self) -> PowerIteration:
        return estimator_of(self.stages) or PowerIteration()

    def capacity(self, level: Count | int, rung: Count) -> Scalar:
        """The largest h·ρ of a piece that the stages allow."""
        _, most = stage_range(self.stepper.method, self.stages)
        # As a table, which the compiler works out once.
        levels, rungs = jnp.indices((2, TOP_RUNG + 1), jnp.int32).reshape(2, -1)
        plans = Plan(levels, rungs, jnp.full_like(rungs, most))
        table = jax.vmap(self.stepper.reach)(plans)
        return table[jnp.where(level > 0, TOP_RUNG + 1, 0) + rung]

    def iterate(
        self, fn: Callable[[Y], Y], y: Y, start: Estimate, **kw: Any
    ) -> Estimate:
        ceiling = self.capacity(0, jnp.int32(0)) / self.estimator.safety
        most, reach = self.estimator.max_iterations, self.stepper.equation.reach
        return power_iterate(
            fn, y, start, ceiling=ceiling, most=most, reach=reach, **kw
        )


class Cursor(NamedTuple):
    """What has been accepted so far, and how to try the next piece."""

    at: Progress
    state: SolverState
    pieces: Count
    # h·ρ for the whole step.
    need: Scalar
    level: Count
    # Tries of this piece that asked for more stages, and the last one's `Hidden.leap`.
    retries: Count
    leap: Scalar

    def charged(self, jvps: Count) -> "Cursor":
        total = self.state.num_jvps + jvps
        return self._replace(state=dataclasses.replace(self.state, num_jvps=total))


class Trial(NamedTuple):
    plan: Plan
    # Its share of the step, and the h·ρ of the whole for which the plan was made.
    share: Scalar
    need: Scalar
    # The h·ρ of the piece that the plan is good for, and that beyond which it grows.
    reach: Scalar
    limit: Scalar
    damping: Scalar
    refusal: FAILURES
    outcome: Outcome
    trails: list[Trail]
    sizes: guard.Sizes
    # At its end, so that it both judges this piece and plans the next.
    estimate: Estimate

    @property
    def finite(self) -> Flag:
        return jnp.all(jnp.isfinite(self.sizes))

    @property
    def live(self) -> Flag:
        return self.finite & (self.refusal == FAILURES.none)

    def step(self, setting: Setting, cursor: Cursor, piece: Equation) -> Step:
        radius = jnp.maximum(self.share * self.need, self.estimate.radius)
        radius = radius if setting.adapts else self.limit
        return Step(piece, cursor.at.point.y, self.outcome, self.estimate.value, radius)


def attempt(
    setting: Setting, cursor: Cursor, idle: Flag | bool = False
) -> tuple[Trial, Equation]:
    """An `idle` or refused piece must still run, so it gets the fewest stages."""
    stepper, state, at, need = setting.stepper, cursor.state, cursor.at, cursor.need
    level, rung = cursor.level, state._memory.rung
    if setting.bound is not None:
        time = 1 - fraction(at.ticks, stepper.equation.h)
        bound = setting.h * setting.bound(time, at.point.y)
        need = jnp.where(bound >= 0, jnp.maximum(need, bound), jnp.nan)
    capacity = setting.capacity(level, rung)
    if stepper.divides:
        # Short enough for the stages allowed, and long enough to finish in time.
        spare = MAX_PIECES - cursor.pieces
        ends = halvings(spare.astype(need.dtype) / fraction(at.ticks, need)) - 1
        finest = jnp.where(spare > RESERVE, MAX_LEVEL, jnp.clip(ends, 0, MAX_LEVEL))
        fits = jnp.maximum(level, halvings(1.5 * need / capacity))
        level = jnp.where(level > 0, jnp.maximum(jnp.minimum(fits, finest), 1), 0)
    share = fraction(at.next_ticks(level), need)
    refusal = first_failure(
        (~(need >= 0), FAILURES.invalid_bound),
        (setting.adapts & (share * need > capacity), FAILURES.too_stiff),
    )
    idle = idle | (refusal != FAILURES.none)
    stages = fewest_stages(
        lambda s: stepper.reach(Plan(level, rung, s)),
        jnp.where(idle, 0, share * jnp.maximum(need, setting.floor)),
        state.stages,
        *stage_range(stepper.method, setting.stages),
    )

    plan, recorder = Plan(level, rung, stages), Recorder(stepper.method._anchors)
    out, piece = stepper.take(at, plan, recorder)
    sizes = tree.peaks(out.end.y, out.error, out.kick)
    if setting.estimates:
        estimate = unknown(
            state._memory.direction, share * need / setting.estimator.safety
        )
    else:
        estimate = unknown(tree.zeros_like(out.error), 0 * share)
        slope = piece.drift(piece.closing, out.end.y)
        estimate = estimate._replace(value=slope, cost=jnp.int32(1))
    c = stepper.coefficients(plan)
    bounds = stepper.reach(plan), c.limit, c.damping
    results = out, recorder.trails, sizes, estimate
    return Trial(plan, share, need, *bounds, refusal, *results), piece
