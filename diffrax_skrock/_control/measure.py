"""The measurements that every piece gets: its sizes, and the slope and ρ at its end."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import tree
from .._base.types import Scalar
from .._equation.equation import Equation
from .._stages.method import Outcome
from . import error, noise, radius
from .power_iteration import Estimate
from .step import Plan, Progress, Step
from .trial import Sizes, Trial


def measure(
    step: Step,
    at: Progress,
    plan: Plan,
    piece: Equation,
    out: Outcome,
    planned: Scalar,
    estimate: Estimate,
    largest: Float[Array, " leaves"],
) -> tuple[Trial, Estimate]:
    """The trial, and the `estimate` after one more iteration.

    `planned` is the piece's h·ρ, and `largest` each leaf's size so far.
    """
    options, whole, y0, kick = step.options, step.stepper.equation, at.point.y, out.kick
    coefficients = step.stepper.coefficients(plan)
    planned = planned if options.adapts else coefficients.limit
    # The other solvers look at the noise only when a piece is in doubt.
    if options.damps and piece.is_random:
        kick = noise.typical_kick(piece, y0, 0)
    sizes = Sizes(options.layout.peaks(out.end.y, out.error, kick))

    ends = plan.share >= at.left
    time = jnp.where(ends, whole.closing, step.time(1 - at.left + plan.share))
    inside, y1 = piece.contains(1, out.end.y), piece.confine(1, out.end.y, y0)
    if out.end.shown is not None:
        inside = inside & piece.contains(1, out.end.shown)
    slope, estimate = radius.at_end(step, estimate, time, y1, out.error, sizes)
    slope = tree.scale(plan.share, slope)
    found = plan.share * estimate.radius if options.estimates else step.stepper.zero
    trial = Trial(
        equation=piece,
        layout=options.layout,
        plan=plan,
        origin=step.start.y,
        y0=y0,
        outcome=out,
        inside=inside,
        slope=slope if out.forcing is None else tree.add(slope, out.forcing),
        kick=kick,
        sizes=sizes,
        scales=error.scales(sizes.state, largest),
        planned=planned,
        stiffness=radius.capped(planned, found, 1),
        coefficients=coefficients,
        site=radius.site(step, at, plan.share, out, (time, y1)),
        kept_noise=step.stepper.method._kept_noise(planned),
    )
    return trial, estimate
