"""Finds complex eigenvalues that the method amplifies.

On a pair a ± ib, a piece of length θ is stable while θ b² is under about |a|. So the
cure is shorter pieces. Where none is short enough, the solve is refused.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from .._base import Count, Flag, Scalar, Y, loops, tree
from .._control.jacobian import Jacobian
from .._control.state import FAILURES, Kept, first_failure
from .._control.step import Progress, Step
from .._control.trial import AbstractSafeguard, Trial, Verdict
from .._equation.equation import Drift
from .._equation.split import Split
from .._stages.ladder import HALVES

# Pieces are cut to 2^−level of a step, up to this level.
_TOP_LEVEL = 6
# The spurious log growth that calls for shorter pieces: in one step, and in total.
_NOTABLE, _SEVERE = 0.02, 0.35
# Bounds on `_Pair.doubt`.
_CERTAIN, _LIKELY = 0.03, 0.3
# With the Jacobian: for the first two planes in which a pair is sought, and at most.
_PLAIN, _PRODUCTS = 4, 8


class _Pair(NamedTuple):
    """An eigenvalue of h times the Jacobian, off the real axis; or zero."""

    real: Scalar
    imag: Scalar
    # Its residual over its imaginary part. Unless that is small, it may be the mean of
    # several pairs, or stand for a chain of real modes.
    doubt: Scalar


class Oscillation(AbstractSafeguard):
    level: Count
    # At level 0, the steps since a leaf or its error doubled. Above, the steps that
    # have amplified the pair.
    age: Count
    # The spurious log growth of this step's pieces at the top level.
    growth: Scalar
    # Whether the last look included a `SlowTerm`. `None` if there is none.
    thawed: Flag | None

    reads_error: ClassVar[bool] = True

    @classmethod
    def applies(cls, step: Step) -> bool:
        y = step.start.y
        return tree.size(y) > 1 or any(map(jnp.iscomplexobj, jax.tree.leaves(y)))

    @classmethod
    def init(cls, step: Step, kept: Kept) -> Self:
        thawed = None if step.stepper.equation.slow is None else kept.is_slow
        return cls(kept.level, kept.age, step.stepper.zero, thawed)

    @property
    def is_slow(self) -> Flag:
        return jnp.asarray(self.thawed is not None and self.thawed & (self.level > 0))

    @property
    def longest(self) -> Scalar:
        most = 1 << _TOP_LEVEL
        return (most >> self.level).astype(self.growth.dtype) * (1 / most)

    def demand(self, step: Step, at: Progress, stiffness: Scalar) -> Verdict:
        return Verdict(longest=self.longest, refreshes=self.is_slow)

    def judge(self, trial: Trial) -> tuple[Verdict, "Oscillation"]:
        growth = trial.growth
        grows = growth.doubled_by_error(trial.plan.share, self.age) | (self.growth > 0)
        # The noise of a stiffer mode may hide the error, but not the growth.
        swells = jnp.any(growth.state_doubled) & jnp.any(growth.kick > 0)
        watches = (trial.tries == 0) & (self.level > 0)
        wanted = trial.passed & (grows | swells | watches)
        examine = lambda: _examine(trial, self, grows | watches)
        nothing = self, jnp.array(False), jnp.int32(0)
        new, incurable, cost = tree.when(wanted, examine, nothing)
        cures = new.level > self.level
        verdict = Verdict(
            rejects=cures,
            longest=jnp.where(cures, new.longest, 1),
            failure=first_failure((grows & incurable, FAILURES.oscillatory)),
            cost=cost,
            slow_cost=0 if new.thawed is None else jnp.where(new.thawed, cost, 0),
        )
        doubled = trial.passed & jnp.any(growth.either_doubled) & (new.level == 0)
        # `keep` counts the step that this piece ends.
        age = jnp.where(doubled, (~trial.ends_step).astype(jnp.int32), new.age)
        return verdict, dataclasses.replace(new, age=age)

    def keep(self, kept: Kept) -> Kept:
        return kept._replace(level=self.level, age=self.age + 1, is_slow=self.is_slow)


def _examine(
    trial: Trial, old: Oscillation, errs: Flag
) -> tuple[Oscillation, Flag, Count]:
    """Looks for a pair. Also returns whether no level cures it, and the cost."""
    step, plan, age = trial.step, trial.plan, old.age
    (time, y), stepper = trial.site, step.stepper
    drift, error, thaws = _suspected(trial, old.is_slow)
    jacobian = step.jacobian(time, drift)
    # In units of the error, so that no square overflows.
    size, vectors = jnp.max(trial.growth.error), (error, trial.travel)
    error, travel = jax.tree.map(lambda x: x / size.astype(x.dtype), vectors)
    # Without noise to renew them, stiffer modes fade and hide nothing.
    most = jnp.where(jnp.any(trial.growth.kick > 0), _PRODUCTS, _PLAIN)
    pair, products = _complex_pair(jacobian, y, error, travel, trial.found, most)
    p = jax.lax.complex(plan.share * pair.real, plan.share * pair.imag)
    gain = stepper.method._log_gain(trial.coefficients, p)
    if step.slow is not None and thaws is not None:
        # A frozen term takes Euler's step, for as much of the pair as its ρ allows.
        part = jnp.minimum(step.slow.stiffness / jnp.hypot(pair.real, pair.imag), 1)
        excess = jnp.maximum(jnp.log(abs(1 + p)) - gain, 0)
        gain = gain + jnp.where(thaws, part * excess, 0)
    gain = gain / plan.share
    # The true flow has log growth Re(hλ). Allow twice that, for accuracy's sake.
    spurious = jnp.nan_to_num(gain, nan=jnp.inf) - 2 * jnp.maximum(pair.real, 0)
    spurious = jnp.where(pair.imag > 0, spurious, 0)

    # Growth in a piece that is already shorter than any cure is real growth.
    grown = jnp.any(trial.growth.state_doubled) | trial.growth.error_dwarfs_state
    grown = grown & errs & (plan.share > 2.0 ** -(_TOP_LEVEL + 2))
    level = _level(trial, old, pair, spurious, grown)
    restarts = (level > old.level) | ((old.level > 0) & ~(spurious > 0))

    # A pair that passes within a step counts only for the pieces that it lasts.
    likely = (pair.doubt < _CERTAIN) | (grown & (pair.doubt < _LIKELY))
    lasts = likely & (old.level >= _top(step)) & (spurious > 0)
    now = jnp.where(lasts, old.growth + spurious * plan.share, 0)
    earlier = jnp.where(age > 1, spurious * (age - 1).astype(gain.dtype), 0)
    new = Oscillation(level, jnp.where(restarts, 1, age), now, thaws)
    # A step that has run out of pieces may blow up before the top level is reached.
    sudden = likely & grown & (trial.at.pieces > 0) & (spurious * plan.share > _SEVERE)
    incurable = sudden | (lasts & (now + earlier > _SEVERE))
    return new, incurable, products * jacobian.cost


def _suspected(trial: Trial, is_slow: Flag) -> tuple[Drift, Y, Flag | None]:
    """The drift and the error to examine, and whether those include a `SlowTerm`."""
    drift, slow, out = trial.step.stepper.equation.drift, trial.step.slow, trial.outcome
    error = tree.where(out.sharp, out.error, tree.sub(trial.slope, out.slope))
    if slow is None or not isinstance(drift, Split):
        return drift, error, None
    # It is a suspect if its error rivals that of all the pieces since it was frozen.
    lag, own = trial.layout.peaks(trial.lag, error)
    pieces = jnp.where(slow.due, 1, trial.at.pieces + 1).astype(own.dtype)
    thaws = slow.frozen & (is_slow | jnp.any(2 * lag > pieces * own))
    drift = dataclasses.replace(drift, joined=thaws | ~slow.frozen)
    # Its error shows the pair without the noise of the stiff modes.
    return drift, tree.where(thaws, trial.lag, error), thaws


def _level(
    trial: Trial, old: Oscillation, pair: _Pair, spurious: Scalar, grown: Flag
) -> Count:
    """The level that the `pair` calls for, given its `spurious` growth in a step.

    If the solution has `grown`, that makes up for doubt about the pair.
    """
    level, age, top = old.level, old.age.astype(spurious.dtype), _top(trial.step)
    # A tapered piece is two substeps or more, except for a frozen term.
    substeps = jnp.where(trial.step.stepper.method._tapers & ~old.is_slow, HALVES, 1.0)
    pieces = pair.imag**2 / (jnp.abs(pair.real) + _NOTABLE / age) / substeps
    pieces = jnp.clip(pieces, 1, (1 << top).astype(pieces.dtype))
    needed = jnp.ceil(jnp.log2(pieces)).astype(jnp.int32)
    matters = (spurious * age > _SEVERE) | (spurious > _NOTABLE)
    rises = matters & ((pair.doubt < _CERTAIN) | grown) & (level < top)
    relaxes = (trial.tries == 0) & (level > 0) & ~(spurious > 0)
    falls = relaxes & ((needed < level) | (pair.doubt > _LIKELY))
    lowered = level - falls.astype(jnp.int32)
    return jnp.where(rises, jnp.maximum(needed, level + 1), lowered)


def _top(step: Step) -> Count:
    """At least 1, so that a step which cannot be divided still watches."""
    return jnp.clip(30 - jax.lax.clz(jnp.int32(step.max_pieces)), 1, _TOP_LEVEL)


def _complex_pair(
    jacobian: Jacobian, y: Y, error: Y, chord: Y, radius: Scalar, most: Count
) -> tuple[_Pair, Count]:
    """The complex eigenvalue whose modes make up the `error`, and the products taken.

    A mild pair spans the error and the `chord`. A stiff one may be lost there among the
    slow modes, but spans the error's first two images. Stiffer real modes hide it from
    both, so each further plane has one filtered out: Arnoldi's method, restarted.
    """
    round_off, tiny = jacobian.error, jnp.finfo(radius.dtype).tiny

    def project(carry):
        # Products 0 and 2 are the image of v. The others are that of u, and are
        # followed by Rayleigh-Ritz on the plane of the two.
        n, v, jv, best, shift, _ = carry
        plane = (n == 1) | (n > 2)
        u = tree.where(n == 1, chord, jv)
        u = tree.axpy(jnp.where(plane, -tree.dot(v, u), 0), v, u)
        u = tree.scale(jnp.sqrt(tree.reciprocal(tree.dot(u, u))), u)
        ju = jacobian.apply(y, u)[1]
        a, b, c, d, skew = tree.dots((v, jv), (v, ju), (u, jv), (u, ju), (u, v))
        outside = tree.axpy(-a, v, jv), tree.axpy(-b, v, ju)
        outside = tree.axpy(-c, u, outside[0]), tree.axpy(-d, u, outside[1])
        square = sum(tree.dots(*((x, x) for x in outside)))
        real, gap = (a + d) / 2, b * c + (a - d) ** 2 / 4
        root = jnp.sqrt(abs(gap))
        imag = jnp.where(gap < 0, root, 0)
        # A stiff mode outside the plane moves a mild pair only by the residual's square
        # over its own rate.
        rate = jnp.maximum(radius, jnp.maximum(abs(real), imag))
        mild = (imag < 2) & (square < 0.2 * rate * imag * jnp.minimum(imag, 1))
        doubt = jnp.where(mild & (n < _PLAIN), 0, jnp.sqrt(square) / imag)
        found = plane & (imag > 30 * round_off * jnp.abs(real)) & (abs(skew) < 0.01)
        hidden = (doubt < _LIKELY) & (2 * jnp.hypot(real, imag) < radius)
        found = found & ((n < _PLAIN) | hidden) & (doubt < best.doubt)
        best = tree.where(found, _Pair(real, imag, doubt), best)

        # The next v is u, or v itself, or (J − shift) v, all of whose images are known.
        filters = n + 1 >= _PLAIN
        is_stiff = (real - root < shift / 8) & (gap > 0)
        shift = jnp.where(filters & is_stiff, real - root, shift)
        of_v, of_u = a - shift, c
        norm = jax.lax.rsqrt(of_v**2 + of_u**2 + tiny)
        of_v = jnp.where(filters, norm * of_v, plane.astype(a.dtype))
        of_u = jnp.where(filters, norm * of_u, 1 - of_v)
        v, jv = (tree.axpy(of_v, x, tree.scale(of_u, z)) for x, z in ((v, u), (jv, ju)))
        pending = ~filters | ((best.doubt >= _CERTAIN) & (n + 1 < most))
        return n + 1, v, jv, best, shift, pending

    zero = jnp.zeros_like(radius)
    init = jnp.int32(0), error, error, _Pair(zero, zero, zero + 1), -radius, zero == 0
    init = tree.batched_with(init, error)
    n, _, _, pair, *_ = loops.while_loop(lambda carry: carry[-1], project, init)
    return pair, n
