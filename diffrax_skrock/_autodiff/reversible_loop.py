"""The derivative of a loop whose iterates can be recovered from last to first.

The tangent of such a loop is one linear primitive. Evaluating it runs the loop
forwards, and transposing it runs the loop backwards, so both modes of autodiff work
with a trip count that is known only at run time. It has its own batching rule: if the
loop is batched before it is transposed, the gradient of a shared parameter is one
matrix product, not one outer product per lane.
"""

import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.extend.core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._base import Count, Flag, Y, tree
from .._base.tracing import perturbed
from .checkpoints import Checkpoints

_Leaves = list[Any]
_Body = Callable[[Count, PyTree, PyTree], PyTree]


class Undo(NamedTuple):
    """Goes back through a loop, where `previous(i, params, x)` undoes iteration `i`."""

    previous: _Body
    # If that may go wrong, and be tried once more:
    # `(last, first as recovered) -> (another last, whether to start again from it)`
    retry: Callable[[PyTree, PyTree], tuple[PyTree, Flag]] | None = None


_Back = Undo | Checkpoints


class _Operands(NamedTuple):
    count: Any
    params: _Leaves
    first: _Leaves
    last: _Leaves
    # `None` marks a leaf that is not perturbed.
    t_params: _Leaves
    t_first: _Leaves


def loop_tangent(
    body: _Body,
    back: _Back,
    count: Count,
    primals: tuple[PyTree, PyTree],
    tangents: tuple[PyTree, PyTree],
    last: PyTree,
) -> PyTree:
    """The tangent of `last`, given `for i in range(count): x = body(i, params, x)`.

    `primals` is `(params, first)`, and `tangents` has `None` for each unperturbed
    leaf. No function may close over a tracer. `count` is shared by all lanes of a
    `vmap`, so each must leave a lane that needs fewer iterations as it is.
    """
    (params, first), (t_params, t_first) = primals, tangents
    params, static = eqx.partition(params, eqx.is_array)
    p_leaves, p_tree = jax.tree.flatten(params)
    x_leaves, x_tree = jax.tree.flatten(first)

    def on_leaves(fn: _Body) -> _Body:
        unflat = lambda p: eqx.combine(p_tree.unflatten(p), static)
        return lambda i, p, x: jax.tree.leaves(fn(i, unflat(p), x_tree.unflatten(x)))

    def on_pair(fn: Callable) -> Callable:
        def flat_fn(last, first):
            last, again = fn(x_tree.unflatten(last), x_tree.unflatten(first))
            return jax.tree.leaves(last), again

        return flat_fn

    flat_body, last = on_leaves(body), jax.tree.leaves(last)
    t_params = p_tree.flatten_up_to(t_params)
    t_first = x_tree.flatten_up_to(t_first)
    t_first = _spread(flat_body, count, p_leaves, x_leaves, t_params, t_first)
    operands = _Operands(count, p_leaves, x_leaves, last, t_params, t_first)
    out = iter(_bind(flat_body, _lift(on_leaves, on_pair, back), operands))
    return x_tree.unflatten([None if t is None else next(out) for t in t_first])


@eqx.filter_custom_jvp
def checkpointed_loop(
    body: _Body, back: Checkpoints, count: Count, params: PyTree, first: Y, last: Y
) -> Y:
    """`last`, with the derivative that it has as the end of `loop_tangent`'s loop."""
    return last


@checkpointed_loop.def_jvp
def _checkpointed_loop_jvp(primals, tangents):
    body, back, count, params, first, _ = primals
    t_last = loop_tangent(body, back, count, (params, first), tangents[3:5], first)
    return checkpointed_loop(*primals), t_last


def _lift(on_body: Callable, on_retry: Callable, back: _Back) -> _Back:
    if isinstance(back, Checkpoints):
        return back
    return Undo(on_body(back.previous), back.retry and on_retry(back.retry))


def _pick(leaves: _Leaves, tangents: _Leaves) -> _Leaves:
    return [None if t is None else x for x, t in zip(leaves, tangents)]


def _merge(picked: _Leaves, leaves: _Leaves) -> _Leaves:
    return [x if p is None else p for p, x in zip(picked, leaves)]


def _spread(
    body: _Body, i: Count, p: _Leaves, x: _Leaves, t_p: _Leaves, t_x: _Leaves
) -> _Leaves:
    """Gives a zero tangent to each leaf of `x` that the loop will come to perturb.

    The others must stay symbolic: a Brownian path refuses perturbed times.
    """
    moving = lambda p_live, x_live: body(i, _merge(p_live, p), _merge(x_live, x))
    is_still = lambda a, t: t is None and eqx.is_inexact_array(a)
    while any(map(is_still, x, t_x)):
        found = perturbed(moving, _pick(p, t_p), _pick(x, t_x))
        new = [on and is_still(a, t) for on, a, t in zip(found, x, t_x)]
        if not any(new):
            break
        t_x = [jnp.zeros_like(a) if on else t for on, a, t in zip(new, x, t_x)]
    return t_x


def _bind(body: _Body, back: _Back, operands: _Operands) -> list[Array]:
    leaves, structure = jax.tree.flatten(operands)
    return _loop_tangent_p.bind(*leaves, body=body, back=back, structure=structure)


