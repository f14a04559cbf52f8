"""Validation of options, with errors that name the option and what it accepts."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from . import tree


def is_traced(*values: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(values))


def require(value: Any, valid: Any, message: str) -> Any:
    """`value`, after an error unless `valid`: now if it is known, or at run time."""
    if is_traced(valid):
        return eqx.error_if(value, ~valid, message)
    if not valid:
        raise ValueError(message)
    return value


def function(name: str, value: Any, wanted: str) -> Any:
    message = f"`{name}` must be a function {wanted}, got a `{type(value).__name__}`."
    return require(value, callable(value), message)


def one_of(name: str, value: Any, options: tuple) -> Any:
    message = f"`{name}` must be one of {options}, got {value!r}."
    return require(value, value in options, message)


def integer(name: str, value: Any, least: int) -> int:
    with contextlib.suppress(TypeError):
        if not isinstance(value, bool) and operator.index(value) >= least:
            return operator.index(value)
    message = f"`{name}` must be a Python integer of at least {least}, got {value!r}."
    raise ValueError(message)


def flag(name: str, value: Any) -> bool:
    message = f"`{name}` must be `True` or `False`, got {value!r}."
    return bool(require(value, isinstance(value, bool | np.bool_), message))


def number(name: str, value: Any, accept: Callable | None = None, how: str = "") -> Any:
    """Checks a finite real scalar. With `accept`, a traced one too, at run time."""
    message = f"`{name}` must be a finite number {how}".strip()
    is_real = eqx.is_array_like(value) and not np.iscomplexobj(value)
    if not is_real or isinstance(value, bool) or np.ndim(value) != 0:
        raise ValueError(f"{message}, got {value!r}.")
    if is_traced(value):
        valid = accept is None or jnp.isfinite(value) & accept(value)
        return require(value, valid, f"{message}.")
    known = float(value)
    if not (np.isfinite(known) and (accept is None or accept(known))):
        raise ValueError(f"{message}, got {known!r}.")
    # An array stays one, so that a new value does not mean a new compilation.
    return value if isinstance(value, jax.Array) else known


def finite(name: str, value: Any) -> Any:
    return number(name, value, lambda _: True)


def at_least(name: str, value: Any, least: float) -> Any:
    return number(name, value, lambda x: x >= least, f"of at least {least}")


def positive(name: str, value: Any) -> Any:
    return number(name, value, lambda x: x > 0, "above 0")


def key(value: Any) -> Any:
    """One typed JAX key, from a typed or a legacy one."""
    if eqx.is_array(value):
        if value.dtype == np.uint32 and value.ndim == 1:
            return jax.random.wrap_key_data(value)
        if tree.is_key(value) and value.ndim == 0:
            return value
    raise ValueError(
        "`key` must be one JAX random key, such as `jax.random.key(0)`. For many, use "
        "`jax.vmap`."
    )
