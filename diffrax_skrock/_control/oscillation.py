"""Finds complex eigenvalues that the method amplifies.

On a pair a ± ib, a piece of length θ is stable while θ b² is under about |a|. So the
cure is shorter pieces. Where none is short enough, the solve is refused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Complex

from .._base import tree
from .._base.types import Count, Flag, Scalar, Y
from .jacobian import Jacobian
from .step import Plan, Step
from .trial import Trial

# Pieces are cut to 2^−level of a step, up to this level.
_TOP_LEVEL = 6
# Spurious log growth that calls for a cure: this much in a step, or this much in all.
_NOTABLE, _SEVERE = 0.02, 0.35
# Bounds on `_Pair.doubt`.
_CERTAIN, _LIKELY = 0.03, 0.3


class Oscillation(NamedTuple):
    level: Count
    # The spurious log growth of this step's pieces at the top level.
    growth: Scalar

    @property
    def longest(self) -> Scalar:
        return 1 / (1 << self.level).astype(self.growth.dtype)


class Finding(NamedTuple):
    oscillation: Oscillation
    # `Growth.age`. While the level is above 0, it counts the steps that amplify the pair.
    age: Count
    incurable: Flag
    cost: Count


class _Pair(NamedTuple):
    """An eigenvalue of h times the Jacobian, off the real axis; or zero."""

    value: Complex[Array, ""]
    # Its residual over its imaginary part. Unless that is small, it may be the mean of
    # several pairs, or stand for a chain of real modes.
    doubt: Scalar


def examine(
    step: Step,
    old: Oscillation,
    plan: Plan,
    trial: Trial,
    where: tuple[Scalar, Y],
    radius: Scalar,
    *,
    age: Count,
    harmed: Flag,
    outgrown: Flag,
    opens: Flag,
    wanted: Flag,
) -> Finding:
    """Looks for a pair in a `harmed` piece, and in the one that `opens` a cured step."""
    stepper, y = step.stepper, step.start.y
    unchanged = Finding(old, age, jnp.array(False), jnp.int32(0))
    if tree.size(y) <= 1 and not any(map(jnp.iscomplexobj, jtu.tree_leaves(y))):
        return unchanged
    # Level 1 only watches the pair, if a step cannot be divided.
    top = min(max(stepper.max_pieces.bit_length() - 2, 1), _TOP_LEVEL)
    relaxes = (old.level > 0) & opens

    def look() -> Finding:
        out, jacobian = trial.outcome, step.jacobian(where[0])
        error = tree.where(out.sharp, out.error, tree.sub(trial.slope, out.slope))
        pair = _complex_pair(jacobian, where[1], error, trial.travel, radius)
        p = plan.share.astype(pair.value.dtype) * pair.value
        gain = stepper.method._log_gain(stepper.coefficients(plan), p) / plan.share
        # The true flow has log growth Re(hλ). Allow twice that, for accuracy's sake.
        spurious = jnp.nan_to_num(gain, nan=jnp.inf) - 2 * jnp.maximum(
            pair.value.real, 0
        )
        spurious = jnp.where(pair.value.imag > 0, spurious, 0)
        # Pieces shorter than any cure have met the tolerance, so their growth is true.
        grown = outgrown & (plan.share > 2.0 ** -(_TOP_LEVEL + 2))
        level = _level(old.level, age, pair, spurious, top, grown, relaxes)
        restarts = (level > old.level) | ((old.level > 0) & ~(spurious > 0))

        # A pair that passes within a step counts only for the pieces that it lasts.
        likely = (pair.doubt < _CERTAIN) | (grown & (pair.doubt < _LIKELY))
        lasts = likely & (old.level >= top) & (spurious > 0)
        growth = jnp.where(lasts, old.growth + spurious * plan.share, 0)
        earlier = jnp.where(age > 1, spurious * (age - 1).astype(gain.dtype), 0)
        incurable = harmed & lasts & (growth + earlier > _SEVERE)
        cost = jnp.int32(4 * jacobian.cost)
        return Finding(
            Oscillation(level, growth), jnp.where(restarts, 1, age), incurable, cost
        )

    return tree.when(wanted & (harmed | relaxes), look, unchanged)


def _level(
    level: Count,
    age: Count,
    pair: _Pair,
    spurious: Scalar,
    top: int,
    grown: Flag,
    relaxes: Flag,
) -> Count:
    """The level that the `pair` calls for, given its `spurious` growth in a step.

    If the solution has `grown`, that makes up for doubt about the pair.
    """
    age, p = age.astype(spurious.dtype), pair.value
    certain, amplified = pair.doubt < _CERTAIN, spurious > 0
    pieces = p.imag**2 / (jnp.abs(p.real) + _NOTABLE / age)
    needed = jnp.ceil(jnp.log2(jnp.clip(pieces, 1, 2**top))).astype(jnp.int32)
    matters = (spurious * age > _SEVERE) | (spurious > _NOTABLE)
    rises = matters & (certain | grown) & (level < top)
    falls = relaxes & ~amplified & ((needed < level) | ~certain)
    lowered = level - falls.astype(jnp.int32)
    return jnp.where(rises, jnp.maximum(needed, level + 1), lowered)


def _complex_pair(
    jacobian: Jacobian, y: Y, error: Y, chord: Y, radius: Scalar
) -> _Pair:
    """The complex eigenvalue whose modes make up the `error`, if any do.

    A mild pair spans the error and the `chord`. A stiff one may be lost there among the
    slow modes, but spans the error's first two images.
    """
    round_off = jacobian.error

    def project(n, carry):
        # Even iterations take the image of v. Odd ones take that of u, and then do
        # Rayleigh-Ritz on the plane of the two.
        v, jv, best = carry
        odd = n % 2 == 1
        u = tree.where(n == 1, chord, jv)
        u = tree.axpy(jnp.where(odd, -tree.dot(v, u), 0), v, u)
        u = tree.scale(tree.reciprocal(tree.norm(u)), u)
        ju = jacobian.apply(y, u)[1]
        a, b, c, d, skew = tree.dots((v, jv), (v, ju), (u, jv), (u, ju), (u, v))
        outside = tree.axpy(-a, v, jv), tree.axpy(-b, v, ju)
        outside = tree.axpy(-c, u, outside[0]), tree.axpy(-d, u, outside[1])
        residual = jnp.sqrt(sum(tree.dots(*((x, x) for x in outside))))
        real, imag = (a + d) / 2, jnp.sqrt(jnp.maximum(-b * c - (a - d) ** 2 / 4, 0))
        # A stiff mode outside the plane moves a mild pair only by the residual's square
        # over its own rate.
        shift = residual**2 / jnp.maximum(radius, jnp.hypot(real, imag))
        mild = (imag < 2) & (shift < 0.2 * imag * jnp.minimum(imag, 1))
        doubt = jnp.where(mild, 0, residual / imag)
        found = odd & (imag > 30 * round_off * jnp.abs(real)) & (abs(skew) < 0.01)
        pair = _Pair(value=jax.lax.complex(real, imag), doubt=doubt)
        best = tree.where(found & (doubt < best.doubt), pair, best)
        return u, tree.where(odd, jv, ju), best

    # In their own units, so that no square overflows.
    units = tree.reciprocal(jnp.max(tree.peaks(error, chord), axis=1, initial=0))
    error, chord = tree.scale(units[0], error), tree.scale(units[1], chord)
    zero = jnp.zeros_like(radius)
    init = error, error, _Pair(value=jax.lax.complex(zero, zero), doubt=zero + 1)
    return jax.lax.fori_loop(0, 4, project, tree.batched_with(init, error))[2]
