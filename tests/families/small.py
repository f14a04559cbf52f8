"""Small ODEs of the kinds that people report. Each solver compiles them once."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from support import (
    FINAL,
)


def _small(t, y, args):
    index, a, b = args
    fields = [
        # A substrate that runs out, and its product.
        lambda: jnp.stack([-1.0, 1.0]) * y[0] / (a + y[0]),
        # A radical at its steady state, which feeds a bulk species.
        lambda: jnp.stack([100 * (a - y[0]), -5000 * y[0]]),
        # Two atoms of size a.
        lambda: jnp.stack([48 * a * (2 * (a / y[0]) ** 13 - (a / y[0]) ** 7), 0.0]),
        lambda: jnp.stack([y[0], 3 * (y[0] - y[1])]),
        lambda: jnp.stack([y[1], a * (1 - y[0] ** 2) * y[1] - y[0]]),
        lambda: jnp.stack([b + jnp.sqrt(y[0]), -jnp.sign(y[1])]),
        lambda: jnp.stack([b - a * jnp.sign(y[0]), -y[1]]),
        lambda: jnp.stack([-a * jnp.sign(y[0]) * jnp.abs(y[0]) ** b, -y[1]]),
    ]
    return jax.lax.switch(index, fields)


SUBSTRATE, RADICAL, ATOMS, SADDLE, VAN_DER_POL, SINGULAR, FRICTION, ROOT = range(8)


@eqx.filter_jit
def _solve(solver, args, y0, t1, dt):
    options = dict(saveat=FINAL, max_steps=None, throw=False)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(_small), solver, 0, t1, dt, y0, args, **options
    )


def solve(solver, index, y0, t1, dt, a=0, b=0):
    a, b, *rest = (np.array(x, float) for x in (a, b, y0, t1, dt))
    return _solve(solver, (np.array(index), a, b), *rest)
