"""The user's equation and observables, checked once."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._base import Args, Scalar, ScalarLike, Y, checks, tree

MakeTerms = Callable[[PRNGKeyArray, Scalar], diffrax.AbstractTerm]
Observe = Callable[[diffrax.Solution], Mapping[str, ArrayLike]]

# `GridBrownianPath` refuses a cell of under 16 units of round-off.
_LEAST_ULPS = 20


class Problem(eqx.Module):
    """All that is the same for every path. Its numbers are arrays, to compile once."""

    terms: MakeTerms
    observe: Observe
    t0: Scalar
    t1: Scalar
    y0: Y
    args: Args
    saveat: diffrax.SaveAt

    @property
    def span(self) -> float:
        return float(self.t1) - float(self.t0)

    def resolves(self, dt: float) -> bool:
        """Whether steps of `dt` stand clear of the round-off in the times."""
        latest = max(abs(float(self.t0)), abs(float(self.t1)))
        return abs(dt) > _LEAST_ULPS * float(jnp.finfo(self.t0.dtype).eps) * latest

    def observables(self, sol: diffrax.Solution) -> dict[str, Float[Array, "..."]]:
        # The reference has no such state, so no observable may depend on one.
        found = self.observe(dataclasses.replace(sol, solver_state=None))
        if not (isinstance(found, Mapping) and found):
            raise ValueError(
                "`observe` must return a dict of named arrays, such as "
                f'`{{"x": sol.ys[-1]}}`, got {eqx.tree_pformat(found)}.'
            )
        for name, x in found.items():
            real = eqx.is_array_like(x) and not jnp.iscomplexobj(x)
            if not (isinstance(name, str) and real and jnp.size(x) > 0):
                raise ValueError(
                    "`observe` must map each name, a string, to one real array that is "
                    f"not empty, got {name!r}: {eqx.tree_pformat(x)}. Give each leaf "
                    "of a PyTree, and each part of a complex number, its own name."
                )
        return {name: jnp.asarray(x, float) for name, x in found.items()}


def subs_of(saveat: diffrax.SaveAt) -> list[diffrax.SubSaveAt]:
    is_sub = lambda x: isinstance(x, diffrax.SubSaveAt)
    return jax.tree.leaves(saveat.subs, is_leaf=is_sub)


def save_times(saveat: diffrax.SaveAt) -> list[Array]:
    return [sub.ts for sub in subs_of(saveat) if sub.ts is not None]


def checked_problem(
    terms: MakeTerms,
    t0: ScalarLike,
    t1: ScalarLike,
    dt0: ScalarLike,
    y0: PyTree[ArrayLike],
    observe: Observe,
    args: Args,
    saveat: diffrax.SaveAt,
) -> Problem:
    checks.function("terms", terms, "`(key, dt)` that builds the terms of one path")
    checks.function("observe", observe, "from a solution to a dict of named arrays")
    _check_saveat(saveat)
    _check_times(t0, t1, dt0)
    leaves = jax.tree.leaves(y0)
    if not (leaves and all(eqx.is_array_like(y) for y in leaves)):
        raise ValueError(f"`y0` must be a PyTree of arrays, got {y0!r}.")
    if not all(jnp.isfinite(y).all() for y in leaves):
        raise ValueError("`y0` must be finite, but it holds an inf or a NaN.")
    # The dtypes that `diffeqsolve` would take.
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(t0, t1, dt0, *save_times(saveat), float)
        y0 = jax.tree.map(lambda y: jnp.asarray(y, jnp.result_type(y, dtype)), y0)
    _check_terms(terms, jnp.asarray(dt0, dtype))
    t0, t1 = jnp.asarray(t0, dtype), jnp.asarray(t1, dtype)
    return Problem(terms, observe, t0, t1, y0, args, saveat)


def _check_times(t0: ScalarLike, t1: ScalarLike, dt0: ScalarLike) -> None:
    t0 = float(checks.finite("t0", t0))
    span = float(checks.number("t1", t1, lambda t: t != t0, "other than `t0`")) - t0
    fits = lambda dt: 0 < dt / span <= 1 or math.isclose(dt, span, rel_tol=1e-6)
    checks.number("dt0", dt0, fits, f"between 0 and `t1 - t0`, which is {span:g}")


def _check_saveat(saveat: diffrax.SaveAt) -> None:
    if not isinstance(saveat, diffrax.SaveAt):
        raise ValueError(f"`saveat` must be a `diffrax.SaveAt`, got {saveat!r}.")
    subs = subs_of(saveat)
    if saveat.dense or not subs or any(sub.steps for sub in subs):
        raise ValueError(
            "`saveat` must name times that are the same at every step size. Use `t0`, "
            "`t1` or `ts`, and not `steps` or `dense`."
        )


def _check_terms(terms: MakeTerms, dt: Scalar) -> None:
    first, second = terms(jr.key(0), dt), terms(jr.key(1), dt)
    if not isinstance(first, diffrax.AbstractTerm):
        raise ValueError(
            "`terms(key, dt)` must return one Diffrax term, such as an `SDETerm` or a "
            f"`diffrax.MultiTerm`, got a `{type(first).__name__}`."
        )
    if any(map(jnp.array_equal, _brownian_keys(first), _brownian_keys(second))):
        raise ValueError(
            "`terms(key, dt)` builds the same Brownian path for every `key`, so all "
            "paths would be alike. Build each Brownian path from `key`."
        )


def _brownian_keys(term: diffrax.AbstractTerm) -> list[Array]:
    is_path = lambda x: isinstance(x, diffrax.AbstractBrownianPath)
    paths = [x for x in jax.tree.leaves(term, is_leaf=is_path) if is_path(x)]
    return [jr.key_data(x) for x in jax.tree.leaves(paths) if tree.is_key(x)]
