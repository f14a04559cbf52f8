"""A closer look at a piece whose error is more than each entry's own noise explains.

Noise also comes from other entries, and following it takes evaluations of the drift. So
that is done only when a test calls for it, and once for all the tests.
"""

import abc
import functools as ft
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from ..._base import Count, Flag, Scalar, Y, loops, tree
from ..._control.trial import AbstractSafeguard, Trial
from . import noise
from .noise import Noise

# Each probe follows the noise through one more coupling.
_MAX_PROBES = 8


class Excess(NamedTuple):
    """The error beyond an allowance: in each entry, and its largest."""

    entries: Y
    largest: Scalar


class AbstractErrorTest(AbstractSafeguard):
    """A safeguard that compares an error with the allowance for noise."""

    @abc.abstractmethod
    def screen(self, trial: Trial) -> tuple[Flag, PyTree]:
        """Whether the error exceeds `noise.direct`, and the finding if it does not."""

    @abc.abstractmethod
    def excess(self, trial: Trial, at_start: Y, allowance: Noise) -> Y:
        """In each entry. `at_start` is the slope at the piece's start."""

    @abc.abstractmethod
    def conclude(self, trial: Trial, at_start: Y, excess: Excess) -> PyTree:
        """The finding, from the last `excess`."""

    def limit(self, trial: Trial) -> Scalar | int:
        """The largest excess for which the noise need not be followed further."""
        return 0

    def finding(self, trial: Trial) -> tuple[PyTree, Count | int]:
        """And the evaluations of the look, which are charged to the first test."""
        return trial.measure(_look)[type(self)]


class _Probes(NamedTuple):
    cost: Count
    pending: Flag
    at_start: Y
    allowance: Noise
    # The noise that the last probe saw pass to entries that have none of their own.
    passed: Y
    excesses: list[Excess]


def _look(trial: Trial) -> dict[type, tuple[PyTree, Count | int]]:
    tests = [x for x in trial.safeguards if isinstance(x, AbstractErrorTest)]
    raised, otherwise = zip(*(test.screen(trial) for test in tests))
    wanted, random = ft.reduce(jnp.logical_or, raised), trial.equation.is_random
    direct = trial.measure(noise.direct)

    # The first evaluation is at the start, and each other where noise might move that.
    def probe(old: _Probes) -> _Probes:
        first, allowance, passed = old.cost == 0, direct, old.passed
        shifted = noise.displaced(trial, passed, old.cost - 1) if random else trial.y0
        slope = trial.probe(tree.where(first, trial.y0, shifted))
        at_start = tree.where(first, slope, old.at_start)
        if random:
            found = noise.followed(trial, old.allowance, at_start, slope, old.cost - 1)
            unprobed = direct, tree.zeros_like(passed)
            allowance, passed = tree.where(first, unprobed, found)
        entries = (test.excess(trial, at_start, allowance) for test in tests)
        excesses = [Excess(x, tree.peak(x)) for x in entries]
        exceed = (x.largest > test.limit(trial) for x, test in zip(excesses, tests))
        pending = ft.reduce(jnp.logical_or, map(jnp.logical_and, raised, exceed))
        pending = pending & (old.cost < _MAX_PROBES) & random
        return _Probes(old.cost + 1, pending, at_start, allowance, passed, excesses)

    def look() -> tuple[list[PyTree], Count]:
        # The first probe reads none of these, so any arrays of the right kind will do.
        y0, own = trial.y0, direct.own
        blank = [Excess(own, trial.step.stepper.zero)] * len(tests)
        init = _Probes(jnp.int32(0), jnp.array(True), y0, Noise(own, own), y0, blank)
        init, pending = tree.batched_with(init, trial.slope), lambda x: x.pending
        last = loops.while_loop(pending, probe, init) if random else probe(init)
        pairs = zip(tests, last.excesses)
        found = [test.conclude(trial, last.at_start, x) for test, x in pairs]
        return list(map(tree.where, raised, found, otherwise)), last.cost

    found, cost = tree.when(wanted, look, (list(otherwise), jnp.int32(0)))
    return {type(x): (found[n], 0 if n else cost) for n, x in enumerate(tests)}
