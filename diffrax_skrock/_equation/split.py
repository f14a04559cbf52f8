"""A drift with a `SlowTerm`, which is either frozen or has joined the stages."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax

from .._base import Flag, ScalarLike, Y, tree


class Split(eqx.Module):
    """The `fast` drift, plus the `slow` one if `joined`, or else the constant `force`.

    Without `joined`, it is always frozen.
    """

    fast: Callable[[ScalarLike, Y], Y]
    force: Y
    slow: Callable[[ScalarLike, Y], Y] | None = None
    joined: Flag | None = None
    # Whether to ask first if any lane of a `vmap` has joined.
    branches: bool = eqx.field(static=True, default=True)

    def __call__(self, c: ScalarLike, y: Y) -> Y:
        slow, joined, force = self.slow, self.joined, self.force
        if slow is None or joined is None:
            return tree.add(self.fast(c, y), force)
        value = lambda: slow(c, tree.stand_in(~joined, y))
        if self.branches:
            return tree.add(self.fast(c, y), tree.when(joined, value, force))
        return tree.add(self.fast(c, y), tree.where(joined, value(), force))


def cases(holder: Any) -> list[tuple[Flag | bool, Callable[[Any], Any]]]:
    """That no lane has joined, and that some has, for a PyTree that holds a `Split`.

    Each is whether it applies, and a function that frees the PyTree, or its tangent,
    of the branch. The stages have a loop for each. A branch at every stage would be
    slow, and its derivative would add zero to each of the slow term's parameters.
    """
    splits = filter(_is_split, jax.tree.leaves(holder, is_leaf=_is_split))
    joined = next((split.joined for split in splits), None)
    if joined is None:
        return [(True, lambda x: x)]
    some = eqxi.unvmap_any(joined)
    frozen, mixed = _replacing(slow=None, joined=None), _replacing(branches=False)
    return [(~some, frozen), (some, mixed)]


def _is_split(x: object) -> bool:
    return isinstance(x, Split)


def _replacing(**fields: Any) -> Callable[[Any], Any]:
    leaf = lambda x: dataclasses.replace(x, **fields) if _is_split(x) else x
    return lambda holder: jax.tree.map(leaf, holder, is_leaf=_is_split)
