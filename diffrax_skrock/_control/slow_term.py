"""Stage control's part for a `SlowTerm`, which is frozen over each piece.

One JVP at the piece's end gives the term's ρ, and the next value to freeze. If it is
too stiff for a piece, it asks for shorter ones. Where those would evaluate it more
often than the stages would, it joins the stages as an ordinary drift.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import jax.tree_util as jtu

from .._base import hashing, tree
from .._base.types import Count, Flag, Y
from .._stages.method import Outcome
from . import radius
from .carry import Carry
from .growth import NOISE_MARGIN, Growth
from .pieces import Choice
from .power_iteration import Estimate, power_iterate
from .safeguard import Verdict
from .slow_state import Slow
from .step import FROZEN_DAMPING, Arrangement, Plan, Progress, Step
from .trial import MAX_RISE, Trial

# By the damping, the h·ρ at which a frozen term is first unstable, over random pairs of
# symmetric operators. Pieces are planned for four fifths of it.
_DAMPINGS = (0.0, 0.05, 0.5, FROZEN_DAMPING, 4.0)
_LIMITS = (0.0, 0.125, 0.775, 1.475, 1.7)
_MARGIN = 0.8
# Freezing is Euler's method, which up to this h·ρ overstates a variance by an eighth.
_KEEPS_VARIANCE = 0.225
# Through the short pieces of a transient, a mild term stays frozen for this much of a
# step.
_LEAST_SPAN = 0.25
# A term that has joined is evaluated on its own after this many pieces.
_INTERVAL = 16
# The iterations of the first estimate, and the share of every mode in a warm start.
_FIRST, _REFRESH = 4, 0.01


def arranged(step: Step, carry: Carry) -> Step:
    """The step as the next piece sees it."""
    slow, stepper, options = carry.slow, step.stepper, step.options
    if slow is None:
        return step
    own = options.estimator.safety * slow.radius
    whole = Plan(stepper.zero + 1, jnp.array(False), jnp.maximum(step.state.stages, 2))
    damping = stepper.coefficients(whole).damping
    limit = jnp.interp(damping, *jnp.array([_DAMPINGS, _LIMITS], damping.dtype))
    bearable, in_pieces = _MARGIN * limit, _MARGIN * _LIMITS[3]
    if stepper.method._keeps_variance and stepper.equation.is_random:
        bearable, in_pieces = jnp.minimum(bearable, _KEEPS_VARIANCE), _KEEPS_VARIANCE
    divides = own > bearable
    left = carry.at.left
    needed = jnp.maximum(jnp.ceil(left * own / in_pieces), jnp.where(left < 1, 1, 2))
    longest = jnp.where(divides, left / needed, 1)
    spare = (stepper.max_pieces - carry.at.pieces).astype(own.dtype)
    refused, joined, added = divides & (needed > spare), None, stepper.zero
    eager = divides | slow.eager | carry.needs_reserve
    due_after = jnp.where(eager, 0, _LEAST_SPAN - slow.elapsed)

    if stepper.joins:
        # The stages of a step are about √(h·ρ/2), and its estimate is one more.
        counted = slow.joined & options.estimates
        stiffness = radius.planned(step, carry.at, carry.stiffness)[0]
        stiffness = stiffness if options.adapts else step.capacity
        stages = jnp.sqrt((stiffness + jnp.where(counted, 0, own)) / 2) + 1
        most = jnp.minimum(stages, stepper.max_pieces / 2)
        dearer = divides & (jnp.maximum(jnp.ceil(own / in_pieces), 2) > most)
        joined = dearer | refused | slow.coupled | (slow.age > 0)
        added = jnp.where(joined & ~counted, own, 0)
        longest, refused = jnp.where(joined, 1, longest), jnp.array(False)
        # A given ρ does not cover the term, so then its own is needed for every piece.
        rests = (slow.age < _INTERVAL - 1) & options.estimates
        due_after = jnp.where(joined, rests.astype(own.dtype), due_after)
    refused = refused | (slow.coupled & (not stepper.joins))
    mild = bearable / options.estimator.safety
    arrangement = Arrangement(
        joined, own, added, longest, due_after, mild, limit, refused
    )
    stepper = stepper.split(slow.value, joined)
    return dataclasses.replace(step, stepper=stepper, slow=arrangement)


def warm_start(step: Step, carry: Carry) -> Y:
    """For the stages' ρ, with the stiffest mode of a term that has just joined."""
    if step.slow is None or carry.slow is None or step.slow.joined is None:
        return carry.direction
    # At twice the other's norm, it cannot cancel against that.
    mixed = tree.axpy(2, carry.slow.direction, carry.direction)
    return tree.where(step.slow.joined & ~carry.slow.joined, mixed, carry.direction)


