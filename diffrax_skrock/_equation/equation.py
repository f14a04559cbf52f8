"""Diffrax's terms, seen over one step as a drift and a noise."""

import dataclasses
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import ArrayLike

from .._base import Args, Control, Count, Flag, Scalar, ScalarLike, Y, hashing, tree
from .._base.layout import Layout
from .._base.tracing import Closed
from . import seeds
from .sorting import NOISES, Part, Role, Terms
from .split import Split

# `(c, y) -> h f(t0 + c h, y)`
Drift = Callable[[ScalarLike, Y], Y]


class Window(eqx.Module):
    """A drift over the part of its step that has this `start` and `share`."""

    drift: Callable[[Scalar, Y], Y]
    start: Scalar
    share: Scalar | None = None

    def __call__(self, c: ScalarLike, y: Y) -> Y:
        c = jnp.asarray(c, self.start.dtype)
        if self.share is None:
            return self.drift(c, y)
        return tree.scale(self.share, self.drift(self.start + c * self.share, y))


class Equation(eqx.Module):
    """An SDE over one step of length `h`. Every array that it uses is a leaf."""

    h: Scalar
    drift: Drift
    _noise: Callable[[Scalar, Y, Control], Y] | None = None
    # The increment of each noise term's control. Empty for an ODE.
    dw: tuple[Control, ...] = ()
    # W(t0, tm) − W(tm, t1) about the midpoint. It is distributed as `dw` and is
    # independent of every whole step's increment, so it serves as a second draw.
    bridge: tuple[Control, ...] = ()
    # For any further draws.
    seed: hashing.Seed | int = 0
    # `(c0, c1) ->` the increments of the leaves of `dw` that are not random.
    between: Callable[[Scalar, Scalar], list] | None = None
    # The `SlowTerm`s, which `drift` leaves out until it is `split`.
    slow: Drift | None = None
    domain: Callable[[Scalar, Y], Flag] | None = None
    # Just before the step's end, where an input that jumps there has not yet done so.
    closing: ScalarLike = 1
    # If given, the Jacobian is measured by differences over this distance.
    spacing: Scalar | None = None
    # When the step begins and ends, as fractions of the whole step that it is part of.
    _span: tuple[ScalarLike, ScalarLike] = (0, 1)
    # What is known of the law of each leaf of `dw`. By default it is Brownian.
    roles: tuple[Role, ...] = eqx.field(static=True, default=())
    # Which noise terms return a diagonal operator.
    diagonal: tuple[bool, ...] = eqx.field(static=True, default=())
    # Whether the noise is known not to read the state, and not to read the time.
    additive: bool = eqx.field(static=True, default=False)
    steady: bool = eqx.field(static=True, default=True)
    slow_is_steady: bool = eqx.field(static=True, default=True)
    # Whether some drift follows a path, and so may change from step to step.
    driven: bool = eqx.field(static=True, default=False)
    # Whether there is any drift.
    drifts: bool = eqx.field(static=True, default=True)

    def _time(self, c: ScalarLike) -> Scalar:
        start, end = self._span
        return jnp.asarray(c, self.h.dtype) * (end - start) + start

    def contains(self, c: ScalarLike, y: Y) -> Flag:
        return jnp.array(True) if self.domain is None else self.domain(self._time(c), y)

    def confine(self, c: ScalarLike, y: Y, otherwise: Y) -> Y:
        """`y` if it is in the domain."""
        if self.domain is None:
            return y
        return tree.where(self.contains(c, y), y, otherwise)

    def noise(self, c: ScalarLike, y: Y, control: Control | None = None) -> Y:
        """g(t0 + c h, y) times `control`, which is `dw` unless given."""
        if self._noise is None:
            return tree.zeros_like(y)
        return self._noise(self._time(c), y, self.dw if control is None else control)

    @property
    def spread(self) -> Scalar:
        """The standard deviation of each entry of a Brownian increment."""
        return jnp.sqrt(jnp.abs(jax.lax.stop_gradient(self.h)))

    @property
    def leaf_roles(self) -> tuple[Role, ...]:
        return self.roles or (Role.BROWNIAN,) * len(jax.tree.leaves(self.dw))

    @property
    def is_random(self) -> bool:
        return any(role is not Role.DETERMINISTIC for role in self.leaf_roles)

    def independent(self, draw: hashing.Draw, seed: ArrayLike) -> Control:
        """Like `dw`: with its covariance, and uncorrelated with it.

        Where the law is unknown, that is `dw` itself times one random sign.
        """
        leaves, structure = jax.tree.flatten(self.dw)
        pairs = zip(self.leaf_roles, leaves)
        units = draw(seed, [w if role is Role.BROWNIAN else None for role, w in pairs])
        # One sign serves all leaves, which may be correlated.
        sign = jnp.sign(hashing.normal(seed, self.spread))

        def leaf(role, w, unit):
            if role is Role.BROWNIAN:
                return tree.scale(self.spread, unit)
            return tree.scale(sign, w) if role is Role.RANDOM else jnp.zeros_like(w)

        return structure.unflatten(map(leaf, self.leaf_roles, leaves, units))

    def part(
        self, left: Scalar, share: Scalar, dw: Control, number: Count | int
    ) -> "Equation":
        """The equation over the next `share` of the step, after `number` other parts.

        `left` is what remains of the step, and `dw` of its increment. A bridge shares
        that out, with draws of our own: a path may be slow to evaluate inside a step,
        or give no consistent value there.
        """
        left, share = left.astype(self.h.dtype), share.astype(self.h.dtype)
        start, last = 1 - left, share >= left
        # A part that is redone shorter keeps its draws, so that none is passed over.
        seed = jnp.uint32(self.seed)
        seed = jnp.where(share < 1, hashing.fold(seed, ~number - 3), seed)
        span = self._time(start), self._time(start + share)
        fresh = self.independent(hashing.binomial, hashing.fold(seed, -3))
        spread = jnp.sqrt(share * left * jnp.maximum(left - share, 0))
        total = tree.axpy(share, dw, tree.scale(spread, fresh))
        # The division comes last, or XLA repeats all this for each entry of a field.
        leaves, structure = jax.tree.flatten(total)
        leaves = [x / left.astype(x.dtype) for x in leaves]
        if self.between is not None:
            asked = self.between(*span)
            leaves = [w if x is None else x for x, w in zip(asked, leaves)]
        closing = jnp.maximum(1 - (1 - self.closing) / share, 0.5)
        return dataclasses.replace(
            self,
            h=share * self.h,
            drift=Window(self.drift, start, share),
            slow=None,
            dw=tree.where(last, dw, structure.unflatten(leaves)),
            bridge=tree.scale(jnp.sqrt(share), self.bridge),
            closing=jnp.where(last, closing, 1),
            seed=seed,
            _span=span,
        )

    def split(self, force: Y, joined: Flag | None) -> "Equation":
        """With the slow term in the drift: itself if `joined`, or else as `force`."""
        slow = None if joined is None else self.slow
        return dataclasses.replace(self, drift=Split(self.drift, force, slow, joined))

    def joined(self, layout: Layout) -> "Equation":
        """The equation for the joined state."""
        if not layout.joins:
            return self
        wrap = lambda field: None if field is None else _Joined(field, layout)
        fields = dict(drift=self.drift, _noise=self._noise, slow=self.slow)
        return dataclasses.replace(self, **{k: wrap(f) for k, f in fields.items()})


