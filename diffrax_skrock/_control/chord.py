"""What lies between the ends of a piece: a steep part, a kink or a pole.

The Jacobian at the ends shows none of these.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jax.tree_util as jtu

from .._base import loops, tree
from .._base.types import Count, Flag, Scalar, Y
from .noise import MARGIN, Noise
from .trial import Trial

# A part of the chord narrower than 2^−this counts as a point.
_BISECTIONS = 24
# Over two bisections, the change of a smooth slope falls to a quarter. That of a square
# root about its zero falls to no less than 0.35.
_SMOOTH = 0.3
# A slope that is this many times those at both ends marks a pole.
_POLE = 64


def secant(trial: Trial, at_start: Y) -> Scalar:
    """The h·ρ along the chord. A saturating drift is steep only between the ends."""
    unit = lambda v: trial.layout.scale(tree.reciprocal(trial.scales), v)
    chord, fall = unit(trial.chord), unit(tree.sub(at_start, trial.slope))
    product, square = tree.dots((fall, chord), (chord, chord))
    return product * tree.reciprocal(square)


def crossings(trial: Trial, noise: Noise) -> Y:
    """Where the drift carries an entry through zero and on, how far along the chord."""

    def leaf(y0, y1, mean, last, kick, own):
        y0, y1, mean, last = (x.real for x in (y0, y1, mean, last))
        up = (y0 < 0) & (y1 > 0) & (mean > 0) & (last > 0)
        down = (y0 > 0) & (y1 < 0) & (mean < 0) & (last < 0)
        quiet = abs(y1) > MARGIN * jnp.maximum(own, abs(kick))
        if trial.equation.is_random:
            # Noise from other entries shows as a slope far above the mean one.
            quiet = quiet & (abs(last) < MARGIN * abs(mean))
        return jnp.where((up | down) & quiet, y0 / (y0 - y1), 0)

    out, slopes = trial.outcome, (trial.travel, trial.slope)
    return jtu.tree_map(leaf, trial.y0, out.end.y, *slopes, out.kick, noise.own)


def marks(trial: Trial, noise: Noise, crossing: Scalar) -> Y:
    """Largest in the entry that has crossed zero, or else has moved most."""
    motion = trial.layout.scale(tree.reciprocal(trial.scales), trial.chord)
    return tree.where(crossing > 0, crossings(trial, noise), tree.magnitude(motion))


def is_repelled(trial: Trial, outgrown: Flag) -> Flag:
    """Whether the slope rises steeply along the chord, as it does across a pole.

    Far beyond a pole it is weak. So if a leaf is `outgrown`, any push onward counts.
    """
    out = trial.outcome
    chord = trial.chord if out.first is None else tree.sub(out.end.y, out.first)
    rise = tree.sub(trial.slope, out.slope)
    product, square, push = tree.dots(
        (rise, chord), (chord, chord), (trial.slope, trial.chord)
    )
    return (product > square) | (outgrown & (push > 0))


class Features(NamedTuple):
    # The entry's drift reverses at a point, so that it chatters at any length of piece.
    kink: Flag
    pole: Flag
    cost: Count


class _Bracket(NamedTuple):
    """Fractions of the chord, and the slopes there in the direction of motion."""

    ends: tuple[Scalar, Scalar]
    slopes: tuple[Scalar, Scalar]

    @property
    def change(self) -> Scalar:
        return jnp.abs(self.slopes[0] - self.slopes[1])


def bisect(
    trial: Trial, at_start: Y, marks: Y, kinks: Flag, crossing: Scalar, wanted: Flag
) -> Features:
    """Closes in on the abrupt part of the slope, in the entry with the largest mark.

    If asked for `kinks`, it moves that entry alone, since a switch that another entry
    throws makes a transient and not chatter. Otherwise it looks for a pole, first at
    the `crossing` of zero if there is one.
    """
    top, chord = tree.peak(marks), trial.chord
    chosen = jtu.tree_map(lambda m: m.astype(top.dtype) >= top, marks)
    only = lambda v: jtu.tree_map(lambda on, x: jnp.where(on, x, 0), chosen, v)
    way, weights = tree.where(kinks, only(chord), chord), only(tree.sign(chord))
    first, last, motion = tree.dots(
        *((weights, v) for v in (at_start, trial.slope, chord))
    )
    huge = _POLE * jnp.maximum(jnp.maximum(abs(first), abs(last)), motion)
    at_zero = ~kinks & (crossing > 0)
    # A rate that saturates, as Michaelis and Menten's does, is nearly constant on both
    # sides of its pole. The pole lies just beyond zero, where the rate stops.
    stopped = jnp.where(at_zero & (first > 0), jnp.minimum(first, last) / 2, -jnp.inf)

    # The real part is made exactly zero, since the pole may be within round-off of it.
    pin = lambda on, x: jnp.where(on & at_zero, x - x.real.astype(x.dtype), x)

    def halve(carry):
        old, at, changes, _, found = carry
        n, ((a, b), (left, right)) = found.cost, old
        y = jtu.tree_map(pin, chosen, tree.axpy(at, way, trial.y0))
        slope = tree.dot(weights, trial.probe(y))
        lower = jnp.where(kinks, slope <= 0, abs(left - slope) > abs(slope - right))
        halves = _Bracket((a, at), (left, slope)), _Bracket((at, b), (slope, right))
        whole = _Bracket((a, b), (left, jnp.where(kinks, slope, right)))
        new = tree.where(n == 0, whole, tree.where(lower, *halves))

        pole = jnp.where(kinks, False, (slope < stopped) | (abs(slope) > huge))
        reverses = (new.slopes[0] > 0) & (new.slopes[1] <= 0)
        smooth = ~(new.change > jnp.where(kinks, _SMOOTH * changes[0], changes[0]))
        goes_on = ~smooth & jnp.where(kinks, reverses, ~(pole | at_zero))
        found = Features(kink=kinks & goes_on, pole=pole, cost=n + 1)
        pending = goes_on & (n < _BISECTIONS)
        return new, sum(new.ends) / 2, (changes[1], new.change), pending, found

    zero, no = jnp.zeros_like(first), jnp.array(False)
    bracket = _Bracket(ends=(zero, zero + 1), slopes=(first, last))
    at, nothing = jnp.where(at_zero, crossing, 1), Features(no, no, jnp.int32(0))
    init = bracket, at, (zero - 1, zero - 1), wanted, nothing
    return loops.while_loop(lambda c: c[3], halve, tree.batched_with(init, first))[4]
