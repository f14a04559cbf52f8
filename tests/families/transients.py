"""Stiff transients: rough data, jumps in an input, and fast nonlinear starts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate


class Problem(NamedTuple):
    drift: Callable
    y0: tuple
    dt: float
    steps: int
    # Where the drift jumps.
    jumps: tuple = ()


def _levels(t, y):
    return [1000 * (jnp.array([1, 0.5, -0.5, 0.3, 9])[jnp.floor(t).astype(int)] - y[0])]


def _late_jump(when):
    drift = lambda t, y: [3000 * (jnp.where(t < when, 1, -2) - y[0]), y[0] - y[1]]
    return Problem(drift, (1, 1), 0.02, 10, (when,))


def _mass_action(t, y):
    binding = 1e4 * y[0] * y[1] - 1e3 * y[2]
    return [-binding, -binding, binding - y[2], y[2]]


def robertson(t, y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def _hill(t, y):
    return [500 * (0.2 - y[0]), y[0] ** 2.5 / (y[0] ** 2.5 + 0.3**2.5) - y[1]]


def _dimer(t, y):
    pairing = 4e3 * y[0] ** 2 - 500 * y[1]
    return [-2 * pairing, pairing - 0.5 * y[1]]


def _competition(t, y):
    first, second = 2e3 * y[0] * y[1], 1e3 * y[0] ** 2
    return [-first - 2 * second - 100 * y[0], -first, first, second]


def _enzyme(t, y):
    binding = 5e3 * y[0] * y[1] - 1e3 * y[2]
    return [-binding, 2 * y[2] - binding, binding - 2 * y[2], 2 * y[2]]


PROBLEMS = {
    "levels": Problem(_levels, (0,), 1, 4, (1, 2, 3)),
    "mass action": Problem(_mass_action, (1, 0.5, 0, 0), 0.1, 20),
    "robertson": Problem(robertson, (1, 0, 0), 0.25, 40),
    "hill": Problem(_hill, (2, 0), 0.1, 20),
    "tanh": Problem(lambda t, y: [-1000 * jnp.tanh(50 * y[0])], (1,), 0.1, 10),
    "saturating": Problem(
        lambda t, y: [-300 * (y[0] - 1) / jnp.hypot(0.01, y[0] - 1)], (-4,), 0.05, 10
    ),
    "dimer": Problem(_dimer, (1, 0), 0.1, 20),
    "competition": Problem(_competition, (1, 0.6, 0, 0), 0.2, 5),
    "enzyme": Problem(_enzyme, (1, 0.3, 0, 0), 0.05, 40),
    "cubic": Problem(lambda t, y: [1e3 * (1 - y[0] ** 3)], (-6,), 0.1, 5),
    "bistable": Problem(
        lambda t, y: [-2e3 * y[0] * (y[0] - 1) * (y[0] - 1.5)], (6,), 0.1, 5
    ),
    "diode": Problem(lambda t, y: [1e3 * (5 - jnp.exp(4 * y[0]))], (-2,), 0.1, 5),
    "rectified": Problem(lambda t, y: [-1e4 * y[0], y[0] ** 2 - y[1]], (5, 1), 0.02, 9),
    "two rates": Problem(
        lambda t, y: [1e5 * (y[1] - y[0]), 150 * (1 - y[1]), -y[2]],
        (0, 3, 1),
        0.05,
        9,
    ),
    "spiral": Problem(
        lambda t, y: [300 * y[1] - 900 * y[0] + 900, -300 * y[0] - 900 * y[1]],
        (3, 1),
        0.1,
        9,
    ),
    **{f"jump at {when}": _late_jump(when) for when in (0.101, 0.113, 0.1185)},
}
SIZE, STEPS = 4, 40


def field(t, y, index):
    """Every problem in one function, so that they share a compilation."""

    def padded(problem):
        rest = [0.0] * (SIZE - len(problem.y0))
        return lambda: jnp.array([*problem.drift(t, y), *rest], y.dtype)

    return jax.lax.switch(index, [padded(p) for p in PROBLEMS.values()])


def start(problem):
    return np.pad(np.array(problem.y0, float), (0, SIZE - len(problem.y0)))


@functools.cache
def radau(name):
    """The solution at the end of each step."""
    problem, index = PROBLEMS[name], list(PROBLEMS).index(name)
    ts = problem.dt * np.arange(1, problem.steps + 1)
    drift, y, out = jax.jit(field), start(problem), []
    edges = [0, *problem.jumps, ts[-1]]
    for a, b in zip(edges, edges[1:]):
        inside = lambda t, y, b=b: np.asarray(drift(min(float(t), b - 1e-12), y, index))
        sol = scipy.integrate.solve_ivp(
            inside, (a, b), y, "Radau", rtol=1e-6, atol=1e-9, dense_output=True
        )
        out += [sol.sol(t) for t in ts[(a < ts) & (ts <= b)]]
        y = sol.y[:, -1]
    return np.array(out)
