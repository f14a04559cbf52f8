"""The error estimate: a weighted sum of the drifts that the stages have taken.

The weights add up to zero. So neither a constant drift nor the noise itself enters it,
and in a mild mode it is of order h², like the error. The drift is a second difference
of the stages, so summed by parts the estimate is the last stage less a smooth average
of them all. A stiff mode oscillates from stage to stage and averages out, which leaves
what the step has kept of it: the true error, and not h·λ times that.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.types import Count, Scalar, ScalarLike, Y


class Estimator(NamedTuple):
    # What the first increment holds besides its drift.
    noise: Y | None = None
    # How many stages before K_0 the oscillation is at rest, and the friction there.
    origin: float = 0.0
    friction: ScalarLike = 0.0

    def weight(self, i: Count, last: Count, like: Scalar) -> Scalar:
        """Of the drift in stage `i`."""
        j, s = (n.astype(like.dtype) + self.origin for n in (i - 1, last))
        unit = 1 / s

        def cumulative(j):
            # Zero at both ends. The factor 2 − x² makes the average smooth at the last
            # stage, and the exponential at the first.
            x = j * unit
            ends = x * (((s - j) ** 2 - 0.25) * unit * unit)
            ends = ends * (((s + j) ** 2 - 0.25) * unit * unit)
            tilt = 1 if self.origin == 0 else jnp.exp(self.friction * x / 2)
            return ends * (2 - x * x) * tilt

        return cumulative(j + 0.5) - cumulative(jnp.maximum(j - 0.5, 0))
