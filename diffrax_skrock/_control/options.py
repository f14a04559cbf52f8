"""The user's options as stage control reads them. The modes are decided here, once."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import ArrayLike, PyTree

from .._base import tree
from .._base.layout import Layout
from .._base.tracing import Closed
from .._base.types import Args, Flag, Scalar, ScalarLike, Y
from .._equation.equation import Equation
from .._stages.method import AbstractMethod
from .power_iteration import PowerIteration
from .safeguard import AbstractSafeguard
from .stage_controller import Domain, StageController, estimator_of, stage_range

# `c -> t0 + c h`, in the user's direction of time.
Clock = Callable[[Scalar], Scalar]

_RTOL = 0.01


class Tolerance(NamedTuple):
    rtol: ScalarLike
    # Shaped as the state. With `None`, scales come from the size of each leaf.
    atol: Y | None


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    stages: range
    max_pieces: int
    # Whether a piece may be rejected. With an integer `stages` a step can only fail.
    adapts: bool
    # Whether it is rejected for a transient too, and not only for an instability.
    damps: bool
    # Whether ρ is estimated at every step. If not, the `estimator` only finds the cause
    # of a step that has gone wrong.
    estimates: bool
    estimator: PowerIteration
    # `(c, y) -> ρ`
    bound: Callable[[Scalar, Y], Scalar] | None
    tolerance: Tolerance
    safeguards: tuple[type[AbstractSafeguard], ...]
    shared: bool
    layout: Layout

    @staticmethod
    def of(
        method: AbstractMethod,
        stages: int | StageController,
        damps: bool,
        known: Mapping[str, type[AbstractSafeguard]],
        clock: Clock,
        y0: Y,
        args: Args,
    ) -> "Options":
        adapts, layout = isinstance(stages, StageController), Layout.of(y0)
        given = tree.stop_gradient(stages) if adapts else StageController()
        assert isinstance(given, StageController)
        source, (least, most) = given.spectral_radius, stage_range(method, stages)

        def bound(c: Scalar, y: Y) -> Scalar:
            value = source
            if callable(source):
                value = source(clock(c), layout.split(y), args)
            if not eqx.is_array_like(value) or jnp.ndim(value) != 0:  # pyright: ignore
                raise ValueError(
                    "The function given as `StageController(spectral_radius=...)` must "
                    "return one scalar that bounds the whole Jacobian, got "
                    f"{eqx.tree_pformat(value)}."
                )
            return jax.lax.stop_gradient(jnp.asarray(value, tree.real_dtype(y0)))

        atol = None if given.atol is None else layout.join(_like(given.atol, y0))
        return Options(
            stages=range(least, most + 1),
            max_pieces=given.max_pieces if adapts else 1,
            adapts=adapts,
            damps=damps,
            estimates=estimator_of(stages) is not None,
            estimator=estimator_of(stages) or PowerIteration(),
            bound=None if isinstance(source, PowerIteration) else bound,
            tolerance=Tolerance(_RTOL if given.rtol is None else given.rtol, atol),
            safeguards=tuple(known[x] for x in known if x in given.safeguards),
            shared=given.shared,
            layout=layout,
        )


def _like(atol: PyTree[ArrayLike], y0: Y) -> Y:
    fill = lambda a, x: jnp.broadcast_to(jnp.asarray(a, x.real.dtype), x.shape)
    try:
        return jtu.tree_map(
            lambda a, y: jtu.tree_map(lambda x: fill(a, x), y), atol, y0
        )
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
        flags = jtu.tree_leaves(found)
        is_flag = lambda x: eqx.is_array_like(x) and jnp.result_type(x) == jnp.bool_
        if not (flags and all(map(is_flag, flags))):
            raise ValueError(
                "The function given as `StageController(domain=...)` must return "
                f"booleans, such as `y > 0`, got {eqx.tree_pformat(found)}."
            )
        return jnp.all(jnp.stack([jnp.all(flag) for flag in flags]))

    closed = Closed(contains, jnp.zeros_like(equation.h), layout.join(y0))
    return dataclasses.replace(equation, domain=tree.stop_gradient(closed))
