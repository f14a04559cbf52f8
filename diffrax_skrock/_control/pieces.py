"""The length of the next piece, and its stages."""

import equinox.internal as eqxi
import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag, Scalar
from .state import FAILURES, first_failure
from .step import Plan, Progress, Step
from .trial import Trial

# The h·ρ of a piece that resolves every mode.
_RESOLVED = 0.5
# No piece is redone shorter than this share of its step.
_SHORTEST = 2.0**-40


def choose(
    step: Step,
    at: Progress,
    stiffness: Scalar,
    longest: Scalar,
    *,
    needs_reserve: Flag,
    guess: Count,
    pending: Flag,
    empty: Flag,
) -> tuple[Plan, FAILURES]:
    """The next piece, and why it is refused if it is. If `empty`, it has no length."""
    stepper, options = step.stepper, step.options
    share, damped, too_stiff = stepper.zero + 1, jnp.array(False), jnp.array(False)
    if options.adapts:
        share, damped = _share(step, at, stiffness, longest, needs_reserve)
        share = jnp.where(empty, 0, share)
        capacity = jnp.where(damped, step.damped_capacity, step.capacity)
        too_stiff = share * stiffness > capacity
    refusal = first_failure(
        (~(stiffness >= 0), FAILURES.invalid_bound), (too_stiff, FAILURES.too_stiff)
    )

    # Under `vmap` a lane that is done or refused still runs, with the fewest stages.
    runs = pending & (refusal == FAILURES.none) & (share > 0)
    wanted = jnp.where(runs, share * stiffness, 0)
    if options.shared:
        wanted, guess = eqxi.unvmap_max(wanted), eqxi.unvmap_max(guess)
        damped = eqxi.unvmap_any(damped & runs)
    least = stepper.least_damping(damped)
    size = stepper.method._size(wanted, least, guess, options.stages)
    return Plan(share=share, damped=damped, size=size), refusal


def _share(
    step: Step, at: Progress, stiffness: Scalar, longest: Scalar, needs_reserve: Flag
) -> tuple[Scalar, Flag]:
    """At most `longest`, unless pieces are running out. Also whether it is damped."""
    fitting = tree.power_of_two(step.damped_capacity / stiffness)
    beyond = starts_beyond_capacity(step, at, stiffness)
    if step.options.estimates:
        # That may be the ρ of a singular point, which a short piece leaves behind.
        fitting = jnp.where(beyond, _RESOLVED / stiffness, fitting)
        damped = (longest < 1) | beyond
    else:
        damped = (longest < 1) & ~beyond
    share = jnp.where(damped, jnp.minimum(jnp.maximum(longest, _SHORTEST), fitting), 1)
    share = jnp.maximum(share, _rationed(step, at, needs_reserve))
    # A remainder of under half a piece joins it.
    joins = at.left <= jnp.clip(fitting, share, 1.5 * share)
    return jnp.where(joins, at.left, share), damped


def starts_beyond_capacity(step: Step, at: Progress, stiffness: Scalar) -> Flag:
    return (at.pieces == 0) & (stiffness > step.capacity)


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
