"""The spectral radius at a piece's end: estimated there, or else taken on trust."""

import jax.numpy as jnp

from .._base import tree
from .._base.types import Count, Flag, Scalar, ScalarLike, Y
from .._stages.method import Outcome
from .growth import Growth
from .power_iteration import Estimate, power_iterate
from .step import Progress, Step

# The share of the error that is mixed into each warm start. A mode that had died out of
# the vector can then take over, if the solution has any of it. Noise can make a new
# mode the stiffest at once, so there the share is larger.
_REFRESH, _NOISY_REFRESH = 0.01, 0.1
# An unstable mode dominates the error, so few iterations from there find it.
_FROM_ERROR = 4


def planned(step: Step, at: Progress, stiffness: Scalar) -> tuple[Scalar, Flag | bool]:
    """For the piece that starts `at`. Also whether the user's bound is invalid."""
    stiffness = jnp.maximum(stiffness, step.floor)
    if step.slow is not None:
        # The estimate for the whole drift can miss a joined term that is a bit stiffer.
        own = jnp.where(step.slow.frozen, 0, step.slow.stiffness - step.added)
        stiffness = jnp.maximum(stiffness, own)
    if step.slow is not None and not step.options.adapts:
        # The other terms may need all of the user's stages.
        return jnp.maximum(stiffness, step.capacity + step.added), False
    if step.options.bound is None:
        return stiffness + step.added, False
    bound = step.h * step.options.bound(step.time(1 - at.left), at.point.y)
    return jnp.fmax(stiffness, bound + step.added), ~(bound >= 0)


def error_of(step: Step, out: Outcome) -> Y:
    """A vector in which an unstable mode would show.

    The last stage's increment is free. The stages' estimate has less of the slow modes,
    but is computed only if a safeguard reads it.
    """
    if any(safeguard.reads_error for safeguard in step.safeguards):
        return out.error
    return tree.sub(out.end.y, out.last[1])


def last_stage(
    step: Step, at: Progress, share: Scalar, out: Outcome
) -> tuple[Scalar, Y]:
    """The time and state of the last stage, at which a given s or bound is checked."""
    time = step.time(1 - at.left) + step.time(share) * step.time(out.last[0])
    return time, step.stepper.equation.confine(time, out.last[1], at.point.y)


def iterated(
    step: Step,
    old: Estimate,
    site: tuple[Scalar, Y],
    error: Y,
    growth: Growth,
    *,
    from_error: Flag,
    wanted: Flag,
    least: Count | int = 1,
    ample: ScalarLike = 0,
) -> tuple[Y, Estimate]:
    """The whole step's h f at the `site`, and its h·ρ after at `least` so many JVPs.

    The iteration goes on from the `old` vector, or starts `from_error`. An h·ρ under
    `ample` is planned for anyway, and need not settle.
    """
    (time, y), noisy = site, step.stepper.equation.is_random
    dilution = max(tree.size(y), 1) ** 0.5 / (_NOISY_REFRESH if noisy else _REFRESH)
    diluted = dilution * jnp.max(growth.error, initial=0)
    # At twice the old vector's norm or more, the error cannot cancel against it.
    weights = tree.reciprocal(jnp.where(from_error, growth.error / 2, diluted))
    start = step.options.layout.scale(weights, tree.finite_part(error))
    if old.direction is not None:
        start = tree.add(start, old.direction)
    return power_iterate(
        step.jacobian(time),
        y,
        old._replace(direction=start),
        least=jnp.where(from_error, _FROM_ERROR, least),
        most=step.options.estimator.max_iterations,
        size=jnp.max(growth.state, initial=0),
        ample=ample,
        wanted=wanted,
    )


def of_error(
    step: Step,
    old: Estimate,
    site: tuple[Scalar, Y],
    error: Y,
    growth: Growth,
    wanted: Flag,
) -> Estimate:
    """If `wanted`, the h·ρ of the modes in the `error`. No vector is kept."""

    def iterate() -> Estimate:
        _, new = iterated(
            step, old, site, error, growth, from_error=wanted, wanted=wanted
        )
        return new._replace(direction=None)

    return tree.when(wanted, iterate, old)


def reported(step: Step, stiffness: Scalar, estimate: Scalar) -> Scalar:
    """`SolverState.spectral_radius`, from the h·ρ to plan for and the last estimate."""
    options, old = step.options, step.state.spectral_radius
    new = (stiffness if options.estimates else estimate) / step.h
    if options.bound is not None:
        new = options.bound(step.time(0), step.start.y)
    return jnp.where(step.h > 0, new, old)
