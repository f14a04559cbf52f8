"""Stage control's part for a `SlowTerm`, which is frozen over each piece.

One JVP at the piece's end gives the term's ρ, and the next value to freeze. If it is
too stiff for a piece, it asks for shorter ones. Where those would evaluate it more
often than the stages would, it joins the stages as an ordinary drift.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base import Count, Flag, Scalar, Y, hashing, tree
from .._stages.method import Outcome
from .carry import Carry
from .growth import NOISE_MARGIN, Growth
from .pieces import planned
from .power_iteration import Estimate, power_iterate
from .slow_state import TOO_MANY, Slow
from .step import FROZEN_DAMPING, Arrangement, Plan, Progress, Step
from .trial import MAX_RISE, Trial, Verdict

# For each damping, the least h·ρ at which a frozen term is unstable, as measured on
# random pairs of symmetric operators. Pieces are planned for four fifths of that.
_DAMPINGS = (0.0, 0.05, 0.5, FROZEN_DAMPING, 4.0)
_LIMITS = (0.0, 0.125, 0.775, 1.475, 1.7)
_DAMPED_LIMIT = _LIMITS[_DAMPINGS.index(FROZEN_DAMPING)]
_MARGIN = 0.8
# Freezing is Euler's method, which up to this h·ρ overstates a variance by an eighth.
_KEEPS_VARIANCE = 0.225
# A term that has joined is estimated on its own after this many evaluations.
_INTERVAL = 32
# A reversal is an overshoot if it keeps 90% of the value, and moves a leaf by 1%.
_UNDAMPED, _NOTABLE = 0.9, 0.01
# The iterations of the first estimate, and the share of every mode in a warm start.
_FIRST, _REFRESH = 4, 0.01
# The share of a joined term's stiffest mode in the stages' warm start.
_KEPT = 0.1


def arranged(step: Step, carry: Carry) -> Step:
    """The step as the next piece sees it."""
    slow, stepper, options = carry.slow, step.stepper, step.options
    if slow is None:
        return step
    own = options.estimator.safety * slow.radius
    whole = Plan(stepper.zero + 1, jnp.array(False), jnp.maximum(step.state.stages, 2))
    damping = stepper.coefficients(whole).damping
    limit = _limit(damping)
    bearable, in_pieces = _MARGIN * limit, _MARGIN * _DAMPED_LIMIT
    if stepper.method._keeps_variance and stepper.equation.is_random:
        bearable, in_pieces = jnp.minimum(bearable, _KEEPS_VARIANCE), _KEEPS_VARIANCE
    divides, left = own > bearable, carry.at.left
    needed = jnp.maximum(jnp.ceil(left * own / in_pieces), jnp.where(left < 1, 1, 2))
    spare = (stepper.max_pieces - carry.at.pieces).astype(own.dtype)
    too_stiff = divides & (needed > spare)
    how = Arrangement(
        joined=None,
        stiff=divides,
        stiffness=own,
        added=stepper.zero,
        longest=jnp.where(divides, left / needed, 1),
        # Each new value jolts the stiff modes, so a mild term lasts the whole step.
        due=divides | slow.eager | carry.needs_reserve,
        mild=bearable / options.estimator.safety,
        limit=limit,
        refused=too_stiff,
    )
    if stepper.joins:
        dearer = divides & _is_dearer(step, carry, own, jnp.ceil(own / in_pieces))
        stays = (slow.age > 0) | (slow.overshoots >= TOO_MANY)
        how = _joining(step, slow, how, dearer | too_stiff | stays)
    stepper = stepper.split(slow.value, how.joined)
    return dataclasses.replace(step, stepper=stepper, slow=how)


def _limit(damping: Scalar) -> Scalar:
    # `jnp.interp` cannot be batched over an Explicit mesh axis.
    ramps = itertools.pairwise(zip(_DAMPINGS, _LIMITS))
    rise = lambda a, b: jnp.clip((damping - a) / (b - a), 0, 1)
    return tree.add(*((high - low) * rise(a, b) for (a, low), (b, high) in ramps))


def _is_dearer(step: Step, carry: Carry, own: Scalar, pieces: Scalar) -> Flag:
    """Whether this many `pieces` would cost more than joining the stages."""
    assert carry.slow is not None
    most = step.stepper.max_pieces / 2
    # With an integer `stages` no safeguard would watch the longer pieces.
    if step.options.adapts:
        stiffness = planned(step, carry)[0]
        counted = carry.slow.joined & step.options.estimates
        total = stiffness + jnp.where(counted, 0, own)
        most = jnp.minimum(most, step.stepper.method._pieces_worth(total) + 1)
    return jnp.maximum(pieces, 2) > most


def _joining(step: Step, slow: Slow, how: Arrangement, joined: Flag) -> Arrangement:
    # A given ρ does not cover the term, so then its own is needed for every piece.
    estimates = step.options.estimates
    return how._replace(
        joined=joined,
        stiff=how.stiff | joined,
        added=jnp.where(joined & ~(slow.joined & estimates), how.stiffness, 0),
        longest=jnp.where(joined, 1, how.longest),
        due=jnp.where(joined, (slow.age >= _INTERVAL) | (not estimates), how.due),
        refused=jnp.array(False),
    )


def warm_start(step: Step, carry: Carry) -> Y:
    """For the stages' ρ, with the stiffest mode of a term that has joined."""
    if step.slow is None or carry.slow is None or step.slow.joined is None:
        return carry.direction
    # When the term joins, a weight of 2 keeps the two unit vectors from cancelling.
    # After that a small weight keeps its mode from dying out.
    weight = jnp.where(carry.slow.joined, _KEPT, jnp.full_like(carry.radius, 2))
    weight = jnp.where(step.slow.joined, weight, 0)
    return tree.axpy(weight, carry.slow.direction, carry.direction)