class _Joined(eqx.Module):
    field: Callable[..., Y]
    layout: Layout = eqx.field(static=True)

    def __call__(self, c: ScalarLike, y: Y, *control: Control) -> Y:
        return self.layout.join(self.field(c, self.layout.split(y), *control))


def equation_over(
    terms: diffrax.AbstractTerm,
    t0: ScalarLike,
    t1: ScalarLike,
    y0: Y,
    args: Args,
    *,
    noisy: bool = True,
    with_bridge: bool = False,
    with_slow: bool = False,
    brownian: bool = False,
    counter: hashing.Seed | None = None,
) -> Equation:
    """If `brownian`, every random control counts as a standard Brownian motion.

    Steps get their seeds from a `counter` if there is one, and else from their times.
    """
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(t0, t1, float)
    t0, t1 = jnp.asarray(t0, dtype), jnp.asarray(t1, dtype)
    h, zero, found = t1 - t0, jnp.zeros((), dtype), Terms(terms, t0)

    def total(parts, c, y, controls):
        outs = [p.vf_prod(t0 + c * h, y, args, w) for p, w in zip(parts, controls)]
        return tree.add(*[_fit(out, y) for out in outs] or [tree.zeros_like(y)])

    def increments(parts, a, b):
        return jax.tree.map(jnp.asarray, tuple(p.term.contr(a, b) for p in parts))

    def drift_of(parts):
        dts = increments(parts, t0, t1)
        return Closed(lambda c, y: total(parts, c, y, dts), zero, y0)

    slow = found.parts(Role.SLOW) if with_slow else []
    fast = found.parts(Role.DRIFT, Role.DRIVEN, *[] if slow else [Role.SLOW])
    round_off = 8 * jnp.finfo(dtype).eps * (jnp.abs(t0) * tree.reciprocal(h) + 8)
    apart = drift_of(slow) if slow else None
    equation = Equation(
        h=h,
        drift=Window(drift_of(fast), zero),
        slow=None if apart is None else Window(apart, zero),
        slow_is_steady=apart is None or not apart.reads(slice(1)),
        closing=jax.lax.stop_gradient(jnp.maximum(1 - round_off, 0.5)),
        driven=bool(found.parts(Role.DRIVEN)),
        drifts=bool(slow or fast),
    )
    noises = found.parts(*NOISES)
    if not (noises and noisy):
        return equation

    dw, bridge, diagonal = increments(noises, t0, t1), (), ()
    roles = [role for part, w in zip(noises, dw) for role in part.leaf_roles(w)]
    assumed = Role.BROWNIAN if brownian else Role.RANDOM
    roles = tuple(assumed if r in (Role.DECLARED, Role.RANDOM) else r for r in roles)
    known = [role is Role.DETERMINISTIC for role in roles]
    leaves, structure = jax.tree.flatten(dw)

    def noise(c, y, control):
        # A control that stands still has no quadratic variation to correct for.
        pairs = zip(known, leaves, jax.tree.leaves(control))
        moving = [jnp.where(w == 0, 0, x) if k else x for k, w, x in pairs]
        return total(noises, c, y, structure.unflatten(moving))

    def between(c0, c1):
        asked = jax.tree.leaves(increments(noises, t0 + c0 * h, t0 + c1 * h))
        return [x if k else None for k, x in zip(known, asked)]

    if with_bridge:
        tm = t0 + h / 2
        bridge = tree.sub(increments(noises, t0, tm), increments(noises, tm, t1))
        diagonal = tuple(_is_diagonal(part, t0, y0, args) for part in noises)
    drawn = [(p, tree.stop_gradient(w)) for p, w in zip(noises, dw) if p.is_random]
    if counter is None:
        seed = seeds.of_step(drawn, *tree.stop_gradient((t0, h)))
    else:
        seed = hashing.fold(seeds.of_paths(drawn, tree.stop_gradient(t0)), counter)
    closed = Closed(noise, zero, y0, dw)
    return dataclasses.replace(
        equation,
        _noise=closed,
        dw=dw,
        bridge=bridge,
        seed=seed,
        between=Closed(between, zero, zero) if any(known) else None,
        roles=roles,
        diagonal=diagonal,
        additive=not closed.reads(slice(1, 1 + len(jax.tree.leaves(y0)))),
        steady=not closed.reads(slice(1)),
    )


def _is_diagonal(part: Part, t: ScalarLike, y: Y, args: Args) -> bool:
    try:
        vf = eqx.filter_eval_shape(part.term.vf, t, y, args)
    except NotImplementedError:
        # The term defines only `vf_prod`.
        return False
    return isinstance(vf, lx.AbstractLinearOperator) and lx.is_diagonal(vf)


def _fit(out: Y, y: Y) -> Y:
    shaped = jax.tree.map(lambda a, b: jnp.broadcast_to(a, jnp.shape(b)), out, y)
    return tree.cast_like(shaped, y)
