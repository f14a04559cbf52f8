"""Writes a solver as the Python call that builds it."""

import inspect
from typing import Any

import equinox as eqx
import jax.tree_util as jtu

from .._control.spectral_radius import PowerIteration
from .._control.stage_controller import StageController
from .._solvers.base import is_stabilized


class _Source(str):
    """Text that a container prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def label(x: Any, where: str) -> str:
    """Source text for `x`, which the user can also reach by the expression `where`.

    A part that has no source text, such as a lambda, is written as such an expression.
    """
    if is_stabilized(x) or isinstance(x, StageController | PowerIteration):
        options = (f"{k}={label(v, f'{where}.{k}')}" for k, v in _arguments(x).items())
        return f"{type(x).__name__}({', '.join(options)})"
    if eqx.is_array(x):
        return f"jnp.array({x.tolist()})" if x.ndim else repr(x.tolist())
    if x is None or isinstance(x, int | float | str):
        return repr(x)
    if type(x) in (tuple, list, dict):
        part = lambda path, y: _Source(label(y, where + jtu.keystr(path)))
        return repr(jtu.tree_map_with_path(part, x, is_leaf=lambda y: y is not x))
    if inspect.isfunction(x) and x.__qualname__.isidentifier():
        return x.__qualname__
    return where


def _arguments(x: Any) -> dict[str, Any]:
    """The fewest arguments with which its class builds `x` again."""
    parameters = inspect.signature(type(x).__init__).parameters
    given = {}
    for name, parameter in list(parameters.items())[1:]:
        value = getattr(x, name, parameter.default)
        if not eqx.tree_equal(value, parameter.default):
            given[name] = value
    # A default of `None` may be stored as a number. `SKROCK()` has a damping of 0.05,
    # and yet differs from `SKROCK(damping=0.05)`. Only building both tells them apart.
    for name in [name for name in given if parameters[name].default is None]:
        others = {k: v for k, v in given.items() if k != name}
        if eqx.tree_equal(type(x)(**others), x):
            given = others
    return given
