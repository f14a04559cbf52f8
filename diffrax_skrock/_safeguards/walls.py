"""Plans for stiffness that the path meets inside a step, or has lately met.

Stages that are too few for a wall bounce off it, and end where ρ is small again. That
shows as a mean slope far above those at both ends. Shorter pieces then end at the wall,
and the ρ that they find there is planned for while the path may come back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jax.tree_util as jtu

from .._base import tree
from .._base.types import Count, Flag, Scalar, Y
from .._control import pieces
from .._control.growth import NOISE_MARGIN
from .._control.safeguard import AbstractSafeguard, Verdict
from .._control.state import Kept
from .._control.step import STIFF, Progress, Step
from .._control.trial import Trial
from .measures import noise, tolerance
from .measures.noise import Noise

# A peak of ρ is planned for during this many steps, and at this multiple. Stages that
# bounce off a wall near their limit come back too fast.
_HOLD, _ROOM = 64, 2


class _Peak(NamedTuple):
    stiffness: Scalar
    # The steps for which it is still planned for.
    hold: Count


class Walls(AbstractSafeguard[_Peak | None]):
    def init(self, step: Step, kept: Kept) -> _Peak | None:
        # Without noise the path does not come back, and a bound is the user's to give.
        if not (step.options.estimates and step.stepper.equation.is_random):
            return None
        last = jnp.minimum(step.h * step.state.spectral_radius, step.capacity / 2)
        return _Peak(jnp.where(kept.hold > 0, last, 0), kept.hold)

    def demand(
        self, step: Step, memory: _Peak | None, at: Progress, stiffness: Scalar
    ) -> Verdict:
        return Verdict() if memory is None else Verdict(stiffness=memory.stiffness)

    def judge(self, trial: Trial, memory: _Peak | None) -> tuple[Verdict, _Peak | None]:
        bounced, cost = _has_bounced(trial)
        longest = jnp.where(bounced, pieces.restarted(trial, 1 / 4), 1)
        verdict = Verdict(bounced, longest=longest, unresolved=bounced, cost=cost)
        return verdict, None if memory is None else _after(trial, memory)

    def keep(self, memory: _Peak | None, kept: Kept) -> Kept:
        hold = 0 * kept.hold if memory is None else jnp.maximum(memory.hold - 1, 0)
        return kept._replace(hold=hold)


def _after(trial: Trial, old: _Peak) -> _Peak:
    """Only unstable stages end beyond the reach of the noise, so that is no peak."""
    step, allowance = trial.step, trial.measure(noise.typical)
    distance = jnp.max(trial.layout.peaks(trial.chord))
    reached = trial.valid & jnp.any(distance <= NOISE_MARGIN * allowance.peaks)
    met = jnp.minimum(trial.found, trial.stiffness / trial.plan.share)
    needed = jnp.where(trial.passed | reached, step.options.estimator.safety * met, 0)
    hold = jnp.where(needed > jnp.maximum(2 * trial.planned, STIFF), _HOLD, old.hold)
    peak = jnp.maximum(old.stiffness, jnp.minimum(_ROOM * needed, step.capacity / 2))
    return _Peak(jnp.where(hold > 0, peak, 0), hold)


def _has_bounced(trial: Trial) -> tuple[Flag, Count]:
    """Whether a stage met a force far beyond that at both ends. Also the cost."""
    out, direct = trial.outcome, trial.measure(noise.direct)
    fine = trial.measure(tolerance.allowed).fine

    def exceeds(opening: Y, allowance: Noise) -> Flag:
        def leaf(travel, kick, opening, last, fine, own, coupled):
            # An elastic wall throws the noise back by twice its length.
            ends = jnp.maximum(abs(opening), abs(last))
            rebound = abs(travel) - 2 * (abs(kick) + ends + fine)
            return jnp.maximum(rebound - jnp.maximum(own, NOISE_MARGIN * coupled), 0)

        motion = trial.travel, out.kick, opening, trial.slope
        return tree.peak(jtu.tree_map(leaf, *motion, fine, *allowance)) > 0

    def beyond_all_noise() -> tuple[Flag, Count]:
        at_start = trial.probe(trial.y0)
        is_enough = lambda allowance: ~exceeds(at_start, allowance)
        wanted = beyond_own_noise & ~is_enough(direct)
        allowance, cost = noise.follow(trial, at_start, is_enough, wanted)
        return ~is_enough(allowance), 1 + cost

    # A first slope that noise has moved from the start may itself be in the wall.
    moved = trial.equation.is_random and out.first is not None
    beyond_own_noise = trial.passed & exceeds(trial.slope if moved else out.slope, direct)
    nothing = beyond_own_noise, jnp.int32(0)
    if not trial.equation.is_random:
        return nothing
    return tree.when(beyond_own_noise, beyond_all_noise, nothing)
