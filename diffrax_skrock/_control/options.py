"""The user's options as stage control reads them. The modes are decided here, once."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._base import Args, Flag, Scalar, Y, tree
from .._base.layout import Layout
from .._base.tracing import Closed
from .._equation.equation import Equation
from .power_iteration import PowerIteration
from .stage_controller import Domain, Stages, controller_of, estimator_of

# `c -> t0 + c h`, in the user's direction of time.
Clock = Callable[[Scalar], Scalar]

_RTOL = 0.01


class Options:
    def __init__(
        self, stages: Stages, among: range, damps: bool, clock: Clock, y0: Y, args: Args
    ):
        self.stages, self.layout = among, Layout.of(y0)
        # Whether a piece may be rejected. With an integer `stages` it can only fail.
        self.adapts = controller_of(stages) is stages
        # Whether it is rejected for a transient too, and not only for an instability.
        self.damps = damps
        # Whether ρ is estimated at every step. If not, the `estimator` only finds the
        # cause of a step that has gone wrong.
        self.estimates = estimator_of(stages) is not None
        self.estimator = estimator_of(stages) or PowerIteration()
        given = tree.stop_gradient(controller_of(stages))
        self.max_pieces, self.shared = given.max_pieces, given.shared
        self.safeguards = given.safeguards
        self.rtol = _RTOL if given.rtol is None else given.rtol
        # Shaped as the state. With `None`, scales come from the size of each leaf.
        atol, source = given.atol, given.spectral_radius
        self.atol = None if atol is None else self.layout.join(_like(atol, y0))

        def bound(c: Scalar, y: Y) -> Scalar:
            value = source
            if callable(source):
                value = source(clock(c), self.layout.split(y), args)
            if not eqx.is_array_like(value) or jnp.ndim(value) != 0:  # pyright: ignore
                raise ValueError(
                    "The function given as `StageController(spectral_radius=...)` must "
                    "return one scalar that bounds the whole Jacobian, got "
                    f"{eqx.tree_pformat(value)}."
                )
            return jax.lax.stop_gradient(jnp.asarray(value, tree.real_dtype(y0)))

        self.bound = None if isinstance(source, PowerIteration) else bound


def _like(atol: PyTree[ArrayLike], y0: Y) -> Y:
    fill = lambda a, x: jnp.broadcast_to(jnp.asarray(a, x.real.dtype), x.shape)
    try:
        return jax.tree.map(fill, jax.tree.broadcast(atol, y0), y0)
    except (TypeError, ValueError):
        raise ValueError(
            "`atol` must be a number, or a PyTree prefix of `y0` whose arrays "
            f"broadcast against its leaves. Got {eqx.tree_pformat(atol)} for "
            f"{eqx.tree_pformat(y0)}."
        ) from None


def restricted(
    equation: Equation, domain: Domain | None, clock: Clock, y0: Y, args: Args
) -> Equation:
    """The equation for the joined state, on the user's `domain`."""
    layout = Layout.of(y0)
    equation = equation.joined(layout)
    if domain is None:
        return equation

    def contains(c: Scalar, y: Y) -> Flag:
        found = domain(clock(c), layout.split(y), args)
        flags = jax.tree.leaves(found)
        is_flag = lambda x: eqx.is_array_like(x) and jnp.result_type(x) == jnp.bool_
        if not (flags and all(map(is_flag, flags))):
            raise ValueError(
                "The function given as `StageController(domain=...)` must return "
                f"booleans, such as `y > 0`, got {eqx.tree_pformat(found)}."
            )
        return jnp.all(jnp.stack([jnp.all(flag) for flag in flags]))

    closed = Closed(contains, jnp.zeros_like(equation.h), layout.join(y0))
    return dataclasses.replace(equation, domain=tree.stop_gradient(closed))
