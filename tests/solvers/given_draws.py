"""The shipped balanced steps, as functions of their draws."""

import jax
import jax.numpy as jnp

from diffrax_skrock._base import hashing
from diffrax_skrock._equation.equation import Equation
from diffrax_skrock._solvers.tapered import Tapered
from diffrax_skrock._stages.friction import closed_sweep
from diffrax_skrock._stages.method import Point
from diffrax_skrock._stages.recurrence import next_stage

MOST = 80


@jax.tree_util.register_static
class _Substep:
    _coefficients = staticmethod(closed_sweep)

    def _advance(self, *arguments):
        return Tapered(2.0, MOST)._advance(*arguments)


PIECE = _Substep()


class GivenDraws(Equation):
    # The one after the stages, ΔW, and then each stage's.
    draws: jax.Array | None = None

    def independent(self, draw, seed):
        seeds = hashing.fold(self.seed, jnp.arange(-2, MOST + 1))
        return (self.spread * self.draws[jnp.argmax(seeds == seed)],)


def step(method, drift, diffusion, s, damping, h, start, draws):
    """The end, and the points at which the stages take the drift."""
    points = []

    def sweep(recurrence):
        drift, coefficients, first, last, _ = recurrence

        def body(k, i):
            new = next_stage(drift, coefficients, jnp.minimum(i, last), k)
            return jax.tree.map(
                lambda a, b: jnp.where(i <= last, a, b), new, k
            ), k.value

        end, values = jax.lax.scan(
            body, first, jnp.arange(2, MOST + 1, dtype=jnp.int32)
        )
        points.append(jnp.concatenate([first.previous_value[None], values]))
        return end, None

    noise, dw = lambda c, y, w: diffusion(y, w[0]), (h**0.5 * draws[1],)
    equation = GivenDraws(h, lambda c, y: h * drift(y), noise, dw, draws=draws)
    c = method._coefficients(s, jnp.asarray(damping))
    return method._advance(equation, c, start, sweep).end, points[0]


@jax.jit
def response(method, matrix, s, damping):
    """Of the chain, the output and the points, to the start and to the draws."""

    def linear(x, draws):
        fields, h = (lambda y: matrix @ y, lambda y, w: w), jnp.array(1.0)
        end, points = step(method, *fields, s, damping, h, Point(x, x), draws)
        return jnp.concatenate([jnp.stack([end.y, end.output]), points])

    n = len(matrix)
    a, b = jax.jacfwd(linear, (0, 1))(jnp.zeros(n), jnp.zeros((MOST + 3, n)))
    return a, b.reshape(len(a), n, -1)
