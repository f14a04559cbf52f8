"""What the gallery needs to know of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

import diffrax_skrock as sk

# Takes states, with their components along the first axis, to one number each.
Observable = Callable[[np.ndarray], np.ndarray]
# States, laid out as for an observable, and their unnormalized weights.
Quadrature = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Model:
    """The Itô equation dy = drift(y) dt + noise(y, dW), observed at `t1`."""

    title: str
    drift: Callable[[Array], Array]
    # The diffusion times an increment. The references are far faster with no matrix.
    noise: Callable[[Array, Array], Array]
    # The number of Brownian motions, or None for one to each component.
    channels: int | None = None
    tridiagonal: bool = False
    y0: Sequence[float]
    t1: float
    # Enough to resolve the slow time scale, whatever the fast one is.
    steps: int
    # The drift's spectral radius, where a typical path is stiffest.
    radius: float
    # Only those means that are far from zero, so that a relative error has a meaning.
    means: dict[str, Observable]
    spreads: dict[str, Observable]
    # The law at `t1`, where it is known.
    law: Callable[[], Quadrature] | None = None
    paths: int = 4000
    reference_paths: int = 16000

    @property
    def dt(self) -> float:
        return self.t1 / self.steps

    @property
    def noise_shape(self) -> tuple[int]:
        return (self.channels or len(self.y0),)

    def path(self, key: PRNGKeyArray, dt: ArrayLike) -> sk.GridBrownianPath:
        return sk.GridBrownianPath(0, self.t1, dt, self.noise_shape, key)

    def diffusion(self, y: Array) -> Array | lx.AbstractLinearOperator:
        ones = jnp.ones(self.noise_shape)
        if self.channels is None:
            return lx.DiagonalLinearOperator(self.noise(y, ones))
        return jax.jacfwd(self.noise, argnums=1)(y, ones)

    @property
    def is_additive(self) -> bool:
        y, ones = jnp.array(self.y0, float), jnp.ones(self.noise_shape)
        return bool(jnp.allclose(self.noise(y, ones), self.noise(1.1 * y + 0.1, ones)))

    def terms(self, key: PRNGKeyArray, dt: ArrayLike) -> diffrax.AbstractTerm:
        drift = lambda t, y, args: self.drift(y)
        diffusion = lambda t, y, args: self.diffusion(y)
        return sk.SDETerm(drift, diffusion, self.path(key, dt))


def component(index: int) -> Observable:
    return lambda y: y[index]


def grid(*axes: np.ndarray) -> np.ndarray:
    """Every combination of the axes' values, as the columns of a matrix."""
    return np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")])