class Finding(NamedTuple):
    """The term at a piece's end, if it was `evaluated` there."""

    evaluated: Flag
    value: Y
    estimate: Estimate
    # The error of having frozen it.
    lag: Y
    # Evaluates it at that state, and at the time at which it was frozen.
    undriven: Callable[[], Y]
    overshoots: Count
    # Whether the piece must be redone.
    unstable: Flag = False  # pyright: ignore


def measured(
    step: Step, carry: Carry, plan: Plan, out: Outcome, past: Progress
) -> Finding | None:
    slow, how, stepper = carry.slow, step.slow, step.stepper
    if slow is None or how is None:
        return None
    due, equation = plan.evaluates, stepper.equation
    assert due is not None
    time, y0 = step.time(1 - past.left), carry.at.point.output
    y1 = tree.where(carry.empty, y0, equation.confine(time, out.end.output, y0))
    direction = tree.axpy(_REFRESH, hashing.generic(y0), slow.direction)
    start = Estimate(slow.radius, direction, jnp.int32(0))

    def iterate() -> tuple[Y, Estimate]:
        return power_iterate(
            step.jacobian(time, equation.slow),
            y1,
            start,
            least=jnp.where(carry.empty & step.cold, _FIRST, 1),
            most=step.options.estimator.max_iterations,
            size=jnp.max(carry.reference[0], initial=0),
            # A rough estimate would let the noise choose the pieces, which is a bias.
            ample=jnp.where(slow.radius < how.mild, how.mild, 0),
            mild=how.mild,
            wanted=due,
        )

    skipped = slow.value, start
    value, estimate = tree.when(due, iterate, skipped) if stepper.joins else iterate()
    span = jnp.where(slow.eager, plan.share, 1 - past.left)
    weight = jnp.where(how.frozen, span / 2, 0)
    lag = tree.finite_part(tree.scale(weight, tree.sub(value, slow.value)))
    undriven = lambda: equation.slow(time - step.time(span), y1)  # pyright: ignore
    return Finding(due, value, estimate, lag, undriven, slow.overshoots)


