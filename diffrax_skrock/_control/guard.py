"""Finds out why a step has grown, if its error could account for that."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Bool, Float

from .._base import tree
from .._base.types import Count, Flag, Scalar, ScalarLike, Y
from .._equation.equation import Equation
from .._stages.method import Point
from .._stages.recurrence import sweep
from .jacobian import jacobian_of
from .oscillation import spurious_growth
from .pieces import TOP_RUNG, Plan, Stepper
from .secant import slopes_along
from .state import Memory
from .transient import Step

# Spurious log growth that is worth curing: this much in one step...
_NOTABLE = 0.02
# ...and that must be cured: this much since the last doubling.
_SEVERE = 0.5
# The reference follows a falling error only to this multiple of it, so that noise and
# oscillation do not keep doubling it.
_SLACK = 8

# The largest entry in each leaf of the state, of the error estimate and of the noise.
Sizes = Float[Array, "3 leaves"]


def _doubled(memory: Memory, sizes: Sizes) -> Bool[Array, " leaves"]:
    state, error = memory.reference
    return (sizes[0] > 2 * state) | (sizes[1] > 2 * error)


def is_suspect(memory: Memory, sizes: Sizes) -> Flag:
    accrued = memory.age.astype(sizes.dtype) * sizes[1]
    return jnp.any(_doubled(memory, sizes) & (accrued > _NOTABLE * sizes[0]))


def remember(memory: Memory, sizes: Sizes) -> tuple[Float[Array, "2 leaves"], Count]:
    """The reference and its age after an accepted step."""
    state, error = memory.reference
    lowered = jnp.stack([state, jnp.clip(_SLACK * sizes[1], error / 2, error)])
    # What the noise alone can do need not raise suspicion again.
    raised = jnp.maximum(jnp.maximum(sizes[:2], lowered), sizes[2:])
    doubled = jnp.any(_doubled(memory, sizes))
    # Once the cures for oscillation are spent, its growth adds up over all doublings.
    restart = doubled & (memory.rung < TOP_RUNG)
    return jnp.where(doubled, raised, lowered), jnp.where(restart, 1, memory.age + 1)


def oscillation(
    stepper: Stepper, plan: Plan, step: Step, memory: Memory, time: ScalarLike, y: Y
) -> tuple[Flag, Flag, Count]:
    """Whether the step amplifies a complex mode, whether severely, and the cost."""
    no, equation, out = jnp.array(False), step.equation, step.outcome
    if tree.size(y) <= 1 and not any(map(jnp.iscomplexobj, jtu.tree_leaves(y))):
        return no, no, jnp.int32(0)
    action, cost, error = jacobian_of(lambda y: equation.drift(time, y), y)
    # In units of each leaf's own error, so that a small leaf counts in full.
    units = jnp.maximum(tree.peaks(out.error)[0], memory.reference[1])
    units = jnp.where(tree.reciprocal(units) > 0, units, 1)

    def jacobian(v):
        return tree.scale_leaves(1 / units, action(y, tree.scale_leaves(units, v))[1])

    def linear_step(linear, v):
        frozen = Equation(equation.h, lambda _, y: linear(y))
        c = stepper.coefficients(plan)
        return stepper.method._advance(frozen, c, Point(v), sweep).end.y

    start = tree.scale_leaves(1 / units, tree.sub(out.end.y, step.y0))
    age = memory.age.astype(units.dtype)
    share = (equation.h * tree.reciprocal(stepper.equation.h)).astype(age.dtype)
    tolerance = jnp.minimum(_NOTABLE * share, _SEVERE / age)
    excess, rounds, steps = spurious_growth(
        jacobian, error, linear_step, start, tolerance
    )
    jvps = 2 * rounds + steps * plan.stages
    return excess > 0, excess * age >= _SEVERE, cost * jvps


class Hidden(NamedTuple):
    """Traces of stiffness that came and went, and that no Jacobian shows."""

    # How many times the state or the drift exceeds what the step's start accounts for.
    leap: Scalar
    # The last stage jumped across a steep part, and its h·ρ if that could be measured.
    straddles: Flag
    steepest: Scalar
    cost: Count


def hidden_stiffness(step: Step, limit: Scalar) -> Hidden:
    """For a step that cannot be divided, and so cannot go and look."""
    out, (time, point) = step.outcome, step.outcome.last
    drift = lambda y: step.equation.drift(time, y)
    after = drift(point)
    slopes = slopes_along(drift, point, after, out.end.y, 0.2 * limit)
    straddles = slopes.mean > jnp.maximum(2 * step.radius, 0.4 * limit)
    vectors = tree.sub(out.end.y, step.y0), step.y0, out.slope, after, out.kick
    moved, size, before, after, noise = map(jnp.sqrt, tree.dots(*zip(vectors, vectors)))
    round_off = 10 * jnp.finfo(size.dtype).eps * size
    leap = jnp.maximum(
        moved / (2 * size + 8 * (before + noise) + 1e-20),
        after / (4 * before + limit * (noise + round_off) + 1e-20),
    )
    straddles = straddles | (slopes.peak > limit)
    return Hidden(leap, straddles, slopes.peak, slopes.evaluations + 1)
