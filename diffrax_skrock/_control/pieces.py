"""The length of the next piece, and its stages."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp

from .._base import Flag, Scalar, ScalarLike, tree
from .carry import Carry
from .stage_controller import MAX_STAGES
from .state import FAILURES, first_failure
from .step import Plan, Progress, Step
from .trial import Trial, merged

# The h·ρ of a piece that resolves every mode.
_RESOLVED = 0.5
# No piece is redone shorter than this share of its step.
_SHORTEST = 2.0**-40


class Choice(NamedTuple):
    """A plan, and what it was made from."""

    plan: Plan
    # The h·ρ that was planned for, the h·ρ that safeguards demanded, and the limit on
    # the share.
    stiffness: Scalar
    demanded: ScalarLike
    longest: Scalar
    # Whether the whole step would need more than `max_stages`.
    beyond_capacity: Flag
    refusal: FAILURES
    # Under `vmap` a lane that is done or refused still runs, with the fewest stages.
    runs: Flag
    # Whether it sits out this try, for other lanes to reach their last piece.
    waits: Flag | None


def choose(step: Step, carry: Carry) -> Choice:
    stepper, options, at = step.stepper, step.options, carry.at
    stiffness, invalid = planned(step, carry)
    demand = merged(guard.demand(step, at, stiffness) for guard in carry.safeguards)
    stiffness = jnp.maximum(stiffness, demand.stiffness)
    longest = jnp.minimum(carry.longest, demand.longest)

    share, slow, among = stepper.zero + 1, step.slow, options.stages
    damped = too_stiff = beyond = jnp.array(False)
    most = among[-1]
    if slow is not None:
        longest = _for_slow_term(step, at, stiffness, longest)
        if most < MAX_STAGES and not stepper.method._tapers:
            # The user's stages are for the other terms, and a stiff one may add more.
            among = range(among[0], MAX_STAGES + 1)
            most = jnp.where(slow.stiff | (not options.adapts), MAX_STAGES, most)
    if step.divides:
        beyond = step.keeps_capacity(at) & (stiffness > step.capacity) & options.adapts
        share, damped = _share(step, carry, stiffness, longest, beyond)
        capacities = (stepper.capacity(most, flag) for flag in (True, False))
        too_stiff = share * stiffness > jnp.where(damped, *capacities)
    # A step that cannot be divided may still leave a singular point, in one stage.
    leaves = beyond & (options.estimates and options.max_pieces == 1)
    causes = [(invalid, FAILURES.invalid_bound)]
    if slow is not None:
        refused = slow.refused | (too_stiff & ~slow.frozen)
        causes.append((refused & ~carry.empty, FAILURES.stiff_slow_term))
    refusal = first_failure(*causes, (too_stiff & ~leaves, FAILURES.too_stiff))

    runs, waits = carry.pending & (refusal == FAILURES.none), None
    closes = share >= at.left
    if stepper.method._tapers:
        # Lanes take their ladders together, or each try would cost a whole one.
        waits = runs & closes & eqxi.unvmap_any(runs & ~closes)
        runs = runs & ~waits
    moves = runs & (share > 0)
    covered, joined = stiffness, None
    if slow is not None:
        joined = None if slow.joined is None else slow.joined & runs
        # A single stage is Euler's step, which must be stable for both terms together.
        covered = stiffness + jnp.where(slow.frozen, slow.stiffness, 0)
        covered = jnp.where(step.adapts | (share < 1), covered, 0)
    wanted, guess = jnp.where(moves & ~leaves, share * covered, 0), carry.plan.size
    if options.shared:
        wanted, guess = eqxi.unvmap_max(wanted), eqxi.unvmap_max(guess)
        damped = eqxi.unvmap_any(damped & moves)
    least = stepper.least_damping(damped, share, joined)
    size = stepper.method._size(wanted, least, guess, among, closes)
    plan = Plan(share, damped, size, joined)
    if slow is not None:
        due = slow.due | (slow.frozen & (demand.refreshes | closes))
        plan = plan._replace(evaluates=runs & (due | carry.empty))
    made_from = stiffness, demand.stiffness, longest, beyond
    return Choice(plan, *made_from, refusal, runs, waits)


def planned(step: Step, carry: Carry) -> tuple[Scalar, Flag | bool]:
    """The next piece's h·ρ, and whether the user's bound is invalid."""
    stiffness, at = jnp.maximum(carry.stiffness, step.floor), carry.at
    if step.slow is not None:
        # The estimate for the whole drift can miss a joined term that is a bit stiffer.
        own = jnp.where(step.slow.frozen, 0, step.slow.stiffness - step.added)
        stiffness = jnp.maximum(stiffness, own)
    if step.slow is not None and not step.options.adapts:
        # The other terms may need all of the user's stages, or even more.
        others = jnp.maximum(step.capacity, jnp.where(step.slow.stiff, carry.radius, 0))
        return jnp.maximum(stiffness, others + step.added), False
    if step.options.bound is None:
        return stiffness + step.added, False
    bound = step.h * step.options.bound(step.time(1 - at.left), at.point.y)
    return jnp.fmax(stiffness, bound + step.added), ~(bound >= 0)


def _for_slow_term(
    step: Step, at: Progress, stiffness: Scalar, longest: Scalar
) -> Scalar:
    """A term that has joined divides a step for which the stages would be too few."""
    assert step.slow is not None
    most = jnp.full_like(longest, 0.5)
    if not step.options.adapts:
        # No safeguard looks for a transient, so a solve starts as if it had one.
        most = jnp.where(step.cold & (at.pieces == 0), resolving(stiffness), most)
    divides = ~step.slow.frozen & (stiffness > step.capacity)
    longest = jnp.where(divides, jnp.minimum(longest, most), longest)
    return jnp.where(step.adapts, longest, 1)


def _share(
    step: Step, carry: Carry, stiffness: Scalar, longest: Scalar, beyond: Flag
) -> tuple[Scalar, Flag]:
    """At most `longest`, unless pieces are running out. Also whether it is damped."""
    capacity = step.stepper.capacity(step.options.stages[-1], damped=True)
    left, fitting = carry.at.left, tree.power_of_two(capacity / stiffness)
    resolved = _RESOLVED / stiffness
    if step.options.estimates:
        # A ρ `beyond` capacity may be that of a singular point, which a piece leaves.
        fitting = jnp.where(beyond, resolved, fitting)
        damped = (longest < 1) | beyond
    else:
        damped = (longest < 1) & ~beyond
    longest = jnp.maximum(longest, jnp.minimum(resolved, _SHORTEST))
    share = jnp.where(damped, jnp.minimum(longest, fitting), 1)
    if step.slow is not None:
        share, fitting = (jnp.minimum(x, step.slow.longest) for x in (share, fitting))
    share = jnp.maximum(share, _rationed(step, carry.at, carry.needs_reserve))
    # A remainder of under half a piece joins it.
    share = jnp.where(left <= jnp.clip(fitting, share, 1.5 * share), left, share)
    return jnp.where(carry.empty, 0, share), damped


def _rationed(step: Step, at: Progress, needs_reserve: Flag) -> Scalar:
    """The least share with which the step ends within `max_pieces`.

    Half of the pieces are a reserve, which only a piece that would fail may use up.
    """
    most = step.max_pieces
    spare = jnp.maximum(most - at.pieces, 1)
    plenty = spare > jnp.where(needs_reserve, 1, jnp.maximum(most // 2, 1))
    return jnp.where(plenty, 0, at.left / spare.astype(at.left.dtype))


def shortest(step: Step, at: Progress, needs_reserve: Flag) -> Scalar:
    return jnp.maximum(_rationed(step, at, needs_reserve), _SHORTEST)


def resolving(stiffness: Scalar) -> Scalar:
    """The share of a step of this `stiffness` that resolves every mode."""
    return jnp.minimum(tree.power_of_two(_RESOLVED / stiffness), 0.25)


def restarted(trial: Trial, factor: Scalar | float = 1 / 8) -> Scalar:
    """The share to redo a piece with, which within a divided step falls by `factor`.

    From far away the stages can overshoot a barrier however much they are damped. So a
    step is divided from a piece that resolves every mode.
    """
    share = tree.power_of_two(trial.plan.share)
    opening = resolving(trial.met)
    divided = trial.plan.damped & (trial.at.pieces > 0)
    return jnp.minimum(jnp.where(divided, factor * share, opening), share / 2)


def lengthened(plan: Plan, most: ScalarLike) -> Scalar:
    """After a piece is accepted. Once one is damped, so is the rest of the step.

    Shares are powers of two, so that the solution does not follow every small change in
    the estimates.
    """
    longer = jnp.minimum(jnp.minimum(4 * tree.power_of_two(plan.share), 0.5), most)
    return jnp.where(plan.damped, longer, 1)
