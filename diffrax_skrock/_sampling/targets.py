"""Targets that are known by the gradient of their log density."""

from collections.abc import Callable

import equinox as eqx

from .._base import ScalarLike, Y, checks, tree


class Score(eqx.Module):
    """A target for [`sample`][diffrax_skrock.sample], in place of its log density.

    Its stiffness is measured by finite differences, so `fn` needs no derivative: it may
    be a learned score, a denoiser, or a proximal map found by iteration.

    **Arguments:**

    - `fn`: a function of one PyTree that returns the gradient of the log density, with
        the same structure and shapes.
    """

    fn: Callable[[Y], Y]

    def __check_init__(self):
        message = f"`Score` takes a function, got a `{type(self.fn).__name__}`."
        checks.require(self.fn, callable(self.fn), message)


Target = Callable[[Y], ScalarLike] | Score


def function_of(target: Target) -> Callable:
    return target.fn if isinstance(target, Score) else target


class _MoreauYosida(eqx.Module):
    prox: Callable[[Y, ScalarLike], Y]
    smoothing: ScalarLike

    def __call__(self, y: Y) -> Y:
        return tree.scale(1 / self.smoothing, tree.sub(self.prox(y, self.smoothing), y))


def moreau_yosida(
    prox: Callable[[Y, ScalarLike], Y], smoothing: ScalarLike
) -> Callable[[Y], Y]:
    """The score of a non-smooth prior exp(−g), or of a constraint, once it is smoothed.

    That is the function y ↦ (prox(y, λ) − y) / λ. Add it to a likelihood's score,
    inside a [`Score`][diffrax_skrock.Score].

    **Arguments:**

    - `prox`: `prox(y, λ)` is the x that minimizes g(x) + ‖x − y‖² / (2λ). For a
        constraint, that is the projection.
    - `smoothing`: λ > 0. The score blurs kinks and walls over a distance of about √λ,
        and has a stiffness of 1/λ.
    """
    checks.function("prox", prox, "`(y, λ)`")
    return _MoreauYosida(prox, checks.positive("smoothing", smoothing))
