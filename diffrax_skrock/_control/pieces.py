"""The length of the next piece, and its stages."""

import equinox.internal as eqxi
import jax.numpy as jnp
import jax.tree_util as jtu

from .._base import tree
from .._base.types import Count, Flag, Scalar, Y
from .state import FAILURES, first_failure
from .step import STIFF, Plan, Progress, Step

# The next piece grows if the error ratio is under this.
GROWS = 1 / 6
# An error ratio under this is removed by damping alone. A larger one is a transient.
_DAMPABLE = 4
# The h·ρ of the first piece of a divided step.
_STARTING = 0.5
_SHORTEST = 2.0**-40


def _starting_share(stiffness: Scalar) -> Scalar:
    # From far away the stages can overshoot a barrier however much they are damped, so
    # a step that is divided starts from a piece that resolves every mode.
    return jnp.clip(tree.power_of_two(_STARTING / stiffness), _SHORTEST, 0.25)


def opening_share(step: Step, stiffness: Scalar, mode: Y | None) -> Scalar:
    """The longest first piece. `mode` is the stiffest, if that is known.

    The solution may have no transient where its derivatives have one: at the start of a
    solve, and where a stiff mode rests at exactly zero. Those steps are divided.
    """
    longest, y0 = step.stepper.zero + 1, step.start.y
    if not step.options.damps:
        return longest
    if mode is None:
        rests = jnp.any(step.options.layout.peaks(y0) == 0)
    else:
        still = jtu.tree_map(lambda y, v: jnp.where(y == 0, v, 0), y0, mode)
        rests = tree.peak(still) > 0.5 / max(tree.size(y0), 1) ** 0.5
    share = jnp.where(
        step.cold, _starting_share(stiffness), jnp.where(rests, 0.5, longest)
    )
    return jnp.where((stiffness > STIFF) & (stiffness <= step.capacity), share, longest)


def choose(
    step: Step,
    at: Progress,
    stiffness: Scalar,
    longest: Scalar,
    urgent: Flag,
    guess: Count,
    pending: Flag,
) -> tuple[Plan, FAILURES]:
    """The next piece, and why it is refused if it is.

    It is at most `longest`, unless pieces are running out and that is not `urgent`.
    """
    stepper, options = step.stepper, step.options
    share, damped, too_stiff = stepper.zero + 1, jnp.array(False), jnp.array(False)
    if options.adapts:
        too_stiff = (stiffness > step.capacity) & (
            (at.pieces == 0) | (not options.damps)
        )
        longest = jnp.where(too_stiff, 1, longest)
        fitting = tree.power_of_two(step.damped_capacity / stiffness)
        damped = longest < 1
        share = jnp.where(damped, jnp.minimum(longest, fitting), longest)
        share = jnp.maximum(share, shortest_share(step, at, urgent))
        # A remainder of under half a piece joins it.
        share = jnp.where(
            at.left <= jnp.clip(fitting, share, 1.5 * share), at.left, share
        )
        capacity = jnp.where(damped, step.damped_capacity, step.capacity)
        too_stiff = too_stiff | (share * stiffness > capacity)
    refusal = first_failure(
        (~(stiffness >= 0), FAILURES.invalid_bound), (too_stiff, FAILURES.too_stiff)
    )

    # Under `vmap` a lane that is done or refused still runs, with the fewest stages.
    runs = pending & (refusal == FAILURES.none)
    wanted = jnp.where(runs, share * stiffness, 0)
    if options.shared:
        wanted, guess = eqxi.unvmap_max(wanted), eqxi.unvmap_max(guess)
        damped = eqxi.unvmap_any(damped & runs)
    least = stepper.least_damping(damped)
    size = stepper.method._size(wanted, least, guess, options.stages)
    return Plan(share=share, damped=damped, size=size), refusal


def shortest_share(step: Step, at: Progress, urgent: Flag) -> Scalar:
    """Half of the pieces are kept back, to finish a step whose error stays high."""
    most = step.stepper.max_pieces
    spare = jnp.maximum(most - at.pieces, 1)
    plenty = spare > jnp.where(urgent, 1, max(most // 2, 1))
    return jnp.where(plenty, _SHORTEST, at.left / spare.astype(at.left.dtype))


def _factor(ratio: Scalar) -> Scalar:
    # The error of a piece goes as the square of its length. Shares are powers of two,
    # so that the solution does not follow every small change in the estimates.
    return jnp.clip(tree.power_of_two(jnp.sqrt(4 * GROWS / ratio)), 1 / 8, 4)


def shortened(plan: Plan, ratio: Scalar, stiffness: Scalar, first: Flag) -> Scalar:
    """After a piece is rejected, which may be the `first` of its step."""
    share = tree.power_of_two(plan.share)
    restarts = (first | ~plan.damped) & (ratio > _DAMPABLE)
    shorter = jnp.where(restarts, _starting_share(stiffness), share * _factor(ratio))
    return jnp.minimum(shorter, share / 2)


def lengthened(share: Scalar, ratio: Scalar) -> Scalar:
    """After a damped piece is accepted. The rest of the step stays damped."""
    return jnp.minimum(tree.power_of_two(share) * jnp.maximum(_factor(ratio), 1), 0.5)
