"""The balanced stages: BAOAB in the index of the stage, with noise in every stage."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .._base import Control, Count, Y, hashing, tree
from .._base.tracing import Closed
from .._equation.equation import Equation
from .._stages.friction import Forcing, Friction
from .._stages.method import Outcome, Point
from .._stages.recurrence import Estimator, Recurrence, Sweep, stage_from
from .skrock import timing_error

# The number of the draw that follows the stages'.
CLOSING = -2


def closed_baoab(equation: Equation, c: Friction, y0: Y, sweep: Sweep) -> Outcome:
    """A short drift, the balanced stages and a last kick, with no chain behind them."""
    slope = equation.drift(0, y0)
    out, drift = baoab(equation, c, tree.axpy(c.mu / 8, slope, y0), y0, sweep)
    out = out._replace(slope=slope, cost=out.cost + 1)
    if drift.diffusion is None:
        return out
    share = jnp.sqrt(c.mu / 8)
    last = tree.axpy(share, drift.rest, drift.draw(CLOSING))
    return out._replace(end=Point(tree.axpy(share, drift.diffusion(last), out.end.y)))


def baoab(
    equation: Equation, c: Friction, x: Y, frozen: Y, sweep: Sweep
) -> tuple[Outcome, "_Forced"]:
    """The stages from `x` at rest, with the diffusion taken at `frozen`."""
    s, one = c.stages, jnp.int32(1)
    kick, drift = _forced(equation, c, frozen)
    mu, beta, row = c(one)
    # From rest, the first stage has half a step of noise to itself.
    pushed = drift.noise(row._replace(weights=(c.amplitude(0 * one), 0 * mu)))
    y0 = tree.axpy(0.5, pushed, x)
    slope = equation.drift(row.time, y0)
    force = tree.add(slope, drift.noise(row))
    first = stage_from(y0, tree.axpy(mu, force, tree.scale(beta / 2, pushed)))
    estimator = Estimator(origin=0.5, friction=c.rate * s.astype(mu.dtype))
    end, error = sweep(Recurrence(drift, c, first, s, estimator))
    out = Outcome(
        end=Point(tree.axpy(1 / (1 + beta), end.increment, end.previous_value)),
        kick=kick,
        slope=slope,
        last=(c(s)[2].time, end.previous_value),
        error=error,
        sharp=s > 1,
        cost=s,
        noise_error=timing_error(equation, frozen, kick) if equation.additive else None,
    )
    return out, drift


class _Forced(eqx.Module):
    """The drift of a stage, with its noise.

    Stage j has ξ_j = ζ_j + c_j r. With r = ΔW − Σ c_j ζ_j these are uncorrelated, of
    variance h, and move a free mode by exactly ΔW.
    """

    equation: Equation
    like: Y
    diffusion: Callable[[Control], Y] | None = None
    rest: Control = ()

    def draw(self, j: Count | int) -> Control:
        """ζ_j."""
        seed = hashing.fold(self.equation.seed, j)
        return self.equation.independent(hashing.binomial, seed)

    def noise(self, row: Forcing) -> Y:
        if self.diffusion is None:
            return tree.zeros_like(self.like)
        (before, now), shares = row.weights, row.shares
        w = tree.scale(before * shares[0] + now * shares[1], self.rest)
        w = tree.axpy(before, self.draw(row.stage - 1), w)
        return self.diffusion(tree.axpy(now, self.draw(row.stage), w))

    def __call__(self, row: Forcing, y: Y) -> Y:
        slope = self.equation.drift(row.time, y)
        return slope if self.diffusion is None else tree.add(slope, self.noise(row))


def _forced(equation: Equation, c: Friction, y: Y) -> tuple[Y, _Forced]:
    """g(y) ΔW, and the stages' drift with the diffusion frozen at `y`."""
    dw = equation.dw
    # Only what the stages read, so that they carry no gradient for the rest.
    unread = dict(_noise=None, slow=None, between=None, domain=None)
    drift = _Forced(dataclasses.replace(equation, **unread), tree.stop_gradient(y))
    if not dw:
        return tree.zeros_like(y), drift
    # Evaluates the diffusion once, and leaves only its product to the stages.
    kick, product = jax.linearize(lambda w: equation.noise(0, y, w), dw)

    def add(j, carry):
        total, share = carry
        return tree.axpy(share, drift.draw(j), total), c.share(j + 1)

    c, zero = tree.stop_gradient(c), jnp.int32(0)
    drawn = tree.zeros_like(dw)
    if c.closed:
        drawn = tree.scale(jnp.sqrt(c.mu / 8), drift.draw(CLOSING))
    most = eqxi.unvmap_max(c.stages)
    rest = tree.sub(dw, jax.lax.fori_loop(zero, most, add, (drawn, c.share(zero)))[0])
    return kick, dataclasses.replace(drift, diffusion=Closed(product, dw), rest=rest)
