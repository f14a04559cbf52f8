"""Joins a state's small leaves into one vector for each dtype.

Every operation on a PyTree compiles to a kernel for each leaf. On the joined state, the
size of a step no longer grows with their number.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import Y, tree

# A few leaves run faster apart. A large one may be sharded, which joining would undo.
_FEWEST, _LARGEST = 4, 4096


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    # The numbers of the leaves in each array of the joined state.
    groups: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(y: Y) -> "Layout":
        leaves, structure = jax.tree.flatten(y)
        kinds: dict[Any, list[int]] = {}
        for n, x in enumerate(leaves):
            kind = x.dtype if 0 < x.size <= _LARGEST else str(n)
            kinds.setdefault(kind, []).append(n)
        groups = [tuple(ns) for ns in kinds.values() if len(ns) >= _FEWEST]
        groups += [(n,) for ns in kinds.values() if len(ns) < _FEWEST for n in ns]
        return Layout(structure, tuple(x.shape for x in leaves), tuple(groups))

    @property
    def joins(self) -> bool:
        return len(self.groups) < len(self.shapes)

    def _sizes(self, group: tuple[int, ...]) -> list[int]:
        return [math.prod(self.shapes[n]) for n in group]

    def join(self, y: Y) -> Y:
        if y is None or not self.joins:
            return y
        leaves = jax.tree.leaves(y)
        joined = lambda group: jnp.concatenate([leaves[n].ravel() for n in group])
        return [joined(g) if g[1:] else leaves[g[0]] for g in self.groups]

    def split(self, y: Y) -> Y:
        if y is None or not self.joins:
            return y
        leaves = {}
        for group, x in zip(self.groups, y):
            parts = jax.lax.split(x, self._sizes(group)) if len(group) > 1 else [x]
            leaves |= {n: part.reshape(self.shapes[n]) for n, part in zip(group, parts)}
        return self.structure.unflatten(leaves[n] for n in sorted(leaves))

    def peaks(self, *trees: Y) -> list[Float[Array, " leaves"]]:
        """`tree.peaks` of joined states, by their original leaves."""
        if not self.joins:
            return tree.peaks(*trees)
        found, dtype = [], tree.real_dtype(trees)
        for group, *xs in zip(self.groups, *trees):
            if len(group) == 1:
                found.append(jnp.stack(tree.peaks(*xs)).astype(dtype))
                continue
            x = jnp.abs(jnp.stack(xs, 1)).astype(dtype)
            owners = np.repeat(np.arange(len(group)), self._sizes(group))
            x = jnp.where(jnp.isnan(x), jnp.inf, x)
            found.append(jax.ops.segment_max(x, owners, len(group), True).T)
        order = np.argsort(np.concatenate(self.groups))
        return list(jnp.concatenate(found, 1)[:, order])

    def by_leaf(self, values: Float[Array, " leaves"]) -> Y:
        """A value for each leaf, as a tree that broadcasts against a joined state."""
        if not self.joins:
            return self.structure.unflatten(list(values))
        owners = lambda g: np.repeat(g, self._sizes(g)) if len(g) > 1 else g[0]
        return [values[owners(group)] for group in self.groups]

    def scale(self, factors: Float[Array, " leaves"], y: Y) -> Y:
        multiply = lambda factor, x: factor.astype(x.dtype) * x
        return jax.tree.map(multiply, self.by_leaf(factors), y)
