"""A closer look at a piece whose error is more than each entry's own noise explains.

Noise also comes from other entries, and following it takes evaluations of the drift. So
that is done only when a test calls for it, and once for all the tests.
"""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import PyTree

from ..._base import tree
from ..._base.types import Count, Flag, Y
from ..._control.safeguard import AbstractSafeguard
from ..._control.trial import Trial
from . import noise
from .noise import Noise


class AbstractErrorTest(AbstractSafeguard):
    """A safeguard that compares an error with the allowance for noise."""

    @abc.abstractmethod
    def screen(self, trial: Trial) -> tuple[Flag, PyTree]:
        """Whether the error exceeds `noise.direct`, and the finding if it does not."""

    @abc.abstractmethod
    def exceeds(self, trial: Trial, at_start: Y, allowance: Noise) -> Flag:
        """`at_start` is the slope at the piece's start."""

    @abc.abstractmethod
    def conclude(
        self, trial: Trial, at_start: Y, allowance: Noise, wanted: Flag
    ) -> PyTree:
        """The finding, given the last allowance."""

    def finding(self, trial: Trial) -> tuple[PyTree, Count | int]:
        """And the evaluations of the look, which are charged to the first test."""
        return trial.measure(_look)[type(self)]


def _look(trial: Trial) -> dict[type, tuple[PyTree, Count | int]]:
    tests = [x for x in trial.safeguards if isinstance(x, AbstractErrorTest)]
    raised, otherwise = zip(*(test.screen(trial) for test in tests))

    def look() -> tuple[list[PyTree], Count]:
        at_start = trial.probe(trial.y0)
        exceeds: Callable[[Noise], Flag] = lambda allowance: tree.any_of(
            wanted & test.exceeds(trial, at_start, allowance)
            for test, wanted in zip(tests, raised)
        )
        allowance, probes = noise.follow(trial, at_start, exceeds)
        found = [
            tree.where(wanted, test.conclude(trial, at_start, allowance, wanted), other)
            for test, wanted, other in zip(tests, raised, otherwise)
        ]
        return found, 1 + probes

    found, cost = tree.when(tree.any_of(raised), look, (list(otherwise), jnp.int32(0)))
    return {type(x): (found[n], 0 if n else cost) for n, x in enumerate(tests)}
