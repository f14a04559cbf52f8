"""Sorts Diffrax's terms into drift and noise, by their controls alone."""

import enum
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._base import Args, Control, Scalar, ScalarLike, Y, tree
from .._base.tracing import Closed, perturbed
from .term import SDETerm, SlowTerm


class Role(enum.Enum):
    # Driven by time itself.
    DRIFT = enum.auto()
    SLOW = enum.auto()
    # Driven by a path of bounded variation, as in a CDE. It is stabilized as a drift.
    DRIVEN = enum.auto()
    # The others are noise. A standard Brownian motion; the path of an `SDETerm`; any
    # other that draws random numbers; and one that jumps but draws none.
    BROWNIAN = enum.auto()
    DECLARED = enum.auto()
    RANDOM = enum.auto()
    DETERMINISTIC = enum.auto()


NOISES = (Role.BROWNIAN, Role.DECLARED, Role.RANDOM, Role.DETERMINISTIC)


class Part(NamedTuple):
    """A term, with only some of its controls switched on."""

    term: diffrax.AbstractTerm
    # A prefix of the control. It has several leaves for a wrapped `MultiTerm`.
    on: PyTree[bool]
    roles: PyTree[Role]

    @property
    def is_random(self) -> bool:
        return any(role in NOISES[:-1] for role in jax.tree.leaves(self.roles))

    def leaf_roles(self, control: Control) -> list[Role]:
        """Of each leaf of its noise. One that is switched off needs no draw."""
        switched = lambda on, role: role if on else Role.DETERMINISTIC
        roles = jax.tree.map(switched, self.on, self.roles)
        return jax.tree.leaves(jax.tree.broadcast(roles, control))

    def vf_prod(self, t: Scalar, y: Y, args: Args, control: Control) -> Y:
        mask = lambda on, w: w if on else tree.zeros_like(w)
        return self.term.vf_prod(t, y, args, jax.tree.map(mask, self.on, control))

    def controls(self) -> list[Any]:
        """The paths that the term follows. A term of the user's own stands for its."""
        cores = [core for core in _cores(self.term) if not _follows_time(core)]
        return [getattr(core, "control", core) for core in cores]


class Terms:
    """The terms, out of any nesting of `MultiTerm`s, each with its role."""

    def __init__(self, terms: diffrax.AbstractTerm, t: ScalarLike):
        with jax.numpy_dtype_promotion("standard"):
            t = jnp.asarray(t, jnp.result_type(t, float))
            self._sorted = _sort(terms, t, False)

    def parts(self, *roles: Role) -> list[Part]:
        parts = [
            Part(term, jax.tree.map(lambda role: role in roles, found), found)
            for term, found in self._sorted
        ]
        return [part for part in parts if any(jax.tree.leaves(part.on))]


def user_time(terms: diffrax.AbstractTerm, t: Scalar) -> Scalar:
    """Undoes the negation of time by which Diffrax solves from t0 down to t1."""
    while isinstance(terms, diffrax.MultiTerm):
        terms = terms.terms[0]
    return t * jnp.asarray(getattr(terms, "direction", 1), t.dtype)


def _unwrap(term: Any) -> Any:
    # Diffrax's wrappers, for reversed time and for the adjoint equation, are private.
    while isinstance(getattr(term, "term", None), diffrax.AbstractTerm):
        term = term.term
    return term


def _cores(term: diffrax.AbstractTerm) -> list[diffrax.AbstractTerm]:
    core = _unwrap(term)
    if isinstance(core, diffrax.MultiTerm):
        return [leaf for part in core.terms for leaf in _cores(part)]
    return [core]


def _follows_time(core: diffrax.AbstractTerm) -> bool:
    return type(core).contr is diffrax.ODETerm.contr


def _members(term: diffrax.MultiTerm) -> list[tuple[diffrax.AbstractTerm, bool]]:
    """Each with whether the user has declared it to be Brownian noise."""
    declared = isinstance(term, SDETerm)
    return [(part, declared and n == 1) for n, part in enumerate(term.terms)]


def _sort(
    term: diffrax.AbstractTerm, t: Scalar, declared: bool
) -> list[tuple[diffrax.AbstractTerm, PyTree[Role]]]:
    if isinstance(term, diffrax.MultiTerm):
        return [x for part, flag in _members(term) for x in _sort(part, t, flag)]
    return [(term, _role(term, t, declared))]


def _role(term: diffrax.AbstractTerm, t: Scalar, declared: bool) -> PyTree[Role]:
    core = _unwrap(term)
    if isinstance(core, diffrax.MultiTerm):
        return tuple(_role(part, t, flag) for part, flag in _members(core))
    if _follows_time(core):
        return Role.SLOW if isinstance(core, SlowTerm) else Role.DRIFT
    is_brownian = lambda x: isinstance(x, diffrax.AbstractBrownianPath)
    control = getattr(core, "control", None)
    if is_brownian(control):
        return Role.BROWNIAN
    if declared:
        return Role.DECLARED
    increment = lambda t1: core.contr(t, t1)
    holds_path = any(map(is_brownian, jax.tree.leaves(control, is_leaf=is_brownian)))
    if holds_path or Closed(increment, t).draws():
        return Role.RANDOM
    try:
        smooth = any(perturbed(increment, t))
    except (RuntimeError, TypeError, ValueError):
        # As Brownian paths do. Any other error comes up again in the step.
        return Role.RANDOM
    return Role.DRIVEN if smooth else Role.DETERMINISTIC