def judged(
    step: Step, carry: Carry, plan: Plan, found: Finding, growth: Growth, valid: Flag
) -> Finding:
    slow, how = carry.slow, step.slow
    assert slow is not None and how is not None
    limit = jnp.where(plan.share < 1, jnp.maximum(how.limit, _DAMPED_LIMIT), how.limit)
    stiff = plan.share * found.estimate.radius > limit
    if how.joined is None:
        return found._replace(unstable=valid & stiff)
    if not step.options.estimates:
        # The stages were chosen for the term's earlier ρ, so any rise is uncovered.
        unplanned = plan.share * (found.estimate.radius - how.stiffness) > how.mild
        stiff = jnp.where(how.frozen, stiff, unplanned)
    else:
        stiff = stiff & how.frozen
    judges = valid & how.frozen & found.evaluated & ~stiff
    count, cost = _overshoots(step, slow, found, growth, judges)
    count = jnp.where(judges, count, slow.overshoots)
    unstable = (valid & stiff) | (judges & (count >= TOO_MANY))
    estimate = found.estimate._replace(cost=found.estimate.cost + cost)
    return found._replace(estimate=estimate, unstable=unstable, overshoots=count)


def _overshoots(
    step: Step, slow: Slow, found: Finding, growth: Growth, wanted: Flag
) -> tuple[Count, Count | int]:
    """How many times in a row the state has reversed its value, and the cost.

    Its ρ at a piece's ends shows neither a steep stretch between them, nor feedback
    through the other terms.
    """
    (lag,), old = step.options.layout.peaks(found.lag), slow.value
    lag = jnp.where(lag > NOISE_MARGIN * jnp.max(growth.kick, initial=0), lag, 0)
    size = jnp.maximum(growth.state, growth.largest)

    def counted(new: Y) -> Count:
        cross, before, after = tree.dots((old, new), (old, old), (new, new))
        reverses = (cross < 0) & (after > _UNDAMPED**2 * before)
        is_gross = (cross < -_UNDAMPED * before) & jnp.any(lag > size)
        count = jnp.where(is_gross, TOO_MANY, slow.overshoots + 1)
        return jnp.where(reverses & jnp.any(lag > _NOTABLE * size), count, 0)

    count = counted(found.value)
    if step.stepper.equation.slow_is_steady:
        return count, 0
    # An input may have reversed it instead.
    again = lambda: (counted(found.undriven()), jnp.int32(1))
    return tree.when(wanted & (count > 0), again, (count, jnp.int32(0)))


def blamed(step: Step, found: Finding, fails: Flag) -> Finding:
    """A piece that `fails` with the term frozen gets a last try with it joined."""
    if step.slow is None or not step.stepper.joins:
        return found
    joins = fails & step.slow.frozen
    overshoots = jnp.where(joins, TOO_MANY, found.overshoots)
    return found._replace(unstable=found.unstable | joins, overshoots=overshoots)


def carried(
    trial: Trial, carry: Carry, found: Finding | None, redone: Flag, verdict: Verdict
) -> Slow | None:
    """For the next try."""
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
    cost = jnp.where(how.frozen, verdict.slow_cost, trial.outcome.cost + verdict.cost)
    return Slow(
        value=tree.where(onward, found.value, old.value),
        radius=jnp.where(onward, estimate.radius, jnp.maximum(raised, old.radius)),
        direction=tree.where(keeps, direction, old.direction),
        joined=~how.frozen,
        age=jnp.where(onward, 0, old.age + jnp.where(redone | how.frozen, 0, cost)),
        eager=old.eager | carry.needs_reserve | ((how.stiff | onward) & ~carry.empty),
        overshoots=jnp.where(keeps, found.overshoots, old.overshoots),
        num_evals=old.num_evals + estimate.cost + cost,
    )


def _suspects(trial: Trial, value: Y, lag: Y) -> Y:
    """Near ±1 in the entries whose value changes faster than they move, in any units.

    Mixed into the warm start, it lets an entry that has turned stiff take over.
    """

    def leaf(lag, chord, value):
        size = abs(lag) + abs(chord) + abs(value)
        ratio = lag * tree.reciprocal(size).astype(lag.dtype)
        return ratio * abs(ratio).astype(lag.dtype)

    force = tree.scale(trial.plan.share, value)
    return tree.finite_part(jax.tree.map(leaf, lag, trial.chord, force))
