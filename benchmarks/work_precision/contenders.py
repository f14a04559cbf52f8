"""The solvers under test. Each integrates one path of a `Problem` over a `Run`."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, PRNGKeyArray
from tools.implicit import theta_step

import diffrax_skrock as sk

from .problems import Problem


class Run(NamedTuple):
    """Everything here is traced, so one compilation serves a sweep."""

    y0: Array
    dt: Array
    steps: Array
    # The Brownian path's cell: `dt` to be timed, and the reference's step to share its
    # path. With `None`, a hand-written loop draws for itself and skips the path's cost.
    cell: Array | None
    # Of an iterative linear solve, as a share of the right-hand side.
    tolerance: Array

    @staticmethod
    def of(problem: Problem, steps: int, cells: int | None, tolerance=0.01) -> "Run":
        cell = None if cells is None else jnp.float32(problem.t1 / cells)
        y0, dt = jnp.asarray(problem.y0, jnp.float32), jnp.float32(problem.t1 / steps)
        return Run(y0, dt, jnp.int32(steps), cell, jnp.float32(tolerance))


class Contender(NamedTuple):
    label: str
    # The final state, which is NaN if the solve failed.
    solve: Callable[[Problem, Run, PRNGKeyArray], Array]
    hand_written: bool = False
    # Whether it reads `Run.tolerance` on a problem that `iterates`.
    tuned: bool = False

    def ensemble(self, problem: Problem, run: Run, keys: PRNGKeyArray) -> Array:
        solve = partial(self.solve, problem, run)
        return solve(keys[0])[None] if len(keys) == 1 else jax.vmap(solve)(keys)


def _path(problem: Problem, run: Run, key: PRNGKeyArray) -> sk.GridBrownianPath:
    return sk.GridBrownianPath(0.0, problem.t1, run.cell, problem.noise_shape, key)


def in_diffrax(
    label: str, make: Callable[[Problem, Run], diffrax.AbstractSolver]
) -> Contender:
    def solve(problem: Problem, run: Run, key: PRNGKeyArray) -> Array:
        drift = lambda t, y, args: problem.drift(y)
        diffusion = lambda t, y, args: problem.diffusion(y)
        terms = sk.SDETerm(drift, diffusion, _path(problem, run, key))
        times, options = (0.0, run.steps * run.dt, run.dt), dict(max_steps=None)
        sol = diffrax.diffeqsolve(
            terms, make(problem, run), *times, run.y0, throw=False, **options
        )
        return jnp.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], jnp.nan)

    return Contender(label, solve)


def ours(label: str, solver: diffrax.AbstractSolver) -> Contender:
    return in_diffrax(label, lambda problem, run: solver)


def by_hand(label: str, theta: float, linear: str) -> Contender:
    """The θ-method with one Newton iteration, by the problem's `linear` solve."""

    def solve(problem: Problem, run: Run, key: PRNGKeyArray) -> Array:
        def step(n: Array, y: Array) -> Array:
            if run.cell is None:
                dw = jr.normal(jr.fold_in(key, n), problem.noise_shape) * run.dt**0.5
            else:
                dw = _path(problem, run, key).evaluate(n * run.dt, (n + 1) * run.dt)
            invert = partial(getattr(problem, linear), tolerance=run.tolerance)
            kick = problem.noise(y, dw)
            return theta_step(problem.drift, invert, theta, run.dt, y, kick)

        return jax.lax.fori_loop(0, run.steps, step, run.y0)

    return Contender(label, solve, hand_written=True, tuned=linear == "solve_linear")


class _ConjugateGradients(lx.CG):
    """Diffrax does not say that its system is definite, and GMRES is far slower."""

    def init(self, operator: lx.AbstractLinearOperator, options: dict) -> object:
        return lx.linearise(operator)

    def compute(self, state: object, vector: Array, options: dict) -> tuple:
        accuracy = dict(tol=0, atol=self.atol * vector.size**0.5, maxiter=500)
        x, _ = jax.scipy.sparse.linalg.cg(lambda v: -state.mv(v), -vector, **accuracy)
        return x, lx.RESULTS.successful, {}


def _implicit_euler(finder: type, problem: Problem, run: Run) -> diffrax.ImplicitEuler:
    linear, accuracy = lx.LU(), problem.tolerance
    if problem.iterates:
        linear = _ConjugateGradients(0, run.tolerance * run.dt)
    root_finder = finder(accuracy, accuracy, optx.rms_norm, linear_solver=linear)
    return diffrax.ImplicitEuler(root_finder=root_finder, root_find_max_steps=10)


def _chebyshev(s: int) -> tuple[float, float, np.ndarray]:
    """ω0, ω1 and T_0(ω0) ... T_s(ω0), at the damping of `SKROCK()`."""
    w0 = 1 + 0.05 / s**2
    theta = np.arccosh(w0)
    w1 = np.sinh(theta) / (s * np.tanh(s * theta))
    return w0, w1, np.cosh(theta * np.arange(s + 1))


def least_stages(problem: Problem) -> int:
    """The fewest stages of SK-ROCK that are stable at the problem's own step."""
    need = problem.radius * problem.t1 / problem.steps
    return next(s for s in itertools.count(1) if 2 / _chebyshev(s)[1] >= need)


class Unchecked(diffrax.Euler):
    """SK-ROCK by hand: told s, with a table of coefficients, and checking nothing."""

    problem: Problem

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump) -> tuple:
        noise, h, drift = terms.terms[1], t1 - t0, self.problem.drift
        kick = noise.vf_prod(t0, y0, args, noise.contr(t0, t1))
        s = least_stages(self.problem)
        w0, w1, t = _chebyshev(s)
        table = jnp.asarray(np.stack([2 * w1 * t[1:-1] / t[2:], t[:-2] / t[2:]], 1))

        # The loop carries the stage before the last, so that XLA updates it in place.
        def stage(carry: tuple[Array, Array], row: Array) -> tuple[tuple, None]:
            k = carry[0] + carry[1]
            return (k, row[0] * h * drift(k) + row[1] * carry[1]), None

        d = w1 / w0 * (h * drift(y0 + s * w1 / 2 * kick) + s * kick)
        (k, d), _ = jax.lax.scan(stage, (y0, d), table)
        return k + d, None, dict(y0=y0, y1=k + d), None, diffrax.RESULTS.successful


CORE = sk.StageController(safeguards=())
REFERENCE = by_hand("Reference", 1, "solve_reference")
CONTENDERS = {
    "core": ours("The core", sk.SKROCK(stages=CORE)),
    "damped_core": ours("The core, `damping=2`", sk.SKROCK(2.0, CORE)),
    "skrock": ours("`SKROCK()`", sk.SKROCK()),
    "balanced_core": ours("Untapered, the core", sk.BalancedSKROCK(CORE, taper=None)),
    "balanced": ours("`BalancedSKROCK()`", sk.BalancedSKROCK()),
    "euler": ours("`diffrax.Euler`", diffrax.Euler()),
    "implicit": by_hand("Implicit Euler", 1, "solve_linear"),
    "trapezoid": by_hand("Trapezoidal rule", 0.5, "solve_linear"),
    "implicit_fft": by_hand("Implicit Euler by FFT", 1, "solve_fft"),
    "trapezoid_fft": by_hand("Trapezoidal rule by FFT", 0.5, "solve_fft"),
    **{
        finder.__name__.lower(): in_diffrax(
            f"`diffrax.ImplicitEuler`, `{finder.__name__}`",
            partial(_implicit_euler, finder),
        )._replace(tuned=True)
        for finder in (optx.Newton, optx.Chord)
    },
}
