"""Finds a drift that blows up where an entry crosses zero.

The Jacobian at a piece's ends does not show such a pole. The slope at zero does.
"""

from typing import Self

import jax
import jax.numpy as jnp

from .._base import Flag, Scalar, Y, tree
from .._control import pieces
from .._control.growth import NOISE_MARGIN
from .._control.state import FAILURES, first_failure
from .._control.trial import AbstractSafeguard, Trial, Verdict
from .measures import noise

# A slope that is this many times those at both ends marks a pole.
_POLE = 64


class Poles(AbstractSafeguard):
    def judge(self, trial: Trial) -> tuple[Verdict, Self]:
        own = trial.measure(noise.direct).own
        crossing = tree.peak(_crossings(trial, own))
        wanted = trial.passed & (crossing > 0)
        look = lambda: (_has_pole(trial, own, crossing), jnp.int32(2))
        pole, cost = tree.when(wanted, look, (jnp.array(False), jnp.int32(0)))
        longest = jnp.where(pole, pieces.restarted(trial), 1)
        failure = first_failure((pole, FAILURES.abrupt))
        return Verdict(pole, longest=longest, failure=failure, cost=cost), self


def _crossings(trial: Trial, own_noise: Y) -> Y:
    """Where the drift carries an entry through zero and on, how far along the chord."""

    def leaf(y0, y1, mean, last, kick, own):
        y0, y1, mean, last = (x.real for x in (y0, y1, mean, last))
        up = (y0 < 0) & (y1 > 0) & (mean > 0) & (last > 0)
        down = (y0 > 0) & (y1 < 0) & (mean < 0) & (last < 0)
        quiet = abs(y1) > NOISE_MARGIN * jnp.maximum(own, abs(kick))
        if trial.equation.is_random:
            # Noise from other entries shows as a slope far above the mean one.
            quiet = quiet & (abs(last) < NOISE_MARGIN * abs(mean))
        return jnp.where((up | down) & quiet, y0 / (y0 - y1), 0)

    out, slopes = trial.outcome, (trial.travel, trial.slope)
    return jax.tree.map(leaf, trial.y0, out.end.y, *slopes, out.kick, own_noise)


def _has_pole(trial: Trial, own_noise: Y, crossing: Scalar) -> Flag:
    """In the entry that crosses zero last, at this fraction of the chord."""
    chord, marks = trial.chord, _crossings(trial, own_noise)
    # Within round-off, since XLA may compute the marks differently here.
    least = (1 - 8 * tree.epsilon(marks)) * crossing
    chosen = jax.tree.map(lambda x: x.astype(least.dtype) >= least, marks)
    weights = jax.tree.map(lambda on, x: jnp.where(on, jnp.sign(x), 0), chosen, chord)
    # The real part is made exactly zero, since the pole may be within round-off of it.
    pin = lambda on, x: jnp.where(on, x - x.real.astype(x.dtype), x)
    at_zero = jax.tree.map(pin, chosen, tree.axpy(crossing, chord, trial.y0))
    slopes = trial.probe(trial.y0), trial.probe(at_zero), trial.slope, chord
    first, middle, last, motion = tree.dots(*((weights, x) for x in slopes))
    huge = _POLE * jnp.maximum(jnp.maximum(abs(first), abs(last)), motion)
    # A rate that saturates, as Michaelis and Menten's does, is nearly constant on both
    # sides of its pole. The pole lies just beyond zero, where the rate stops.
    stops = (first > 0) & (middle < jnp.minimum(first, last) / 2)
    return stops | (abs(middle) > huge)
