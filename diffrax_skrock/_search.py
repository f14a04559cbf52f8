"""Takes one step, and redoes it with the same noise until it is stable or has failed.

Nothing here is differentiated. Gradients replay the accepted attempt from its `Record`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from . import _guard as guard
from . import _tree as tree
from ._equation import Equation
from ._method import AbstractMethod
from ._recurrence import Stage
from ._reversal import Recorder, Trail, resting_trail
from ._spectral_radius import PowerIteration, jacobian_action, power_iterate
from ._stage_controller import StageController, fewest_stages
from ._state import FAILURES, Memory, SolverState
from ._types import Count, Flag, Scalar, Y

# The cures for complex eigenvalues, mildest first: the least damping, and the factor on
# the spectral radius. More damping than this would spoil the reversal of the stages.
_LEAST_DAMPING = (0.0, 1.0, 4.0, 16.0, 16.0)
_OVERSHOOT = (1.0, 2.0, 4.0, 16.0, 128.0)
# A state that has blown up overstates the stiffness, so each retry is at most this much
# stiffer than the attempt before.
_RETRY_FACTOR = 16
_MAX_ATTEMPTS = 12
_MAX_NONFINITE_ATTEMPTS = 5

# `(c, y) -> ρ`: the user's bound at `t0 + c h`.
StepBound = Callable[[Scalar, Y], Scalar]


class Record(NamedTuple):
    y1: Y
    trails: list[Trail]
    state: SolverState


class _Attempt(NamedTuple):
    # The plan.
    need: Scalar
    level: Count
    direction: Y | None
    # What came of it.
    y1: Y
    trails: list[Trail]
    stages: Count
    sizes: guard.Sizes
    leap: Scalar
    failure: FAILURES
    done: Flag
    # Totals over the attempts so far.
    attempts: Count
    num_drift_evals: Count
    num_jvps: Count


def least_damping(level: Count, dtype: jnp.dtype) -> Scalar:
    return jnp.array(_LEAST_DAMPING, dtype)[level]


def stage_range(
    method: AbstractMethod | type[AbstractMethod], stages: int | StageController
) -> tuple[int, int]:
    if isinstance(stages, StageController):
        return method._min_stages, min(stages.max_stages, method._max_stages)
    return stages, stages


def _first_true(*cases: tuple[Flag | bool, FAILURES]) -> FAILURES:
    out = FAILURES.none
    for pred, failure in reversed(cases):
        out = FAILURES.where(jnp.asarray(pred), failure, out)
    return out


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    method: AbstractMethod
    stages: int | StageController
    bound: StepBound | None
    equation: Equation
    y0: Y
    kick: Y
    state: SolverState

    @property
    def dtype(self) -> jnp.dtype:
        return self.state.spectral_radius.dtype

    @property
    def h(self) -> Scalar:
        return self.equation.h.astype(self.dtype)

    @property
    def estimator(self) -> PowerIteration | None:
        source = getattr(self.stages, "spectral_radius", None)
        return source if isinstance(source, PowerIteration) else None

    def length(self, stages: Count | int, level: Count) -> Scalar:
        damping = least_damping(level, self.dtype)
        length = self.method._length(jnp.asarray(stages, jnp.int32), damping)
        return length / jnp.array(_OVERSHOOT, self.dtype)[level]

    def coefficients(self, stages: Count, level: Count):
        return self.method._coefficients(stages, least_damping(level, self.dtype))

    def predict(self) -> tuple[Scalar, Y | None, Count]:
        """h·ρ at the step's start, the next warm start, and the JVPs spent."""
        state, estimator = self.state, self.estimator
        expected = state.spectral_radius * self.h
        if self.bound is not None:
            radius = self.bound(jnp.zeros_like(self.equation.h), self.y0)
            return radius * self.h, None, jnp.int32(0)
        if estimator is None:
            return expected, None, jnp.int32(0)
        _, most = stage_range(self.method, self.stages)
        level = state._memory.level
        # Not at the kicked state: a saturating drift would look tame there.
        estimate = power_iterate(
            jacobian_action(lambda y: self.equation.drift(0, y), self.y0),
            self.y0,
            state._memory.direction,
            expected=expected / estimator.safety,
            ceiling=self.length(most, level) / estimator.safety,
            min_iterations=jnp.where(state.stages == 0, estimator.max_iterations, 1),
            max_iterations=estimator.max_iterations,
        )
        return estimator.safety * estimate.radius, estimate.direction, estimate.num_jvps

    def attempt(self, old: _Attempt) -> _Attempt:
        least, most = stage_range(self.method, self.stages)
        adaptive = isinstance(self.stages, StageController)
        invalid = ~(old.need >= 0)
        too_stiff = adaptive & (old.need > self.length(most, old.level))
        refused = invalid | too_stiff
        # A refused step still runs, with as few stages as can be.
        need = jnp.where(refused, 0, old.need)
        length = lambda s: self.length(s, old.level)
        floored = jnp.maximum(need, self.method._least_need())
        stages = fewest_stages(length, floored, old.stages, least, most)

        coefficients = self.coefficients(stages, old.level)
        recorder = Recorder(self.method._anchors)
        step = (self.equation, coefficients, self.y0, self.kick)
        outcome = self.method._advance(*step, recorder)

        sizes = guard.measure(outcome.y1, outcome.last.increment)
        finite = jnp.all(jnp.isfinite(sizes))
        memory = self.state._memory
        suspect = guard.has_grown(memory, sizes) | (old.attempts > 0)

        def examine():
            found = guard.examine(self.method, *step, outcome, memory)
            if old.direction is None:
                return found._replace(direction=None)
            # The guard's mode replaces the warm start only if it is the stiffer one.
            stiffer = found.radius > old.need
            return found._replace(
                direction=tree.where(stiffer, found.direction, old.direction)
            )

        nothing = guard.no_findings(old.direction, sizes)
        found = tree.when(suspect & finite & ~refused & ~old.done, examine, nothing)

        overflows = found.decays & (found.radius > 1.001 * coefficients.limit)
        # A leap is genuine if more stages leap about as far.
        repeated = (found.leap < 4 * old.leap) & (old.leap < 4 * found.leap)
        unlikely, impossible = self.method._doubts(self.y0, outcome.y1)
        leaps = ((found.leap > 1) & ~repeated) | (unlikely & (old.attempts < 3))
        # A discontinuous drift straddles at any number of stages, so this gives up.
        leaps = leaps | (found.straddles & (old.attempts < 6))
        blew_up = ~finite & (old.attempts + 1 < _MAX_NONFINITE_ATTEMPTS)
        blew_up = blew_up & tree.when(~finite, self.starts_finite, jnp.array(True))
        bound_wrong = overflows & self.exceeds_bound(
            found.radius, coefficients, outcome
        )

        may_retry = (
            adaptive & ~refused & ~bound_wrong & (old.attempts + 1 < _MAX_ATTEMPTS)
        )
        more_stages = may_retry & (overflows | leaps | blew_up) & (stages < most)
        next_level = jnp.minimum(old.level + 1, len(_OVERSHOOT) - 1)
        more_damping = may_retry & found.oscillates & ~overflows & ~more_stages
        more_damping = more_damping & (next_level > old.level)
        more_damping = more_damping & (old.need <= self.length(most, next_level))

        reach = length(stages)
        safety = 1.1 if self.estimator is None else self.estimator.safety
        raised = jnp.minimum(1.01 * safety * found.radius, _RETRY_FACTOR * reach)
        raised = jnp.where(
            overflows, raised, jnp.where(leaps, 4, _RETRY_FACTOR) * reach
        )
        raised = jnp.minimum(raised, 0.9999 * length(most))
        need = jnp.where(more_stages, raised, old.need)
        if not adaptive:
            need = jnp.where(found.num_jvps > 0, found.radius, need)

        jumped = (
            (found.leap > 1) & found.decays & (old.attempts > 0) & (found.radius > 2)
        )
        failure = _first_true(
            (invalid, FAILURES.invalid_bound),
            (too_stiff, FAILURES.too_stiff),
            (~finite, FAILURES.nonfinite),
            (bound_wrong, FAILURES.bound_too_small),
            (overflows, FAILURES.too_stiff if adaptive else FAILURES.too_few_stages),
            (jumped & (not self.method._survives_jumps), FAILURES.abrupt),
            (impossible, FAILURES.improbable),
            (found.oscillates_severely, FAILURES.oscillatory),
        )
        verdict = dict(
            need=need,
            level=jnp.where(more_damping, next_level, old.level),
            sizes=jnp.maximum(sizes, found.noise),
            leap=found.leap,
            failure=failure,
            done=~(more_stages | more_damping),
            attempts=old.attempts + 1,
            num_drift_evals=old.num_drift_evals
            + self.method._cost(self.equation, stages),
            num_jvps=old.num_jvps + found.num_jvps,
        )
        # Under `vmap` a lane that is done repeats its attempt, to the same arrays.
        verdict = tree.where(old.done, {k: getattr(old, k) for k in verdict}, verdict)
        return _Attempt(
            direction=found.direction,
            y1=outcome.y1,
            trails=recorder.trails,
            stages=stages,
            **verdict,
        )

    def starts_finite(self) -> Flag:
        """Whether more stages could cure a step that is not finite."""
        return tree.all_finite((self.y0, self.kick))

    def exceeds_bound(self, radius: Scalar, coefficients, outcome) -> Flag | bool:
        """Whether the user's bound is wrong, and not just overtaken within the step."""
        if self.bound is None:
            return False
        time = self.method._last_time(coefficients).astype(self.equation.h.dtype)
        point = self.method._last_point(coefficients, self.y0, self.kick, outcome.last)
        return radius > 1.05 * self.h * self.bound(time, point)

    def run(self) -> Record:
        state, memory = self.state, self.state._memory
        need, direction, num_jvps = self.predict()
        blank = resting_trail(Stage(self.y0, self.y0), len(self.method._anchors))
        init = _Attempt(
            need=need,
            level=memory.level,
            direction=direction,
            y1=self.y0,
            trails=[blank] * self.method._num_sweeps(self.equation),
            stages=state.stages,
            sizes=memory.reference,
            leap=jnp.zeros_like(need),
            failure=FAILURES.none,
            done=jnp.array(False),
            attempts=jnp.int32(0),
            num_drift_evals=state.num_drift_evals,
            num_jvps=state.num_jvps + num_jvps,
        )
        pending = lambda attempt: eqxi.unvmap_any(~attempt.done)
        last = jax.lax.while_loop(pending, self.attempt, init)
        state = SolverState(
            stages=last.stages,
            damping=self.coefficients(last.stages, last.level).damping,
            spectral_radius=last.need * tree.reciprocal(self.h),
            num_drift_evals=last.num_drift_evals,
            num_jvps=last.num_jvps,
            failure=last.failure,
            _memory=Memory(
                last.direction, last.level, *guard.remember(memory, last.sizes)
            ),
            _carry=None,
        )
        return Record(last.y1, last.trails, state)
