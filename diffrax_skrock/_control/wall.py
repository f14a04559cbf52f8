"""Measures a wall that noise has thrown the path against, and the stages have left."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array

from .._base import tree
from .._base.types import Count, Flag, Scalar, Y
from .noise import MARGIN
from .step import Step
from .trial import Trial


class Contact(NamedTuple):
    # The fraction of the step and the state at which to examine the Jacobian.
    site: tuple[Scalar, Y]
    # The drift there over its distance from the start. It is about a wall's h·ρ, and
    # far below that beside a pole. It is zero beyond the reach of the noise, where only
    # unstable stages end.
    steepness: Scalar
    cost: Count


def contact(step: Step, trial: Trial, bounced: Flag) -> Contact:
    """At the piece's end, or if it has `bounced`, where the noise was taking it."""
    if not step.holds_peaks:
        return Contact(trial.site, jnp.zeros_like(trial.planned), jnp.int32(0))
    time, end = trial.site
    thrown = jtu.tree_map(
        _thrown, trial.y0, trial.outcome.kick, trial.kick, trial.travel
    )
    y = tree.where(bounced, trial.equation.confine(1, thrown, end), end)
    slope = step.stepper.equation.drift(time, y)
    force, distance = tree.maxima(slope, tree.sub(y, trial.y0))
    reached = bounced | jnp.any(distance <= MARGIN * trial.sizes.kick)
    steepness = jnp.where(
        reached & (force < jnp.inf) & (distance > 0), force / distance, 0
    )
    return Contact((time, y), steepness, jnp.int32(1))


def _thrown(y0: Array, kick: Array, typical: Array, travel: Array) -> Array:
    """The noise may have gone further than where it ends, against the drift's push."""
    further = jnp.minimum(abs(travel), abs(typical)).astype(y0.dtype)
    return y0 + kick - jnp.sign(travel) * further