def _restrict(body: _Body, i: Count, ops: _Operands, x: _Leaves) -> Callable:
    """Iteration `i` as a function of the perturbed leaves alone."""

    def restricted(p_live, x_live):
        out = body(i, _merge(p_live, ops.params), _merge(x_live, x))
        return _pick(out, ops.t_first), out

    return restricted


def _impl(*leaves, body, back, structure):
    ops = structure.unflatten(leaves)

    def forwards(i, carry):
        x, t_x = carry
        live = (_pick(ops.params, ops.t_params), _pick(x, t_x))
        fn = _restrict(body, i, ops, x)
        _, t_x, x = jax.jvp(fn, live, (ops.t_params, t_x), has_aux=True)
        return x, t_x

    init = (ops.first, ops.t_first)
    _, t_last = jax.lax.fori_loop(jnp.zeros_like(ops.count), ops.count, forwards, init)
    return jax.tree.leaves(t_last)


def _transpose(cts, *leaves, body, back, structure):
    ops = structure.unflatten(leaves)
    p_live = _pick(ops.params, ops.t_params)

    def backwards(n, carry):
        kept, ct_x, ct_p = carry
        i = ops.count - 1 - n
        if isinstance(back, Undo):
            x = kept = back.previous(i, ops.params, kept)
        else:
            x, kept = back.recall(lambda i, x: body(i, ops.params, x), i, n == 0, kept)
        fn = _restrict(body, i, ops, x)
        _, pullback, _ = jax.vjp(fn, p_live, _pick(x, ct_x), has_aux=True)
        more, ct_x = pullback(ct_x)
        return kept, ct_x, jax.tree.map(jnp.add, ct_p, more)

    cts = iter(cts)
    ct_x = [None if t is None else ad.instantiate_zeros(next(cts)) for t in ops.t_first]
    kept = ops.last if isinstance(back, Undo) else back.empty(ops.first)
    init, zero = (ct_x, jax.tree.map(jnp.zeros_like, p_live)), jnp.zeros_like(ops.count)
    run = lambda kept: jax.lax.fori_loop(zero, ops.count, backwards, (kept, *init))

    def attempt(retry, carry):
        left, last, _ = carry
        first, *found = run(last)
        last, again = retry(last, first)
        return jnp.where(eqxi.unvmap_any(jnp.any(again)), left - 1, 0), last, (*found,)

    if isinstance(back, Undo) and back.retry is not None:
        start = jnp.where(ops.count > 0, 2, zero), kept, init
        tries = ft.partial(attempt, back.retry)
        ct_x, ct_p = jax.lax.while_loop(lambda carry: carry[0] > 0, tries, start)[2]
    else:
        _, ct_x, ct_p = run(kept)
    cts = jax.tree.leaves((ct_p, ct_x))
    cts = [None] * (len(leaves) - len(cts)) + cts
    return [ct if ad.is_undefined_primal(x) else None for ct, x in zip(cts, leaves)]


def _abstract_eval(*leaves, body, back, structure):
    return [t for t in structure.unflatten(leaves).t_first if t is not None]


def _jvp(primals, tangents, **params):
    tangents = [None if type(t) is ad.Zero else t for t in tangents]
    return eqx.filter_jvp(ft.partial(_impl, **params), tuple(primals), tuple(tangents))


def _batch(axis_data, leaves, axes, *, body, back, structure):
    ops, axes = structure.unflatten(leaves), structure.unflatten(axes)
    if not jax.tree.leaves(axes):
        out = _bind(body, back, ops)
        return out, [None] * len(out)

    def to_front(x, axis, wanted=True):
        if not wanted:
            return x
        size = axis_data.size
        return tree.stacked(x, size) if axis is None else jnp.moveaxis(x, axis, 0)

    # A parameter stays shared between the lanes unless it or its tangent is batched.
    mask = [a is not None or b is not None for a, b in zip(axes.params, axes.t_params)]
    vmap = ft.partial(
        jax.vmap,
        in_axes=(None, [0 if m else None for m in mask], 0),
        axis_name=axis_data.name,
        axis_size=axis_data.size,
    )
    ops = _Operands(
        jnp.max(ops.count, initial=0),
        list(map(to_front, ops.params, axes.params, mask)),
        list(map(to_front, ops.first, axes.first)),
        list(map(to_front, ops.last, axes.last)),
        list(map(to_front, ops.t_params, axes.t_params, mask)),
        list(map(to_front, ops.t_first, axes.t_first)),
    )
    out = _bind(vmap(body), _lift(vmap, ft.partial(vmap, in_axes=0), back), ops)
    return out, [0] * len(out)


_loop_tangent_p = jax.extend.core.Primitive("reversible_loop_tangent")
_loop_tangent_p.multiple_results = True
_loop_tangent_p.def_impl(_impl)
_loop_tangent_p.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_loop_tangent_p] = _jvp
ad.primitive_transposes[_loop_tangent_p] = _transpose
batching.fancy_primitive_batchers[_loop_tangent_p] = _batch
mlir.register_lowering(_loop_tangent_p, mlir.lower_fun(_impl, multiple_results=True))
