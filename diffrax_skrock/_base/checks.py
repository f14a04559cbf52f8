"""Validation of options, with errors that name the option and what it accepts."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np


def integer(name: str, value: Any, least: int) -> int:
    message = f"`{name}` must be a Python integer of at least {least}, got {value!r}."
    if isinstance(value, bool):
        raise ValueError(message)
    try:
        value = operator.index(value)
    except TypeError:
        raise ValueError(message) from None
    if value < least:
        raise ValueError(message)
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be `True` or `False`, got {value!r}.")
    return bool(value)


def scalar(name: str, value: Any, wanted: str = "") -> None:
    is_real = eqx.is_array_like(value) and not np.iscomplexobj(value)
    if not is_real or isinstance(value, bool) or np.ndim(value) != 0:
        message = f"`{name}` must be a finite number {wanted}".strip()
        raise ValueError(f"{message}, got {value!r}.")


def number(name: str, value: Any, accept: Callable[[Any], Any], wanted: str) -> Any:
    """Checks a finite real scalar: now if it is known, at run time if it is traced."""
    scalar(name, value, wanted)
    message = f"`{name}` must be a finite number {wanted}".strip()
    if isinstance(value, jax.core.Tracer):
        valid = jax.numpy.isfinite(value) & accept(value)
        return eqx.error_if(value, ~valid, f"{message}.")
    known = float(value)
    if not (np.isfinite(known) and accept(known)):
        raise ValueError(f"{message}, got {known!r}.")
    # An array stays one, so that a new value does not mean a new compilation.
    return value if isinstance(value, jax.Array) else known


def at_least(name: str, value: Any, least: float) -> Any:
    return number(name, value, lambda x: x >= least, f"of at least {least}")


def positive(name: str, value: Any) -> Any:
    return number(name, value, lambda x: x > 0, "above 0")


def key(value: Any) -> Any:
    """One typed JAX key, from a typed or a legacy one."""
    if eqx.is_array(value):
        if value.dtype == np.uint32 and value.ndim == 1:
            return jax.random.wrap_key_data(value)
        if jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key) and value.ndim == 0:
            return value
    raise ValueError(
        "`key` must be one JAX random key, such as `jax.random.key(0)`. For many, use "
        "`jax.vmap`."
    )
