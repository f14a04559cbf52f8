"""The coefficient tables that the scripts in `scripts/` compute."""

import functools as ft
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ._types import Count, Scalar


@ft.cache
def load(name: str) -> Float[np.ndarray, "rows columns"]:
    with (resources.files("diffrax_skrock") / "_data" / f"{name}.csv").open() as file:
        return np.loadtxt(file, delimiter=",")


def damping_and_length(
    name: str, stages: Count, dtype: jnp.dtype
) -> tuple[Scalar, Scalar]:
    """The best damping for `stages`, and the mean-square length that it gives.

    Between rows this takes the next row's damping: too little damping loses most of
    the length, and a little too much loses almost none.
    """
    table = jnp.asarray(load(name), dtype)
    s = stages.astype(dtype)
    row_s, damping, length = table[jnp.sum(table[:-1, 0] < s)]
    return damping, length * (s / row_s) ** 2
