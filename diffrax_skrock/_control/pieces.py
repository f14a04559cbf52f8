"""The length of the next piece, and its stages."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp

from .._base import tree
from .._base.types import Flag, Scalar, ScalarLike
from . import radius
from .carry import Carry
from .safeguard import merged
from .state import FAILURES, first_failure
from .step import Plan, Progress, Step
from .trial import Trial

# The h·ρ of a piece that resolves every mode.
_RESOLVED = 0.5
# No piece is redone shorter than this share of its step.
_SHORTEST = 2.0**-40


class Choice(NamedTuple):
    """A plan, and what it was made from."""

    plan: Plan
    # The h·ρ that it is for, how much of that a safeguard demanded, and the largest
    # share that was asked for.
    stiffness: Scalar
    demanded: ScalarLike
    longest: Scalar
    # Whether the whole step would need more than `max_stages`.
    beyond_capacity: Flag
    refusal: FAILURES
    # Under `vmap` a lane that is done or refused still runs, with the fewest stages.
    runs: Flag


def choose(step: Step, carry: Carry) -> Choice:
    stepper, options, at = step.stepper, step.options, carry.at
    stiffness, invalid = radius.planned(step, at, carry.stiffness)
    demand = merged(guard.demand(step, at, stiffness) for guard in carry.safeguards)
    stiffness = jnp.maximum(stiffness, demand.stiffness)
    longest = jnp.minimum(carry.longest, demand.longest)

    share = stepper.zero + 1
    damped = too_stiff = beyond = jnp.array(False)
    if options.adapts:
        beyond = step.keeps_capacity(at) & (stiffness > step.capacity)
        share, damped = _share(step, carry, stiffness, longest, beyond)
        capacity = jnp.where(damped, step.damped_capacity, step.capacity)
        too_stiff = share * stiffness > capacity
    # A step that cannot be divided may still leave a singular point, in one stage.
    leaves = beyond & (options.estimates and stepper.max_pieces == 1)
    refusal = first_failure(
        (invalid, FAILURES.invalid_bound), (too_stiff & ~leaves, FAILURES.too_stiff)
    )

    runs = carry.pending & (refusal == FAILURES.none)
    wanted = jnp.where(runs & (share > 0) & ~leaves, share * stiffness, 0)
    guess = carry.plan.size
    if options.shared:
        wanted, guess = eqxi.unvmap_max(wanted), eqxi.unvmap_max(guess)
        damped = eqxi.unvmap_any(damped & runs & (share > 0))
    least = stepper.least_damping(damped)
    plan = Plan(
        share, damped, stepper.method._size(wanted, least, guess, options.stages)
    )
    return Choice(plan, stiffness, demand.stiffness, longest, beyond, refusal, runs)


def _share(
    step: Step, carry: Carry, stiffness: Scalar, longest: Scalar, beyond: Flag
) -> tuple[Scalar, Flag]:
    """At most `longest`, unless pieces are running out. Also whether it is damped."""
    left, fitting = carry.at.left, tree.power_of_two(step.damped_capacity / stiffness)
    resolved = _RESOLVED / stiffness
    if step.options.estimates:
        # A ρ `beyond` capacity may be that of a singular point, which a piece leaves.
        fitting = jnp.where(beyond, resolved, fitting)
        damped = (longest < 1) | beyond
    else:
        damped = (longest < 1) & ~beyond
    longest = jnp.maximum(longest, jnp.minimum(resolved, _SHORTEST))
    share = jnp.where(damped, jnp.minimum(longest, fitting), 1)
    share = jnp.maximum(share, _rationed(step, carry.at, carry.needs_reserve))
    # A remainder of under half a piece joins it.
    share = jnp.where(left <= jnp.clip(fitting, share, 1.5 * share), left, share)
    return jnp.where(carry.empty, 0, share), damped


def _rationed(step: Step, at: Progress, needs_reserve: Flag) -> Scalar:
    """The least share with which the step ends within `max_pieces`.

    Half of the pieces are a reserve, which only a piece that would fail may use up.
    """
    most = step.stepper.max_pieces
    spare = jnp.maximum(most - at.pieces, 1)
    plenty = spare > jnp.where(needs_reserve, 1, max(most // 2, 1))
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


def lengthened(share: Scalar) -> Scalar:
    """After a piece is accepted. The rest of a divided step stays damped.

    Shares are powers of two, so that the solution does not follow every small change in
    the estimates.
    """
    return jnp.minimum(4 * tree.power_of_two(share), 0.5)
