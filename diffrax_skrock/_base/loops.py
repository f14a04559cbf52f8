"""JAX's `while_loop`, with the scalars of the carry packed into a few vectors.

XLA compiles one kernel for each array that a loop updates, however small it is.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.tree_util as jtu

from .types import Flag

_T = TypeVar("_T")

# XLA fuses a concatenation of at most this many operands.
_WIDTH = 8


def _packing(like: _T) -> tuple[Callable[[_T], Any], Callable[[Any], _T]]:
    leaves, structure = jtu.tree_flatten(like)
    dtypes, kinds = [jnp.result_type(x) for x in leaves], {}
    stored = [jnp.dtype("int32") if d == jnp.bool_ else d for d in dtypes]
    for n, x in enumerate(leaves):
        kinds.setdefault(stored[n] if jnp.ndim(x) == 0 else str(n), []).append(n)
    groups = [
        ns[k : k + _WIDTH] for ns in kinds.values() for k in range(0, len(ns), _WIDTH)
    ]

    def pack(carry):
        xs = structure.flatten_up_to(carry)
        stack = lambda ns: jnp.stack([jnp.asarray(xs[n], stored[n]) for n in ns])
        return [stack(ns) if len(ns) > 1 else xs[ns[0]] for ns in groups]

    def unpack(packed):
        xs = {}
        for ns, x in zip(groups, packed):
            several = {n: x[k].astype(dtypes[n]) for k, n in enumerate(ns) if ns[1:]}
            xs |= several or {ns[0]: x}
        return structure.unflatten(xs[n] for n in sorted(xs))

    return pack, unpack


def while_loop(cond: Callable[[_T], Flag], body: Callable[[_T], _T], init: _T) -> _T:
    pack, unpack = _packing(init)
    step = lambda x: pack(body(unpack(x)))
    return unpack(jax.lax.while_loop(lambda x: cond(unpack(x)), step, pack(init)))
