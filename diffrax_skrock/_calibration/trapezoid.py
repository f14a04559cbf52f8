"""The reference's method. It shares no code with the solvers that it checks."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import Count, Scalar, Y, tree

# An iteration of weight ω solves the rule exactly for the mode with hλ = 2 − 2/ω: here
# −2, −1, −1/2 and 0. Between those, the step's increment is within 1% of the rule's.
# The step is stable up to hρ = 3.7.
_RELAXATION = (1 / 2, 2 / 3, 4 / 5, 1)
EVALS_PER_STEP = len(_RELAXATION)


class Trapezoid(diffrax.Euler):
    """y₁ = y₀ + h (f(y₀) + f(y₁))/2 + g(y₀) ΔW, by relaxed fixed-point iteration.

    The rule has the exact stationary covariance on every linear equation with additive
    noise, with or without detailed balance. So hρ = 1 is enough where Euler-Maruyama
    needs 0.05. The terms are those of `split`.
    """

    # Whether to take the noise as the Euler-Heun method does.
    stratonovich: bool = False

    def step(self, *arguments: Any) -> Any:  # pyright: ignore
        terms, t0, t1, y0, args, *_ = arguments
        drift, noise = terms.terms
        h, dw = drift.contr(t0, t1), noise.contr(t0, t1)
        kick = noise.vf_prod(t0, y0, args, dw)
        if self.stratonovich:
            kick = _between(kick, noise.vf_prod(t0, tree.add(y0, kick), args, dw), 0.5)
        first = drift.vf_prod(t0, y0, args, h)
        # The time is iterated with the state, as if it were one more component.
        c = _RELAXATION[0]
        change = tree.scale(c, tree.add(first, kick))
        for weight in _RELAXATION[1:]:
            last = drift.vf_prod(t0 + c * (t1 - t0), tree.add(y0, change), args, h)
            wanted = tree.add(_between(first, last, 0.5), kick)
            change = _between(change, wanted, weight)
            c += weight * (1 - c)
        y1 = tree.add(y0, change)
        return y1, None, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful


def _between(a: Y, b: Y, share: float) -> Y:
    return jax.tree.map(lambda a, b: (1 - share) * a + share * b, a, b)


def _summands(term: diffrax.AbstractTerm) -> list[diffrax.AbstractTerm]:
    if isinstance(term, diffrax.MultiTerm):
        return [part for inner in term.terms for part in _summands(inner)]
    return [term]


def split(term: diffrax.AbstractTerm) -> diffrax.MultiTerm:
    """The same sum, in two parts: the drift, and the terms that follow a path."""
    parts = _summands(term)
    zero = [diffrax.ODETerm(lambda t, y, args: tree.zeros_like(y))]
    drift = [part for part in parts if isinstance(part, diffrax.ODETerm)]
    noise = [part for part in parts if not isinstance(part, diffrax.ODETerm)]
    return diffrax.MultiTerm(*(diffrax.MultiTerm(*(x or zero)) for x in (drift, noise)))


class GridSteps(diffrax.AbstractStepSizeController):
    """Steps along a grid, and also to each of `stops`, the last of which is the end.

    A value that was interpolated between two steps would have too little variance, and
    about equally so at two step sizes, so that comparing them would not show it.
    """

    origin: Scalar
    dt: Scalar
    stops: Float[Array, " stops"]

    def wrap(self, direction: Any) -> "GridSteps":
        return jax.tree.map(lambda t: t * jnp.asarray(direction, t.dtype), self)

    def init(self, terms: Any, t0: Scalar, *_: Any) -> Any:  # pyright: ignore
        return self._next(t0, jnp.int32(0))

    def adapt_step_size(self, *arguments: Any) -> Any:  # pyright: ignore
        _, t1, *_, cells = arguments
        end, cells = self._next(t1, cells)
        return True, t1, end, False, cells, diffrax.RESULTS.successful

    def _next(self, t: Scalar, cells: Count) -> tuple[Scalar, Count]:
        """The end of the step from `t`, and how many cells are complete by then."""
        node = self.origin + (cells + 1).astype(self.dt.dtype) * self.dt
        stop = jnp.where(self.stops > t, self.stops, self.stops[-1]).min()
        return jnp.minimum(node, stop), jnp.where(node <= stop, cells + 1, cells)
