"""One step of a method that is made of substeps of another."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from .._autodiff.checkpoints import Checkpoints
from .._autodiff.substeps import repeat
from .._base import tree
from .._base.types import Count, Flag, Scalar, Y
from .._control.step import Progress
from .._equation.equation import Equation
from .._stages.method import Outcome, Point
from .._stages.recurrence import Sweep


class Substeps(NamedTuple):
    """The functions take the `params` first, and close over no tracer."""

    length: Count
    params: PyTree
    # `(params, number, left) ->` the share of the step. The last substep is number 0.
    share: Callable[[PyTree, Count, Scalar], Scalar]
    # `(params, number, equation, start, sweep) ->` the substep and its h·ρ.
    advance: Callable[[PyTree, Count, Equation, Point, Sweep], tuple[Outcome, Scalar]]
    checkpoints: Checkpoints


class _Totals(NamedTuple):
    # With slopes as for the whole step.
    outcome: Outcome
    # A substep with no estimate of its own is measured by the next one's first slope.
    defect_weight: Scalar
    started: Flag


def advance(
    substeps: Substeps, equation: Equation, start: Point, sweep: Sweep
) -> Outcome:
    share_of, advance_one = substeps.share, substeps.advance

    def substep(number, params, at: Progress, sweep):
        params, whole = params
        share = jnp.where(number > 0, share_of(params, number, at.left), at.left)
        piece = at.next_piece(whole, share)
        out, stiffness = advance_one(params, number, piece, at.point, sweep)
        end = out.end
        if whole.domain is not None:
            # A path that has left the domain stays there, for stage control to see.
            left = (at.pieces > 0) & ~piece.contains(0, at.point.y)
            end = tree.where(left, at.point, end)
        totals = _totals(out, at, share, stiffness)
        return at.past(share, piece, end), totals

    last, totals = repeat(
        substep,
        substeps.length,
        (substeps.params, equation),
        Progress.at_start(equation, start),
        sweep,
        substeps.checkpoints,
        _add,
    )
    return totals.outcome._replace(end=last.point)


def _totals(out: Outcome, at: Progress, share: Scalar, stiffness: Scalar) -> _Totals:
    def whole(slope: Y | None) -> Y:
        return tree.scale(1 / share, slope)

    closing = out.closing_slope
    if closing is None:
        closing = tree.sub(tree.sub(out.end.y, at.point.y), out.kick)
    outcome = out._replace(
        end=None,
        slope=whole(out.slope),
        last=(1 - at.left + share * jnp.asarray(out.last[0], share.dtype), out.last[1]),
        closing_slope=whole(closing),
        forcing=whole(out.forcing),
    )
    weight = jnp.where(out.sharp, 0, share / (2 + stiffness))
    return _Totals(outcome, defect_weight=weight, started=jnp.array(True))


def _add(before: _Totals, now: _Totals) -> _Totals:
    old, new = before.outcome, now.outcome
    defect = tree.scale(before.defect_weight, tree.sub(old.closing_slope, new.slope))
    error = tree.add(defect, old.sharp_error, new.sharp_error)
    outcome = new._replace(
        kick=tree.add(old.kick, new.kick),
        slope=tree.where(before.started, old.slope, new.slope),
        first=tree.where(before.started, old.first, new.first),
        error=tree.where(before.started, error, new.error),
        sharp=before.started | new.sharp,
        cost=old.cost + new.cost,
        noise_error=tree.add(old.noise_error, new.noise_error),
        forcing_cost=old.forcing_cost + new.forcing_cost,
    )
    return now._replace(outcome=outcome)
