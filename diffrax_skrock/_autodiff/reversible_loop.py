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
import jax.tree_util as jtu
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._base.tracing import perturbed
from .._base.types import Count, Flag
from .checkpoints import Checkpoints

_Leaves = list[Any]
_Body = Callable[[Count, PyTree, PyTree], PyTree]


class Retried(NamedTuple):
    """A way to undo iterations that may go wrong, and is then tried once more."""

    previous: _Body
    # `(last, first as recovered) -> (another last, whether to start again from it)`
    retry: Callable[[PyTree, PyTree], tuple[PyTree, Flag]]


_Previous = _Body | Retried | Checkpoints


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
    previous: _Previous,
    count: Count,
    primals: tuple[PyTree, PyTree],
    tangents: tuple[PyTree, PyTree],
    last: PyTree,
) -> PyTree:
    """The tangent of `last`, given `for i in range(count): x = body(i, params, x)`.

    `primals` is `(params, first)`, and `tangents` has `None` for each unperturbed
    leaf. `previous(i, params, x)` undoes iteration `i`, unless it is `Checkpoints`.
    Neither function may close over a tracer. `count` is shared by all lanes of a
    `vmap`, so both must leave a lane that needs fewer iterations as it is.
    """
    (params, first), (t_params, t_first) = primals, tangents
    params, static = eqx.partition(params, eqx.is_array)
    p_leaves, p_tree = jtu.tree_flatten(params)
    x_leaves, x_tree = jtu.tree_flatten(first)

    def on_leaves(fn: _Body) -> _Body:
        def flat_fn(i, p, x):
            out = fn(i, eqx.combine(p_tree.unflatten(p), static), x_tree.unflatten(x))
            return jtu.tree_leaves(out)

        return flat_fn

    def on_pair(fn: Callable) -> Callable:
        def flat_fn(last, first):
            last, again = fn(x_tree.unflatten(last), x_tree.unflatten(first))
            return jtu.tree_leaves(last), again

        return flat_fn

    flat_body = on_leaves(body)
    t_params = p_tree.flatten_up_to(t_params)
    t_first = x_tree.flatten_up_to(t_first)
    t_first = _spread(flat_body, count, p_leaves, x_leaves, t_params, t_first)
    operands = _Operands(
        count, p_leaves, x_leaves, jtu.tree_leaves(last), t_params, t_first
    )
    out = iter(_bind(flat_body, _lift(on_leaves, on_pair, previous), operands))
    return x_tree.unflatten([None if t is None else next(out) for t in t_first])


def checkpointed_loop(
    body: _Body,
    checkpoints: Checkpoints,
    count: Count,
    params: PyTree,
    first: PyTree,
    last: PyTree | None = None,
) -> PyTree:
    """The loop of `loop_tangent`, with its derivative. Given `last`, it is not run."""

    @eqx.filter_custom_jvp
    def run(params, first, count, last):
        if last is not None:
            return last
        step = lambda i, x: body(i, params, x)
        return jax.lax.fori_loop(jnp.zeros_like(count), count, step, first)

    @run.def_jvp
    def run_jvp(primals, tangents):
        _, first, count, _ = primals
        t_last = loop_tangent(
            body, checkpoints, count, primals[:2], tangents[:2], first
        )
        return run(*primals), t_last

    return run(params, first, count, last)


def _lift(on_body: Callable, on_retry: Callable, previous: _Previous) -> _Previous:
    if isinstance(previous, Retried):
        return Retried(on_body(previous.previous), on_retry(previous.retry))
    return previous if isinstance(previous, Checkpoints) else on_body(previous)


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
    while any(t is None and eqx.is_inexact_array(a) for a, t in zip(x, t_x)):
        found = perturbed(moving, _pick(p, t_p), _pick(x, t_x))
        new = [
            on and t is None and eqx.is_inexact_array(a)
            for on, a, t in zip(found, x, t_x)
        ]
        if not any(new):
            break
        t_x = [jnp.zeros_like(a) if on else t for on, a, t in zip(new, x, t_x)]
    return t_x


def _bind(body: _Body, previous: _Previous, operands: _Operands) -> list[Array]:
    leaves, tree = jtu.tree_flatten(operands)
    return _loop_tangent_p.bind(*leaves, body=body, previous=previous, tree=tree)


def _restrict(body: _Body, i: Count, ops: _Operands, x: _Leaves) -> Callable:
    """Iteration `i` as a function of the perturbed leaves alone."""

    def restricted(p_live, x_live):
        out = body(i, _merge(p_live, ops.params), _merge(x_live, x))
        return _pick(out, ops.t_first), out

    return restricted


