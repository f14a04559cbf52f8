"""Takes a piece: one step of the method, or the substeps of a tapered one.

Under `vmap` a lane with fewer substeps starts later, so that all lanes end together,
and the last sweep of each is on record.
"""

import dataclasses
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .._autodiff.reversal import Trail, recorder
from .._base import Count, Flag, Scalar, tree
from .._equation.equation import Equation
from .._stages.ladder import HALVES, Ladder
from .._stages.method import Outcome
from .._stages.recurrence import Sweep
from .step import Plan, Progress, Step, Stepper


class Taken(NamedTuple):
    outcome: Outcome
    # Of its last sweep.
    trails: list[Trail]
    past: Progress


def substep(
    stepper: Stepper,
    plan: Plan,
    number: Count,
    at: Progress,
    sweep: Sweep,
    idles: Flag | None = None,
) -> tuple[Outcome, Progress]:
    """One that `idles` has no length, and so takes the drift only where it starts."""
    coefficients, share = stepper.coefficients(plan), plan.share
    if isinstance(coefficients, Ladder):
        share = coefficients.share(number, share, at.left)
        coefficients = coefficients.substep(number)
    share = share if idles is None else jnp.where(idles, 0, share)
    part = at.next_piece(stepper.equation, share)
    out = stepper.method._advance(part, coefficients, at.point, sweep)
    return out, at.past(share, part, out.end)


def take(step: Step, equation: Equation, plan: Plan, at: Progress) -> Taken:
    """The `equation` is the step's, with its drift split if it has a `SlowTerm`."""
    stepper = step.stepper._replace(equation=equation)
    coefficients = stepper.coefficients(plan)
    if isinstance(coefficients, Ladder):
        return _tapered(stepper, plan, coefficients, at)
    piece, trails = dataclasses.replace(step, stepper=stepper).piece(at, plan.share), []
    sweep = recorder(stepper.method._anchors, trails)
    out = stepper.method._advance(piece, coefficients, at.point, sweep)
    return Taken(out, trails, at.past(plan.share, piece, out.end))


class _Totals(NamedTuple):
    # With slopes as for the whole piece, and no end.
    outcome: Outcome
    # A substep with no estimate of its own is measured by the next one's first slope.
    defect_weight: Scalar
    # Of the piece.
    left: Scalar


def _tapered(stepper: Stepper, plan: Plan, ladder: Ladder, at: Progress) -> Taken:
    # The loop's body and its shape share one trace.
    @jax.jit
    def one(number: Count, at: Progress, left: Scalar):
        trails, equation = [], stepper.equation
        out, past = substep(stepper, plan, number, at, recorder((), trails))
        if equation.domain is not None:
            outside = ~equation.contains(1 - past.left, out.end.y)
            out = out._replace(strayed=outside & tree.all_finite(out.end.y))
        return past, _totals(out, at, ladder, number, left), trails

    def body(i, carry):
        number, (at, totals, _) = most - 1 - i, carry
        past, more, trails = one(number, at, totals.left)
        new = past, _added(totals, more, number < ladder.count - 1)
        return *tree.where(number < ladder.count, new, (at, totals)), trails

    # Each substep has a number of its own, from which it draws.
    most, first = eqxi.unvmap_max(ladder.count), at._replace(pieces=HALVES * at.pieces)
    first = tree.batched_with(first, (stepper.equation, plan, at))
    _, totals, trails = tree.zeros_like(jax.eval_shape(one, most, first, at.left))
    blank = totals._replace(left=totals.left + 1), trails
    init = first, *tree.batched_with(blank, first)
    last, totals, trails = jax.lax.fori_loop(jnp.int32(0), most, body, init)
    outcome = totals.outcome._replace(end=last.point)
    return Taken(outcome, trails, last._replace(pieces=at.pieces + 1))


def _totals(
    out: Outcome, at: Progress, ladder: Ladder, number: Count, left: Scalar
) -> _Totals:
    share = left * ladder.fraction(number)
    travel = tree.sub(tree.sub(out.end.y, at.point.y), out.kick)
    outcome = out._replace(
        end=None,
        slope=tree.scale(1 / share, out.slope),
        last=(1 - left + share * jnp.asarray(out.last[0], share.dtype), out.last[1]),
        closing_slope=tree.scale(1 / share, travel),
    )
    weight = jnp.where(out.sharp, 0, share / (2 + ladder.stiffness(number)))
    return _Totals(outcome, weight, left - share)


def _added(before: _Totals, now: _Totals, started: Flag) -> _Totals:
    old, new = before.outcome, now.outcome
    defect = tree.scale(before.defect_weight, tree.sub(old.closing_slope, new.slope))
    error = tree.add(defect, old.sharp_error, new.sharp_error)
    outcome = new._replace(
        kick=tree.add(old.kick, new.kick),
        slope=tree.where(started, old.slope, new.slope),
        error=tree.where(started, error, new.error),
        sharp=started | new.sharp,
        cost=old.cost + new.cost,
        noise_error=tree.add(old.noise_error, new.noise_error),
        strayed=jax.tree.map(jnp.logical_or, old.strayed, new.strayed),
    )
    return now._replace(outcome=outcome)
