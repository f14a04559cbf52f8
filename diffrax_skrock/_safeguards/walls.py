"""Plans for stiffness that the path meets inside a step, or has lately met.

Stages that are too few for a wall bounce off it, and end where ρ is small again. That
shows as a mean slope far above those at both ends. If noise has driven the path there,
the wall's ρ is measured, and planned for while the path may come back. Otherwise the
piece is redone shorter.
"""

from typing import Self

import jax
import jax.numpy as jnp

from .._base import Count, Flag, Scalar, Y, loops, tree
from .._control import pieces
from .._control.growth import NOISE_MARGIN
from .._control.state import FAILURES, Kept, first_failure
from .._control.step import STIFF, Progress, Step
from .._control.trial import Trial, Verdict, merged
from .measures import noise, tolerance
from .measures.look import AbstractErrorTest, Excess
from .measures.noise import Noise

# A peak of ρ is planned for during this many steps, and at this multiple. Stages that
# bounce off a wall near their limit come back too fast.
_HOLD, _ROOM = 64, 2
# Noise takes a path this many times its own energy up a wall once in 20,000 contacts.
_ENERGY = 10
_MAX_RETREATS = 32
# A smaller rise of ρ than this may not add a stage, so the piece is shortened instead.
_NOTABLE = 1.5
# For noise that comes last: the rise of ρ that marks a wall, and the h·ρ there above
# which a piece is redone.
_SUDDEN, _UNRESOLVED = 4, 2


class Walls(AbstractErrorTest):
    # The h·ρ to plan for, and for how many more steps. `None` if there is no noise to
    # bring the path back, or if ρ is the user's to give.
    peak: Scalar | None
    hold: Count

    @classmethod
    def init(cls, step: Step, kept: Kept) -> "Walls":
        stepper = step.stepper
        if not (step.options.estimates and stepper.equation.is_random):
            return Walls(None, kept.hold)
        last = jnp.minimum(step.h * step.state.spectral_radius, step.capacity / 2)
        # A `domain` already redoes the pieces that go too far.
        lands = not stepper.method._damps_noise and stepper.equation.domain is None
        peak = jnp.where(kept.hold > 0, last, 0)
        return (_Landings if lands else Walls)(peak, kept.hold)

    def demand(self, step: Step, at: Progress, stiffness: Scalar) -> Verdict:
        return Verdict() if self.peak is None else Verdict(stiffness=self.peak)

    def judge(self, trial: Trial) -> tuple[Verdict, Self]:
        (rebound, cost), restarted = self.finding(trial), pieces.restarted(trial, 1 / 4)
        bounced = rebound > 0 if self.peak is None else trial.measure(_met)[0]
        verdict = Verdict(rejects=bounced, unresolved=bounced, cost=cost)
        if self.peak is None:
            return verdict._replace(longest=jnp.where(bounced, restarted, 1)), self

        step, (_, met, more) = trial.step, trial.measure(_met)
        needed = step.options.estimator.safety * met
        usual = jnp.where(bounced, 1, jnp.where(trial.passed, 2, _NOTABLE))
        rises = needed > jnp.maximum(usual * trial.expected, STIFF)
        hold = jnp.where(rises, jnp.maximum(self.hold, _HOLD), self.hold)
        peak = jnp.maximum(self.peak, jnp.minimum(_ROOM * needed, step.capacity / 2))
        peak = jnp.where(hold > 0, peak, 0)
        shorter = bounced & (peak <= _NOTABLE * trial.planned)
        verdict = verdict._replace(
            stiffness=jnp.where(shorter, 0, peak),
            longest=jnp.where(shorter, restarted, 1),
            cost=cost + more,
        )
        return verdict, type(self)(peak, hold)

    def keep(self, kept: Kept) -> Kept:
        left = jnp.maximum(self.hold - 1, 0)
        return kept._replace(hold=jnp.where(left == _HOLD, 0, left))

    def screen(self, trial: Trial) -> tuple[Flag, Count]:
        return trial.passed & (tree.peak(_first_rebounds(trial)) > 0), jnp.int32(0)

    def excess(self, trial: Trial, at_start: Y, allowance: Noise) -> Y:
        return _rebounds(trial, at_start, allowance)

    def conclude(self, trial: Trial, at_start: Y, excess: Excess) -> Count:
        return excess.largest.astype(jnp.int32)


class _Landings(Walls):
    """Noise that is added after the stages lands deep in a wall, however many they are.

    While the path may come back, it gets pieces that resolve the wall. The excess of
    `hold` over `_HOLD` counts those steps.
    """

    peak: Scalar

    def demand(self, step: Step, at: Progress, stiffness: Scalar) -> Verdict:
        # The other half of the pieces stay in reserve.
        least, resolving = 2 / step.stepper.max_pieces, _ROOM / self.peak
        resolving = jnp.minimum(jnp.maximum(tree.power_of_two(resolving), least), 1)
        longest = jnp.where(self.hold > _HOLD, resolving, 1)
        return Verdict(stiffness=self.peak, longest=longest)

    def judge(self, trial: Trial) -> tuple[Verdict, Self]:
        (verdict, new), (_, met, _) = super().judge(trial), trial.measure(_met)
        resolves, no = new.hold > _HOLD, jnp.array(False)
        sudden = (met > _SUDDEN * trial.expected) & ~resolves
        sudden = sudden & (trial.plan.share * met > _UNRESOLVED)
        # A pulse in time, unlike a wall, is as stiff at the piece's first state.
        at_start = lambda: trial.step.jacobian(trial.site[0]).gain(trial.y0, trial.mode)
        lands = tree.when(sudden, lambda: _SUDDEN * at_start() < met, no)
        thrown = tree.when(resolves & trial.valid, lambda: _is_thrown(trial), no)
        stays = resolves & (_ROOM * _SUDDEN * met > new.peak)
        new = type(self)(new.peak, jnp.where(lands | stays, 2 * _HOLD - 1, new.hold))
        longest = new.demand(trial.step, trial.at, trial.planned).longest
        landing = Verdict(
            rejects=lands | thrown,
            longest=jnp.where(thrown, pieces.restarted(trial), longest),
            failure=first_failure((thrown, FAILURES.abrupt)),
            cost=sudden.astype(jnp.int32),
        )
        return merged([verdict, landing]), new


