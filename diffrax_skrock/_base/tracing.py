"""Questions that are put to a function by tracing it. Only this file reads jaxprs."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import partial_eval as pe
from jaxtyping import Array, PyTree


class Closed(eqx.Module):
    """A traced function whose leaves are exactly the arrays that it closed over.

    Custom derivatives need that. `equinox.filter_closure_convert` also insists on the
    sharding of the example arguments, which changes within `jax.shard_map`.
    """

    consts: list[Array]
    jaxpr: Any = eqx.field(static=True, repr=False)
    structure: Any = eqx.field(static=True, repr=False)

    def __init__(self, fn: Callable[..., PyTree], *examples: PyTree):
        # The lambda, since `fn` may be a module that cannot be hashed.
        traced, out = jax.make_jaxpr(lambda *xs: fn(*xs), return_shape=True)(*examples)
        self.consts = [jnp.asarray(x) for x in traced.consts]
        self.jaxpr = traced.jaxpr
        self.structure = jax.tree.structure(out)

    def __call__(self, *args: PyTree) -> PyTree:
        out = jax.core.eval_jaxpr(self.jaxpr, self.consts, *jax.tree.leaves(args))
        return self.structure.unflatten(out)

    def zeros(self) -> PyTree:
        """Shaped as the output."""
        avals = (v.aval for v in self.jaxpr.outvars)
        return self.structure.unflatten(jnp.zeros(a.shape, a.dtype) for a in avals)

    def reads(self, leaves: slice) -> bool:
        """Whether the output may depend on these leaves of the arguments."""
        # Without the effects, which would keep whatever they print.
        pure = self.jaxpr.replace(eqns=[e for e in self.jaxpr.eqns if e.outvars])
        return any(pe.dce_jaxpr(pure, [True] * len(pure.outvars))[1][leaves])

    def draws(self) -> bool:
        """Whether it draws random numbers, in any branch or loop."""
        return any(x.startswith(("random_", "threefry")) for x in _names(self.jaxpr))


def with_summands(fn: Callable[[PyTree], Any], x: PyTree) -> list[Array]:
    """`fn(x)`, and then the parts that it adds up and scales, but for the constants."""
    traced = jax.make_jaxpr(lambda x: fn(x))(x)
    jaxpr, varying = traced.jaxpr, set(map(id, traced.jaxpr.invars))
    for eqn in jaxpr.eqns:
        if not varying.isdisjoint(map(id, eqn.invars)):
            varying.update(map(id, eqn.outvars))
    parts = {id(v): v for v in jaxpr.outvars}
    for eqn in reversed(jaxpr.eqns):
        name = eqn.primitive.name
        scales = name in ("mul", "div") and id(eqn.invars[1]) not in varying
        scales = scales or name == "mul" and id(eqn.invars[0]) not in varying
        if (scales or name in ("add", "sub", "neg")) and id(eqn.outvars[0]) in parts:
            del parts[id(eqn.outvars[0])]
            parts |= {id(v): v for v in eqn.invars}
    outputs = jaxpr.outvars + [v for n, v in parts.items() if n in varying]
    jaxpr = jaxpr.replace(outvars=outputs)
    return jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(x))


def _names(jaxpr: Any) -> Iterator[str]:
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for param in jax.tree.leaves(eqn.params):
            inner = getattr(param, "jaxpr", param)
            if hasattr(inner, "eqns"):
                yield from _names(inner)


def perturbed(fn: Callable[..., PyTree], *primals: PyTree) -> list[bool]:
    """For each leaf of the output, whether its tangent is not a symbolic zero."""
    found = []

    @jax.custom_jvp
    def watch(out):
        return out

    def watch_jvp(outs, tangents):
        found[:] = [type(t) is not SymbolicZero for t in jax.tree.leaves(tangents)]
        return outs[0], tangents[0]

    watch.defjvp(watch_jvp, symbolic_zeros=True)
    watched = lambda *xs: watch(fn(*xs))
    out = jax.eval_shape(lambda *xs: jax.jvp(watched, xs, xs)[0], *primals)
    return found or [False] * len(jax.tree.leaves(out))
