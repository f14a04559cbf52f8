"""The spectral radius at a piece's end: estimated there, or else taken on trust."""

import functools as ft
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._base import Flag, Scalar, Y, tree
from .._stages.ladder import Ladder
from .._stages.method import Outcome
from . import slow_term
from .carry import Carry
from .growth import Growth
from .pieces import Choice
from .power_iteration import Estimate, power_iterate
from .state import FAILURES
from .step import Step

# The share of the error that is mixed into each warm start. A mode that had died out of
# the vector can then take over, if the solution has any of it. Noise can make a new
# mode the stiffest at once, so there the share is larger.
_REFRESH, _NOISY_REFRESH = 0.01, 0.1
# An unstable mode dominates the error, so few iterations from there find it.
_FROM_ERROR = 4
# Stages may be chosen for exactly their limit, so round-off must not put them over it.
_ROUNDING = 1.001


class End(NamedTuple):
    # The fraction of the step, and the state.
    site: tuple[Scalar, Y]
    # A vector in which an unstable mode would show.
    error: Y
    growth: Growth
    # Whether the piece was wanted, is finite and is in the domain.
    valid: Flag


class Stability(NamedTuple):
    # The whole step's h f at the piece's end.
    slope: Y
    site: tuple[Scalar, Y]
    estimate: Estimate
    beyond_limit: Flag
    # A failure that no redo could cure.
    refusal: FAILURES


def estimated(
    step: Step, carry: Carry, choice: Choice, out: Outcome, end: End
) -> Stability:
    """ρ is estimated at the end of every piece."""
    estimator, plan = step.options.estimator, choice.plan
    from_error = end.valid & (end.growth.doubled_by_error(plan.share) | carry.objected)
    old = Estimate(carry.radius, slow_term.warm_start(step, carry), jnp.int32(0))
    is_first = carry.empty & (step.state.stages == 0)
    least = jnp.where(is_first, estimator.max_iterations, 1)
    slope, new = _iteration(step, old, end, from_error)(
        least=jnp.where(from_error, _FROM_ERROR, least),
        ample=choice.demanded,
        wanted=end.valid | (choice.runs & carry.empty),
    )
    # Overflow may have hidden ρ.
    hidden = end.valid & end.growth.nears_overflow
    new = new._replace(radius=jnp.where(hidden, jnp.inf, new.radius))
    # If the error held only slow modes, the old vector is the better warm start.
    misled = from_error & (new.radius < old.radius)
    new = new._replace(direction=tree.where(misled, old.direction, new.direction))
    coefficients = step.stepper.coefficients(plan)
    limit = coefficients.limit
    if isinstance(coefficients, Ladder):
        limit = jnp.where(from_error, limit, coefficients.closing_limit)
    beyond_limit = end.valid & (plan.share * new.radius > _ROUNDING * limit)

    # A ρ beyond `max_stages` is refused, unless it halves, as at a singular point.
    falls = 2 * estimator.safety * new.radius < choice.stiffness
    if step.options.max_pieces == 1:
        # The step was then one stage, which is right only if the drift changed little.
        change, size = tree.maxima(tree.sub(slope, out.slope), out.slope)
        falls = falls & (change < size / 2)
    stays = end.valid & choice.beyond_capacity & ~falls
    refusal = FAILURES.where(stays, FAILURES.too_stiff, choice.refusal)
    return Stability(slope, end.site, new, beyond_limit, refusal)


def trusted(
    step: Step, carry: Carry, choice: Choice, out: Outcome, end: End
) -> Stability:
    """A bound or an integer `stages` is checked only when something goes wrong."""
    bound, plan, equation = step.options.bound, choice.plan, step.stepper.equation
    doubled = end.growth.doubled_by_error(plan.share, step.state._memory.kept.age)
    wanted = end.valid & (doubled | carry.objected)
    # It is checked at the last stage, on the modes in the error. No vector is kept.
    time = step.time(1 - carry.at.left) + step.time(plan.share) * step.time(out.last[0])
    site = time, equation.confine(time, out.last[1], carry.at.point.y)
    old = Estimate(carry.radius, None, jnp.int32(0), grows=jnp.array(False))

    def look() -> Estimate:
        iterate = _iteration(step, old, end._replace(site=site), wanted)
        least = jnp.where(wanted, _FROM_ERROR, 1)
        return iterate(least=least, wanted=wanted)[1]._replace(direction=None)

    new = tree.when(wanted, look, old)
    # A safeguard may have rejected the last try for this same instability.
    blamed = tree.where(carry.objected, carry.plan, plan)
    limit = step.stepper.coefficients(blamed).limit
    assert new.grows is not None
    beyond_limit = wanted & ~new.grows & (blamed.share * new.radius > _ROUNDING * limit)
    fails, cause = beyond_limit & ~jnp.asarray(step.adapts), FAILURES.too_few_stages
    if bound is not None:
        given = step.h * bound(*site) + step.added
        fails = beyond_limit & (new.radius > 1.05 * given)
        cause = FAILURES.bound_too_small
    refusal = FAILURES.where(fails, cause, choice.refusal)
    slope, new = equation.drift(*end.site), new._replace(cost=new.cost + 1)
    return Stability(slope, site, new, beyond_limit, refusal)


def _iteration(step: Step, old: Estimate, end: End, from_error: Flag) -> Callable:
    """`power_iterate`, going on from the `old` vector or starting `from_error`."""
    (time, y), growth, noisy = end.site, end.growth, step.stepper.equation.is_random
    dilution = max(tree.size(y), 1) ** 0.5 / (_NOISY_REFRESH if noisy else _REFRESH)
    diluted = dilution * jnp.max(growth.error, initial=0)
    # At twice the old vector's norm or more, the error cannot cancel against it.
    weights = tree.reciprocal(jnp.where(from_error, growth.error / 2, diluted))
    start = step.options.layout.scale(weights, tree.finite_part(end.error))
    if old.direction is not None:
        start = tree.add(start, old.direction)
    most, size = step.options.estimator.max_iterations, jnp.max(growth.state, initial=0)
    problem = step.jacobian(time), y, old._replace(direction=start)
    return ft.partial(power_iterate, *problem, most=most, size=size)
