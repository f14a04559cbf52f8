import itertools
import os
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_skrock as sk

FIRST_ORDER = [sk.SKROCK, sk.SROCK, sk.PSKROCK]
PUBLISHED = [*FIRST_ORDER, sk.SKROCKMilstein, sk.StratonovichSROCK, sk.SROCK2]
SOLVERS = [*PUBLISHED, sk.BalancedSKROCK]
every_solver = pytest.mark.parametrize("cls", SOLVERS)
# For tests that set a step's noise. `BalancedSKROCK` draws more of its own.
every_published_solver = pytest.mark.parametrize("cls", PUBLISHED)
# The other solvers' cases are `extended`.
skrock_by_default = pytest.mark.by_default(cls=[sk.SKROCK])

FINAL = diffrax.SaveAt(t1=True, solver_state=True)
STEPS = diffrax.SaveAt(steps=True, solver_state=True)


SAFEGUARDS = ("transients", "oscillation", "walls", "poles")


def guarded(cls, *names, **options):
    """A solver with only these safeguards."""
    return cls(stages=sk.StageController(safeguards=names, **options))


def without(name):
    return guarded(sk.SKROCK, *set(SAFEGUARDS) - {name})


def run_python(*arguments, cwd=None, **env):
    """In a process of its own, with these variables added to the environment."""
    command, env = [sys.executable, *arguments], os.environ | env
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def fewest(cls):
    return {sk.SKROCKMilstein: 2, sk.StratonovichSROCK: 2, sk.SROCK2: 3}.get(cls, 1)


def succeeded(sol):
    return np.asarray(sol.result == diffrax.RESULTS.successful)


def saved(sol):
    return np.asarray(sol.ys)[np.isfinite(sol.ts)]


def forced(cls, stages, h, **options):
    """A solver that takes `stages` stages at step `h`. Every s shares a compilation."""
    if cls in (sk.SKROCK, sk.PSKROCK):
        # Given a damping, no step is divided.
        options = {"damping": 0.05} | options
    options = {name: jnp.asarray(float(value)) for name, value in options.items()}
    length = sk.stability_length(cls(stages=stages, **options))
    return cls(
        stages=sk.StageController(jnp.array(0.9999 * float(length) / float(h))),
        **options,
    )


class GivenPath(diffrax.AbstractPath):
    """A path over [0, t1] with this increment, and this first half minus second."""

    t1: jax.Array
    increment: jax.Array
    bridge: jax.Array
    t0 = 0.0

    def evaluate(self, t0, t1=None, left=True, **kwargs):
        def at(t):
            u = (t / self.t1).astype(self.increment.dtype)
            return u * self.increment + jnp.minimum(u, 1 - u) * self.bridge

        return at(t1) - at(t0)


class TabulatedPath(diffrax.AbstractBrownianPath):
    """On [0, 1], known at every half step. One that draws is far slower to compile."""

    values: dict | np.ndarray
    t0, t1, levy_area = 0, 1, diffrax.BrownianIncrement

    def __init__(self, steps, like, rng):
        def walk(x):
            moves = rng.normal(0, (2 * steps) ** -0.5, (2 * steps + 1, *x.shape))
            return moves.cumsum(0).astype(x.dtype)

        self.values = jax.tree.map(walk, like)

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        at = lambda w, t: jnp.asarray(w)[jnp.round((len(w) - 1) * t).astype(int)]
        return jax.tree.map(lambda w: at(w, t1) - at(w, t0), self.values)


def step(solver, drift, diffusion, h, y0, xi, eta, args=None):
    """One step from time 0, with increment √h `xi` and bridge √h `eta`."""
    h = jnp.asarray(h)
    terms = sk.SDETerm(drift, diffusion, GivenPath(h, h**0.5 * xi, h**0.5 * eta))
    state = solver.init(terms, 0 * h, h, y0, args)
    y1, _, _, state, _ = solver.step(terms, 0 * h, h, y0, args, state, False)
    return y1, state


@eqx.filter_jit
def steps(solver, drift, diffusion, h, y0, xi, eta, args=None):
    """`step`, mapped over the leading axis of `y0`, `xi` and `eta`."""
    one = lambda y0, xi, eta: step(solver, drift, diffusion, h, y0, xi, eta, args)
    return jax.vmap(one)(y0, xi, eta)


def gauss_hermite(n):
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return nodes, weights / weights.sum()


def tensor_rule(*rules):
    nodes = np.array(list(itertools.product(*(rule[0] for rule in rules))))
    weights = np.prod(list(itertools.product(*(rule[1] for rule in rules))), axis=1)
    return nodes, weights


def slope(hs, errors):
    return np.polyfit(np.log(hs), np.log(np.abs(errors)), 1)[0]


def chebyshev_factors(p, s, damping):
    """A and B in SK-ROCK's X_1 = (A + B q ξ) X_0, from NumPy's Chebyshev series."""
    t = np.polynomial.Chebyshev.basis(s)
    w0 = 1 + damping / s**2
    w1 = t(w0) / t.deriv()(w0)
    x = w0 + w1 * p
    return t(x) / t(w0), t.deriv()(x) / t.deriv()(w0) * (1 + w1 * p / 2)


def laplacian(u):
    """The second difference in every axis, with zero outside the grid."""
    padded, total = jnp.pad(u, 1), 0
    for axis, shift in itertools.product(range(u.ndim), (1, -1)):
        total += jnp.roll(padded, shift, axis)[(slice(1, -1),) * u.ndim] - u
    return total