class Finding(NamedTuple):
    """The term at a piece's end, if it was `evaluated` there."""

    evaluated: Flag
    value: Y
    estimate: Estimate
    # The error of having frozen it.
    lag: Y
    # Whether the piece must be redone, and whether that must be in the stages.
    unstable: Flag = False  # pyright: ignore
    coupled: Flag = False  # pyright: ignore

    @property
    def finite(self) -> Flag:
        return ~self.evaluated | tree.all_finite(self.value)


def measured(
    step: Step, carry: Carry, choice: Choice, out: Outcome, past: Progress
) -> Finding | None:
    slow, how, equation = carry.slow, step.slow, step.stepper.equation
    if slow is None or how is None:
        return None
    due = choice.plan.evaluates
    assert due is not None
    time, y0 = step.time(1 - past.left), carry.at.point.output
    y1 = tree.where(carry.empty, y0, equation.confine(time, out.end.output, y0))
    direction = tree.axpy(_REFRESH, hashing.generic(y0), slow.direction)
    start = Estimate.unknown(direction, slow.radius)

    def iterate() -> tuple[Y, Estimate]:
        return power_iterate(
            step.jacobian(time, equation.slow),
            y1,
            start,
            least=jnp.where(carry.empty & step.cold, _FIRST, 1),
            most=step.options.estimator.max_iterations,
            # Pieces that followed a rough estimate would follow the noise, and bias it.
            ample=jnp.where(slow.radius < how.mild, how.mild, 0),
            mild=how.mild,
            wanted=due,
        )

    skipped = slow.value, start
    value, estimate = (
        tree.when(due, iterate, skipped) if step.stepper.joins else iterate()
    )
    weight = jnp.where(how.frozen, (slow.elapsed + choice.plan.share) / 2, 0)
    lag = tree.finite_part(tree.scale(weight, tree.sub(value, slow.value)))
    return Finding(due, value, estimate, lag)


def judged(
    step: Step, carry: Carry, plan: Plan, found: Finding, growth: Growth, valid: Flag
) -> Finding:
    slow, how = carry.slow, step.slow
    assert slow is not None and how is not None
    limit = jnp.where(plan.share < 1, jnp.maximum(how.limit, _LIMITS[3]), how.limit)
    stiff = (slow.elapsed + plan.share) * found.estimate.radius > limit

    # Feedback through the other terms can be fast where the term's own ρ is zero. Then
    # its value overshoots, further each time, until that is much of the state.
    cross, square = tree.dots((found.value, slow.value), (slow.value, slow.value))
    (lag,) = step.options.layout.peaks(found.lag)
    noise = NOISE_MARGIN * jnp.max(growth.kick, initial=0)
    large = jnp.any(
        lag > jnp.maximum(jnp.maximum(growth.state, growth.largest) / 8, noise)
    )
    coupled = valid & how.frozen & ~stiff & (cross < -square) & large
    return found._replace(
        unstable=valid & how.frozen & stiff | coupled, coupled=coupled
    )


def carried(
    trial: Trial,
    carry: Carry,
    found: Finding | None,
    redone: Flag,
    stages: Count,
    verdict: Verdict,
) -> Slow | None:
    """For the next try, after so many `stages` and this `verdict`."""
    old, how = carry.slow, trial.step.slow
    if old is None or how is None or found is None:
        return None
    onward, estimate = found.evaluated & ~redone, found.estimate
    # The end of a piece that has blown up overstates ρ.
    share = jnp.where(carry.empty, 1, trial.plan.share)
    most = MAX_RISE * jnp.maximum(old.radius, 1 / share)
    raised = jnp.where(found.unstable, jnp.minimum(estimate.radius, most), 0)
    direction = tree.add(estimate.direction, _suspects(trial, old.value, found.lag))
    keeps = onward | found.unstable
    cost = jnp.where(how.frozen, verdict.slow_cost, stages + verdict.cost)
    return Slow(
        value=tree.where(onward, found.value, old.value),
        radius=jnp.where(onward, estimate.radius, jnp.maximum(raised, old.radius)),
        direction=tree.where(keeps, direction, old.direction),
        joined=~how.frozen,
        age=jnp.where(onward, 0, old.age + (~redone & ~how.frozen).astype(jnp.int32)),
        elapsed=jnp.where(
            onward, 0, old.elapsed + jnp.where(redone, 0, trial.plan.share)
        ),
        eager=old.eager | carry.needs_reserve,
        coupled=old.coupled | found.coupled,
        num_evals=old.num_evals + estimate.cost + cost,
    )


def _suspects(trial: Trial, value: Y, lag: Y) -> Y:
    """Near ±1 in the entries whose value changes faster than they move, in any units.

    Mixed into the warm start, it lets an entry that has turned stiff take over.
    """

    def leaf(lag, chord, value):
        ratio = lag * tree.reciprocal(abs(lag) + abs(chord) + abs(value)).astype(
            lag.dtype
        )
        return ratio * abs(ratio).astype(lag.dtype)

    force = tree.scale(trial.plan.share, value)
    return tree.finite_part(jtu.tree_map(leaf, lag, trial.chord, force))