def _impl(*leaves, body, previous, tree):
    ops = tree.unflatten(leaves)

    def forwards(i, carry):
        x, t_x = carry
        live = (_pick(ops.params, ops.t_params), _pick(x, t_x))
        fn = _restrict(body, i, ops, x)
        _, t_x, x = jax.jvp(fn, live, (ops.t_params, t_x), has_aux=True)
        return x, t_x

    init = (ops.first, ops.t_first)
    _, t_last = jax.lax.fori_loop(jnp.zeros_like(ops.count), ops.count, forwards, init)
    return jtu.tree_leaves(t_last)


def _transpose(cts, *leaves, body, previous, tree):
    ops = tree.unflatten(leaves)
    p_live = _pick(ops.params, ops.t_params)

    def backwards(n, carry):
        kept, ct_x, ct_p = carry
        i = ops.count - 1 - n
        if isinstance(previous, Checkpoints):
            forwards = lambda i, x: body(i, ops.params, x)
            x, kept = previous.recall(forwards, i, n == 0, kept)
        else:
            undo = previous.previous if isinstance(previous, Retried) else previous
            x = kept = undo(i, ops.params, kept)
        fn = _restrict(body, i, ops, x)
        _, pullback, _ = jax.vjp(fn, p_live, _pick(x, ct_x), has_aux=True)
        more, ct_x = pullback(ct_x)
        return kept, ct_x, jtu.tree_map(jnp.add, ct_p, more)

    cts = iter(cts)
    ct_x = [None if t is None else ad.instantiate_zeros(next(cts)) for t in ops.t_first]
    kept = previous.empty(ops.first) if isinstance(previous, Checkpoints) else ops.last
    init, zero = (ct_x, jtu.tree_map(jnp.zeros_like, p_live)), jnp.zeros_like(ops.count)
    run = lambda kept: jax.lax.fori_loop(zero, ops.count, backwards, (kept, *init))

    def attempt(carry):
        assert isinstance(previous, Retried)
        left, last, _ = carry
        first, *found = run(last)
        last, again = previous.retry(last, first)
        return jnp.where(eqxi.unvmap_any(jnp.any(again)), left - 1, 0), last, (*found,)

    if isinstance(previous, Retried):
        tries = jnp.where(ops.count > 0, 2, zero)
        ct_x, ct_p = jax.lax.while_loop(
            lambda c: c[0] > 0, attempt, (tries, kept, init)
        )[2]
    else:
        _, ct_x, ct_p = run(kept)
    cts = jtu.tree_leaves((ct_p, ct_x))
    cts = [None] * (len(leaves) - len(cts)) + cts
    return [ct if ad.is_undefined_primal(x) else None for ct, x in zip(cts, leaves)]


def _abstract_eval(*leaves, body, previous, tree):
    return [t for t in tree.unflatten(leaves).t_first if t is not None]


def _jvp(primals, tangents, **params):
    tangents = [None if type(t) is ad.Zero else t for t in tangents]
    return eqx.filter_jvp(ft.partial(_impl, **params), tuple(primals), tuple(tangents))


def _batch(axis_data, leaves, axes, *, body, previous, tree):
    ops, axes = tree.unflatten(leaves), tree.unflatten(axes)
    if not jtu.tree_leaves(axes):
        out = _bind(body, previous, ops)
        return out, [None] * len(out)

    def to_front(x, axis):
        if x is None:
            return None
        if axis is None:
            return jax.lax.broadcast(x, (axis_data.size,))
        return jnp.moveaxis(x, axis, 0)

    def batched(xs, xs_axes, mask=None):
        mask = [True] * len(xs) if mask is None else mask
        return [to_front(x, a) if m else x for x, a, m in zip(xs, xs_axes, mask)]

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
        batched(ops.params, axes.params, mask),
        batched(ops.first, axes.first),
        batched(ops.last, axes.last),
        batched(ops.t_params, axes.t_params, mask),
        batched(ops.t_first, axes.t_first),
    )
    out = _bind(vmap(body), _lift(vmap, ft.partial(vmap, in_axes=0), previous), ops)
    return out, [0] * len(out)


_loop_tangent_p = jax.extend.core.Primitive("reversible_loop_tangent")
_loop_tangent_p.multiple_results = True
_loop_tangent_p.def_impl(_impl)
_loop_tangent_p.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_loop_tangent_p] = _jvp
ad.primitive_transposes[_loop_tangent_p] = _transpose
batching.fancy_primitive_batchers[_loop_tangent_p] = _batch
mlir.register_lowering(_loop_tangent_p, mlir.lower_fun(_impl, multiple_results=True))
