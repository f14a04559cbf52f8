"""Plans for stiffness that the path meets inside a step, or has lately met.

Stages that are too few for a wall bounce off it, and end where ρ is small again. That
shows as a mean slope far above those at both ends. Shorter pieces then end at the wall,
and the ρ that they find there is planned for while the path may come back.
"""

from typing import Self

import jax.numpy as jnp
import jax.tree_util as jtu

from .._base import tree
from .._base.types import Count, Flag, Scalar, Y
from .._control import pieces
from .._control.growth import NOISE_MARGIN
from .._control.safeguard import Verdict
from .._control.state import Kept
from .._control.step import STIFF, Progress, Step
from .._control.trial import Trial
from .measures import noise, tolerance
from .measures.look import AbstractErrorTest
from .measures.noise import Noise

# A peak of ρ is planned for during this many steps, and at this multiple. Stages that
# bounce off a wall near their limit come back too fast.
_HOLD, _ROOM = 64, 2


class Walls(AbstractErrorTest):
    # The h·ρ to plan for, and for how many more steps. `None` if there is no noise to
    # bring the path back, or if ρ is the user's to give.
    peak: Scalar | None
    hold: Count

    @classmethod
    def init(cls, step: Step, kept: Kept) -> Self:
        if not (step.options.estimates and step.stepper.equation.is_random):
            return cls(None, kept.hold)
        last = jnp.minimum(step.h * step.state.spectral_radius, step.capacity / 2)
        return cls(jnp.where(kept.hold > 0, last, 0), kept.hold)

    def demand(self, step: Step, at: Progress, stiffness: Scalar) -> Verdict:
        return Verdict() if self.peak is None else Verdict(stiffness=self.peak)

    def judge(self, trial: Trial) -> tuple[Verdict, Self]:
        bounced, cost = self.finding(trial)
        longest = jnp.where(bounced, pieces.restarted(trial, 1 / 4), 1)
        verdict = Verdict(bounced, longest=longest, unresolved=bounced, cost=cost)
        if self.peak is None:
            return verdict, self
        # Only unstable stages end beyond the reach of the noise, so that is no peak.
        reach = NOISE_MARGIN * trial.measure(noise.typical).peaks
        reached = trial.valid & jnp.any(tree.peak(trial.chord) <= reach)
        step, met = trial.step, jnp.minimum(trial.found, trial.met)
        needed = jnp.where(
            trial.passed | reached, step.options.estimator.safety * met, 0
        )
        hold = jnp.where(
            needed > jnp.maximum(2 * trial.planned, STIFF), _HOLD, self.hold
        )
        peak = jnp.maximum(self.peak, jnp.minimum(_ROOM * needed, step.capacity / 2))
        return verdict, type(self)(jnp.where(hold > 0, peak, 0), hold)

    def keep(self, kept: Kept) -> Kept:
        return kept._replace(hold=jnp.maximum(self.hold - 1, 0))

    def screen(self, trial: Trial) -> tuple[Flag, Flag]:
        # A first slope that noise has moved from the start may itself be in the wall.
        moved = trial.equation.is_random and trial.outcome.first is not None
        opening = trial.slope if moved else trial.outcome.slope
        exceeds = self.exceeds(trial, opening, trial.measure(noise.direct))
        return trial.passed & exceeds, jnp.array(False)

    def exceeds(self, trial: Trial, at_start: Y, allowance: Noise) -> Flag:
        """Whether a stage met a force far beyond that at both ends."""

        def leaf(travel, kick, first, last, fine, own, coupled):
            # An elastic wall throws the noise back by twice its length.
            ends = jnp.maximum(abs(first), abs(last))
            rebound = abs(travel) - 2 * (abs(kick) + ends + fine)
            return jnp.maximum(rebound - jnp.maximum(own, NOISE_MARGIN * coupled), 0)

        motion = trial.travel, trial.outcome.kick, at_start, trial.slope
        fine = trial.measure(tolerance.allowed).fine
        return tree.peak(jtu.tree_map(leaf, *motion, fine, *allowance)) > 0

    def conclude(
        self, trial: Trial, at_start: Y, allowance: Noise, wanted: Flag
    ) -> Flag:
        return self.exceeds(trial, at_start, allowance)
