"""JAX's `while_loop` for work that is seldom needed, compiled to few kernels.

XLA compiles one kernel for each array that a loop updates, however small it is, so the
scalars are packed into a few vectors. It also compiles one for each operation that it
moves out of a loop, and runs that even if the loop never does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from . import Flag

_T = TypeVar("_T")

# XLA fuses a concatenation of at most this many operands.
_WIDTH = 8


def _packing(like: _T) -> tuple[Callable[[_T], Any], Callable[[Any], _T]]:
    leaves, structure = jax.tree.flatten(like)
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
    pending, step = lambda x: cond(unpack(x)), lambda x: pack(body(unpack(x)))
    # In a branch, the body keeps the operations that XLA would move out of the loop.
    branch = lambda x: jax.lax.cond(eqxi.unvmap_any(pending(x)), step, lambda x: x, x)
    return unpack(jax.lax.while_loop(pending, branch, pack(init)))
