"""The allowance for noise: how far it moves each entry, and each entry's slope.

Rejecting a piece for its noise would select paths, and so bias the mean. The allowance
is therefore wide, and comes from typical increments in place of the piece's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import Count, Scalar, Y, hashing, tree
from ..._control.trial import Trial
from ..._equation.equation import Equation

# Beyond this many entries, probes are dearer than one more evaluation of the diffusion.
_FIELD = 16


class Noise(NamedTuple):
    """In a piece, each entry's own noise, and how far all noise moves its slope."""

    own: Y
    coupled: Y


def typical_kick(equation: Equation, y: Y, n: Count | int) -> Y:
    """g ΔW for the `n`th pattern of signs."""
    signs = equation.independent(hashing.signs, n)
    return tree.finite_part(equation.noise(0, y, signs))


class Typical(NamedTuple):
    """A typical g ΔW at a piece's start, and its largest entry in each leaf."""

    kick: Y
    peaks: Float[Array, " leaves"]


def typical(trial: Trial) -> Typical:
    if not trial.step.options.damps:
        # These solvers seldom reject a piece, so they save the diffusion's evaluation.
        return Typical(trial.outcome.kick, trial.growth.kick)
    kick = typical_kick(trial.equation, trial.y0, 0)
    return Typical(kick, trial.layout.peaks(kick)[0])


def direct(trial: Trial) -> Noise:
    """What is known without evaluating the drift."""
    equation, zeros = trial.equation, tree.magnitude(tree.zeros_like(trial.y0))
    if not equation.is_random:
        return Noise(own=zeros, coupled=zeros)
    own = _carried(trial, trial.measure(typical).kick)
    is_field = trial.step.options.damps and tree.size(trial.y0) > _FIELD
    if is_field and not equation.additive:
        # In a field some entry always starts where its noise happens to vanish.
        end = equation.confine(1, trial.outcome.end.y, trial.y0)
        peaks = trial.layout.by_leaf(trial.measure(typical).peaks)
        later = _carried(trial, typical_kick(equation, end, 0))
        capped = lambda x, peak: jnp.minimum(x, peak.astype(x.dtype))
        own = tree.larger(own, jax.tree.map(capped, later, peaks))
    return Noise(own=own, coupled=zeros)


def _root(trial: Trial) -> Scalar:
    # This equals most methods' `kept_noise`, so XLA computes it only once.
    return jax.lax.rsqrt(1 + trial.planned_stiffness)


def _carried(trial: Trial, kick: Y) -> Y:
    """In a field, stages carry noise from the noisier entries to the quieter ones.

    They carry it about √(h·ρ) cells, so an entry may get that multiple of its own.
    """
    layout, peaks = trial.layout, trial.measure(typical).peaks
    cells = np.array([np.prod(shape) for shape in layout.shapes], peaks.dtype)
    reach = 2 * (1 + trial.planned_stiffness) * trial.measure(_root)
    reach = jnp.minimum(cells, reach)

    def leaf(x, reach, peak):
        x, reach, peak = abs(x), reach.astype(x.real.dtype), peak.astype(x.real.dtype)
        return jnp.maximum(x, jnp.minimum(reach * x, peak))

    return jax.tree.map(leaf, kick, layout.by_leaf(reach), layout.by_leaf(peaks))


def displaced(trial: Trial, passed: Y, n: Count) -> Y:
    """Where probe `n` takes the drift, given the noise that the last `passed` on."""
    kick = typical_kick(trial.equation, trial.y0, n)
    return tree.add(trial.y0, tree.axpy(trial.kept_noise, kick, passed))


def followed(
    trial: Trial, old: Noise, at_start: Y, slope: Y, n: Count
) -> tuple[Noise, Y]:
    """The allowance once probe `n` has found this `slope`, and the noise to pass on."""
    equation, kick = trial.equation, typical_kick(trial.equation, trial.y0, n)
    change = tree.finite_part(tree.sub(slope, at_start))
    change = _without_restoring(trial, change, kick)
    own = tree.larger(kick, tree.scale(trial.kept_noise, change))
    own = tree.larger(own, typical_kick(equation, _mirrored(trial, at_start, n), n))
    found = Noise(own=_carried(trial, own), coupled=tree.magnitude(change))
    # Only entries with no noise of their own pass it on, or the probes could grow.
    passed = tree.scale(1 / (1 + trial.planned_stiffness), change)
    passed = jax.tree.map(lambda x, k: jnp.where(k == 0, x, 0), passed, kick)
    return tree.larger(old, found), passed


def _without_restoring(trial: Trial, change: Y, kick: Y) -> Y:
    """Limits a change that opposes an entry's own kick to what noisier ones could make.

    The rest is its own stiffness, or a wall, whose force must not pass for noise.
    """
    peaks = trial.layout.by_leaf(trial.measure(typical).peaks)
    gain = trial.planned_stiffness * trial.kept_noise

    def leaf(change, kick, peak):
        most = jnp.maximum(peak.astype(kick.real.dtype) - abs(kick), 0)
        most = jnp.minimum(abs(change), gain.astype(most.dtype) * most)
        limited = jnp.sign(change) * most.astype(change.dtype)
        return jnp.where((change * kick.conj()).real < 0, limited, change)

    return jax.tree.map(leaf, change, kick, peaks)


def _mirrored(trial: Trial, at_start: Y, n: Count) -> Y:
    """For even `n` the start mirrored in the stiff modes' equilibrium, and else that.

    Plain steps swing a stiff mode about its equilibrium. So what it holds may be noise
    from the far side, even if the diffusion vanishes on this one.
    """
    times = jnp.where(trial.plan.damped, 1, 2 - n % 2).astype(trial.planned.dtype)
    reach = times / jnp.maximum(trial.planned_stiffness, 1)
    return trial.equation.confine(0, tree.axpy(reach, at_start, trial.y0), trial.y0)