def _met(trial: Trial) -> tuple[Flag, Scalar, Count]:
    """Whether the piece has bounced, the step's largest h·ρ in it, and the cost."""
    (walls,) = (x for x in trial.safeguards if isinstance(x, Walls))
    rebound, nothing = walls.finding(trial)[0], (trial.step.stepper.zero, jnp.int32(0))
    wanted = (rebound > 0) | (trial.valid & ~trial.passed)
    met, cost = tree.when(wanted, lambda: _wall(trial, rebound > 0), nothing)
    # The noise of a stiff field throws some entry a little. That needs a wall to count.
    bounced = rebound > jnp.int32(_NOTABLE * met < trial.found)
    return bounced, jnp.where(trial.passed, jnp.maximum(met, trial.found), met), cost


def _rebounds(trial: Trial, at_start: Y, allowance: Noise) -> Y:
    """Grades from 0 to 2 each entry's rebound beyond noise and an elastic wall."""

    def leaf(travel, kick, first, last, fine, scale, own, coupled):
        ends = jnp.maximum(abs(first), abs(last))
        rebound = abs(travel) - 2 * (abs(kick) + ends + fine)
        # With no noise to throw it, an entry may be chattering at a kink.
        least = jnp.where(own > 0, own, scale.astype(own.dtype) / 8)
        excess = rebound - jnp.maximum(least, NOISE_MARGIN * coupled)
        # 0 is none, 1 is slight (within the entry's own noise), and 2 is more.
        return jnp.where(excess > own, 2, (excess > 0).astype(own.dtype))

    motion = trial.travel, trial.outcome.kick, at_start, trial.slope
    fine = tolerance.allowed(trial).fine
    scales = trial.layout.by_leaf(trial.growth.largest)
    return jax.tree.map(leaf, *motion, fine, scales, *allowance)


def _first_rebounds(trial: Trial) -> Y:
    """From the slope at the end alone, since the first stage may have met the wall."""
    return _rebounds(trial, trial.slope, trial.measure(noise.direct))


def _is_thrown(trial: Trial) -> Flag:
    """Whether the drift has moved the state beyond the noise's reach, and stopped."""
    kick = noise.typical_kick(trial.equation, trial.y0, 0)
    travel, last, reach = tree.maxima(trial.travel, trial.slope, kick)
    stiff = trial.planned_stiffness > _UNRESOLVED
    return stiff & (travel > NOISE_MARGIN * jnp.maximum(reach, last))


def _wall(trial: Trial, bounced: Flag) -> tuple[Scalar, Count]:
    """The step's h·ρ at a wall that the piece `bounced` off or ended in, and the cost.

    Too few stages go deeper into a wall than the true path does, where a steep wall is
    far stiffer. So Newton's method retreats to a depth that the noise can reach.
    """
    (time, end), typical = trial.site, trial.measure(noise.typical)

    def leaf(y0, kick, typical, travel, rebound):
        # The noise may have gone further than where it ends, against the drift's push.
        further = jnp.minimum(abs(travel), abs(typical)).astype(y0.dtype)
        thrown = y0 + kick - jnp.sign(travel) * further
        return thrown, jnp.where(rebound > 0, jnp.sign(travel), 0)

    motion = trial.outcome.kick, typical.kick, trial.travel, _first_rebounds(trial)
    thrown, push = tree.map_to_several(2, leaf, trial.y0, *motion)
    thrown = trial.equation.confine(1, thrown, end)
    y, way = tree.where(bounced, (thrown, push), (end, trial.mode))
    jacobian = trial.step.jacobian(time)

    def retreat(carry):
        y, _, _, n = carry
        spread = jax.tree.map(jnp.multiply, way, typical.kick)
        slope, image = tree.finite_part(jacobian.apply(y, way))
        pairs = (way, slope), (way, image), (way, tree.sub(trial.y0, y)), (way, way)
        force, rise, room, square, variance = tree.dots(*pairs, (spread, spread))
        shift = force * tree.reciprocal(-rise)
        deep = force * shift * square * trial.plan.share > _ENERGY * variance
        stiffness = jnp.maximum(-rise, 0) * tree.reciprocal(square)
        # If the retreat ends too deep, its ρ is none that the path can meet.
        stiffness = jnp.where(deep, trial.capped(stiffness), stiffness)
        # The wall lies between here and the piece's start.
        between = (shift * room > 0) & (abs(shift) * square < abs(room))
        pending = deep & between & (n < _MAX_RETREATS)
        return tree.axpy(shift / 2, way, y), stiffness, pending, n + 1

    # Only unstable stages end beyond the reach of the noise, and that is no wall.
    near = jnp.any(tree.peak(trial.chord) <= NOISE_MARGIN * typical.peaks)
    reached = bounced | (near & trial.valid & ~trial.passed)
    init = tree.batched_with((y, trial.step.stepper.zero, reached, jnp.int32(0)), y)
    _, stiffness, _, n = loops.while_loop(lambda carry: carry[2], retreat, init)
    return stiffness, n * jacobian.cost
