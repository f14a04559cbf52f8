"""Tells a stiff transient from a coarse step's ordinary error, and from noise.

A mode of amplitude a and rate p = hλ leaves about a in the error estimate. It also
makes the drift at an end of the step miss the step's mean slope, by about p a.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Float

from .._base import hashing, tree
from .._base.types import Count, Flag, Scalar, Y
from .._equation.equation import Equation
from .._stages.method import Outcome

# The transient that a step may keep, and the error that a piece may make, over the size
# of the solution.
TOLERANCE = 0.01
# At little damping, the estimate is this many times too small where |p| is 1 to 3.
_UNDERSTATED = 3
# An entry counts at its own size, down to this share of its leaf's.
_NEGLIGIBLE = 1e-6
# Below this h·ρ a whole step has no stiff mode, and a piece is as short as it need be.
_STIFF = 1.0
RESOLVED = 0.125
# Noise of size Q a step keeps √|p| a at Q/√2, so this is 5.7 standard deviations.
_NOISE_MARGIN = 4.0
# Patterns of signs that tell apart the entries of a control, to find the noise's size.
_MAX_PATTERNS = 5


class Step(NamedTuple):
    """An attempt at a piece, with h f at its end and the largest h·ρ seen."""

    equation: Equation
    y0: Y
    outcome: Outcome
    end_slope: Y
    radius: Scalar

    @property
    def mean_slope(self) -> Y:
        return tree.sub(tree.sub(self.outcome.end.y, self.y0), self.outcome.kick)

    @property
    def error(self) -> Y:
        """The stages' estimate, or the end's defect where that is larger.

        The defect is the only estimate that a single stage has, and it alone sees a
        jump after the last stage. Over h·ρ, it is at most a stiff mode's amplitude.
        """
        out = self.outcome
        defect = tree.sub(self.mean_slope, self.end_slope)
        stages = tree.where(out.sharp, out.error, tree.zeros_like(out.error))
        return tree.larger(stages, tree.scale(1 / (2 + self.radius), defect))


def excess(
    step: Step,
    sizes: Float[Array, " leaves"],
    divided: Flag,
    excusable: Flag,
    thorough: bool,
) -> tuple[Scalar, Count]:
    """How many times the step exceeds the tolerance, and the drift evaluations spent.

    A `divided` step answers for all of its error, and a whole one for its transients
    alone. Neither answers for what its noise explains, if that is `excusable`.
    Unless `thorough`, this takes one quick look and may overstate the excess.
    """
    out, y1 = step.outcome, step.outcome.end.y
    radius, lost, wanted = step.radius, jnp.zeros_like(step.radius), jnp.array(True)
    if thorough:
        # A saturating drift is flat at both ends, and steep only between them.
        chord = tree.sub(y1, step.y0)
        change = tree.sub(out.slope, step.end_slope)
        fall, square = tree.dots((change, chord), (chord, chord))
        radius = jnp.maximum(radius, fall * tree.reciprocal(square))
        # The drift is not finite where the step ends.
        lost = jnp.where(jnp.isfinite(fall), lost, jnp.inf)
        wanted = (radius > jnp.where(divided, RESOLVED, _STIFF)) & (lost == 0)
    near = 1 / jnp.sqrt(1 + radius)

    def leaf(size, y0, y1, mean, first, last, error, own, felt):
        size, rate, scale = (x.astype(own.dtype) for x in (size, radius, near))
        miss, error = jnp.maximum(abs(first - mean), abs(last - mean)), abs(error)
        entry = jnp.maximum(abs(y0), abs(y1)) + _NEGLIGIBLE * size
        coarse = error * tree.reciprocal(size)
        stiff = jnp.where(divided, coarse, _UNDERSTATED * coarse)
        stiff = jnp.maximum(stiff, miss * tree.reciprocal((2 + rate) * entry))
        # The slope changes by half within the step once |p| is above about 1.
        over = jnp.where(2 * miss > abs(mean), stiff, jnp.where(divided, coarse, 0))

        # Stiff modes carry noise from entry to entry, and the further the more entries.
        noise = jnp.maximum(own, scale * felt)
        noise = jnp.minimum(noise.size * noise, tree.peak(noise).astype(own.dtype))
        # An entry that only feels the noise of others may be slow, and keep all of it.
        kept = jnp.where(scale * felt > own, jnp.maximum(felt, noise), noise)
        beyond = (scale * miss > _NOISE_MARGIN * noise) | (error > _NOISE_MARGIN * kept)
        return jnp.where(jnp.isfinite(last), jnp.where(beyond, over, 0), jnp.inf)

    def worst(own, felt):
        by_leaf = jtu.tree_structure(y1).unflatten(list(sizes))
        slopes = (step.mean_slope, out.slope, step.end_slope)
        over = jtu.tree_map(leaf, by_leaf, step.y0, y1, *slopes, step.error, own, felt)
        found = tree.peak(over) / TOLERANCE
        return jnp.where(wanted, found, lost)

    equation, none = step.equation, jnp.int32(0)
    silence = tree.magnitude(tree.zeros_like(y1))
    if not equation.dw:
        return worst(silence, silence), none

    # Noise that vanishes with the transient is no excuse for it.
    relaxed = tree.axpy(1 / jnp.maximum(radius, 1), step.end_slope, y1)
    patterns = 1 + math.ceil(math.log2(max(tree.size(equation.dw), 1)))

    def listen(carry):
        # An entry's own noise, and then how its drift feels that of the others.
        n, own, felt, _ = carry
        turn = jnp.maximum(n - 1, 0)
        spread = jnp.where(turn % 2 == 0, equation.spread, -equation.spread)
        # Scaled afterwards, so that additive noise is evaluated once for all steps.
        kick = equation.noise(0, relaxed, hashing.signs(turn // 2, equation.dw))
        kick = tree.where(excusable, tree.scale(spread, kick), tree.zeros_like(y1))
        moved = lambda: equation.drift(equation.closing, tree.axpy(near, kick, y1))
        if thorough:
            change = tree.sub(tree.when(n > 0, moved, step.end_slope), step.end_slope)
            felt = tree.larger(felt, tree.magnitude(change))
        own = tree.larger(own, tree.magnitude(kick))
        return n + 1, own, felt, worst(own, felt)

    def pending(carry):
        n, *_, found = carry
        more = excusable & (found > 1) & (n <= 2 * min(patterns, _MAX_PATTERNS))
        return wanted & ((n == 0) | more)

    init = (none, silence, silence, lost)
    if not thorough:
        return listen(init)[-1], none
    n, *_, found = jax.lax.while_loop(pending, listen, init)
    return found, jnp.maximum(n - 1, 0)
