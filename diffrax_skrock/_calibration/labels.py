"""Writes a solver as the Python call that builds it."""

import inspect
from typing import Any

import equinox as eqx
import jax.tree_util as jtu

# A larger array would drown the table.
_MOST_ENTRIES = 8


class _Source(str):
    """Text that a container prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def label(x: Any, where: str) -> str:
    """Source text for `x`, which the user can also reach by the expression `where`.

    A part that has no source text, such as a lambda, is written as such an expression.
    """
    if _is_ours(x) and (arguments := _arguments(x)) is not None:
        options = (f"{k}={label(v, f'{where}.{k}')}" for k, v in arguments.items())
        return f"{type(x).__name__}({', '.join(options)})"
    if eqx.is_array(x) and x.size <= _MOST_ENTRIES:
        return f"jnp.array({x.tolist()})" if x.ndim else repr(x.tolist())
    if x is None or isinstance(x, int | float | str):
        return repr(x)
    if type(x) in (tuple, list, dict):
        part = lambda path, y: _Source(label(y, where + jtu.keystr(path)))
        return repr(jtu.tree_map_with_path(part, x, is_leaf=lambda y: y is not x))
    if inspect.isfunction(x) and x.__qualname__.isidentifier():
        return x.__qualname__
    return where


def _is_ours(x: Any) -> bool:
    """Whether its class is one of this package's, or derives from one."""
    package = __name__.partition(".")[0]
    return any(cls.__module__.partition(".")[0] == package for cls in type(x).__mro__)


def _arguments(x: Any) -> dict[str, Any] | None:
    """The fewest arguments with which its class builds `x` again, if it keeps them."""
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
        if _builds(others, x):
            given = others
    return given if _builds(given, x) else None


def _builds(arguments: dict[str, Any], x: Any) -> bool:
    try:
        return bool(eqx.tree_equal(type(x)(**arguments), x))
    except (TypeError, ValueError):
        # A user's subclass may need an argument that it does not keep.
        return False
