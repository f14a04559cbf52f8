"""The coefficient tables that the scripts in `scripts/` compute."""

import functools as ft
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base import Count, tree
from .chebyshev import Chebyshev


@ft.cache
def load(name: str) -> Float[np.ndarray, "rows columns"]:
    file = resources.files("diffrax_skrock") / "_stages" / "data" / f"{name}.csv"
    return np.loadtxt(file.read_text("utf-8").splitlines(), delimiter=",")


@ft.cache
def by_stages(name: str) -> Float[np.ndarray, "stages 2"]:
    """Damping and length for every s. The rows' margins cover the interpolation."""
    rows, dampings, lengths = load(name).T
    s = np.arange(rows[-1] + 1)
    length = np.interp(s, rows, lengths / rows**2) * s**2
    return np.stack([np.interp(s, rows, dampings), length], axis=1)


def best_chebyshev(name: str, stages: Count, dtype: jnp.dtype) -> Chebyshev:
    """The damping with the longest mean-square domain for `stages`, and that length."""
    damping, length = tree.row(jnp.asarray(by_stages(name), dtype), stages)
    return Chebyshev(stages, damping, length)
