"""The solvers under test. Each integrates one path of a `Problem` over a `Run`."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray
from tools.implicit import implicit_step

import diffrax_skrock as sk

from . import scans
from .problems import SAFEGUARDS, Problem


class Run(NamedTuple):
    """Everything here is traced, so one compilation serves a sweep of steps."""

    y0: Array
    dt: Array
    steps: Array
    # The Brownian path's cell: `dt` to be timed, and the reference's step to share its
    # path. With `None`, a hand-written loop draws for itself and skips the path's cost.
    cell: Array | None


# The final state, and the stages of the last step (0 for a method that has none).
Result = tuple[Array, Array | int]
# All steps of the sweep, the equal step alone, or from the stable step down.
Steps = Literal["sweep", "equal", "stable"]


class Contender(NamedTuple):
    label: str
    solve: Callable[[Problem, Run, PRNGKeyArray], Result]
    steps: Steps
    hand_written: bool = False
    # Whether it can follow the reference's path, so that it has an error.
    has_error: bool = True


def _grid_path(problem: Problem, run: Run, key: PRNGKeyArray) -> sk.GridBrownianPath:
    return sk.GridBrownianPath(0.0, problem.t1, run.cell, problem.noise_shape, key)


def _tree_path(problem: Problem, run: Run, key: PRNGKeyArray) -> diffrax.AbstractPath:
    # The coarsest tolerance that still resolves every step.
    tol = problem.dt / 2
    return diffrax.VirtualBrownianTree(0.0, problem.t1, tol, problem.noise_shape, key)


def _with_diffrax(
    make_solver: Callable[[Problem], diffrax.AbstractSolver],
    problem: Problem,
    run: Run,
    key: PRNGKeyArray,
    make_path: Callable = _grid_path,
) -> Result:
    drift = lambda t, y, args: problem.drift(y)
    diffusion = lambda t, y, args: problem.diffusion(y)
    sol = diffrax.diffeqsolve(
        sk.SDETerm(drift, diffusion, make_path(problem, run, key)),
        make_solver(problem),
        0.0,
        run.steps * run.dt,
        run.dt,
        run.y0,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        max_steps=None,
        throw=False,
    )
    y1 = jnp.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], jnp.nan)
    return y1, getattr(sol.solver_state, "stages", 0)


def _increment(problem: Problem, run: Run, key: PRNGKeyArray, n: Array) -> Array:
    if run.cell is None:
        return jnp.sqrt(run.dt) * jr.normal(jr.fold_in(key, n), problem.noise_shape)
    return _grid_path(problem, run, key).evaluate(n * run.dt, (n + 1) * run.dt)


def _implicit(method: str, problem: Problem, run: Run, key: PRNGKeyArray) -> Result:
    def step(n: Array, y: Array) -> Array:
        kick = problem.noise(y, _increment(problem, run, key, n))
        return implicit_step(problem.drift, getattr(problem, method), run.dt, y, kick)

    return jax.lax.fori_loop(0, run.steps, step, run.y0), 0


def _scan(lagged: bool, problem: Problem, run: Run, key: PRNGKeyArray) -> Result:
    def step(y: Array, n: Array) -> tuple[Array, None]:
        kick = problem.noise(y, _increment(problem, run, key, n))
        return scans.skrock_step(problem, run.dt, y, kick, lagged), None

    y1, _ = jax.lax.scan(step, run.y0, jnp.arange(problem.steps))
    return y1, scans.least_stages(problem)


class _Unchecked(diffrax.Euler):
    """The same step as a solver, which sets Diffrax's cost apart from the package's."""

    problem: Problem

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump) -> tuple:
        noise = terms.terms[1]
        kick = noise.vf_prod(t0, y0, args, noise.contr(t0, t1))
        y1 = scans.skrock_step(self.problem, t1 - t0, y0, kick, lagged=True)
        return y1, None, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful


def _floor(problem: Problem, run: Run, key: PRNGKeyArray) -> Result:
    return _with_diffrax(_Unchecked, problem, run, key)[0], scans.least_stages(problem)


def _solver(
    label: str, make: Callable[[Problem], diffrax.AbstractSolver], steps: Steps
) -> Contender:
    return Contender(label, partial(_with_diffrax, make), steps)


def _loop(label: str, solve: Callable[..., Result], steps: Steps) -> Contender:
    return Contender(label, solve, steps, hand_written=True)


def _guarded(*names: str, steps: Steps = "equal", shared: bool = False) -> Contender:
    label = f"`SKROCK`, with `safeguards={names}`" + " and `shared=True`" * shared
    stages = sk.StageController(safeguards=names, shared=shared)
    return _solver(label, lambda _: sk.SKROCK(stages=stages), steps)


REFERENCE = Contender("Reference", partial(_implicit, "solve_reference"), "sweep")
CONTENDERS = {
    "skrock": _solver("`SKROCK()`", lambda _: sk.SKROCK(), "sweep"),
    "core": _guarded(steps="sweep"),
    **{name: _guarded(name) for name in SAFEGUARDS},
    "integer": _solver(
        "`SKROCK`, given s", lambda p: sk.SKROCK(stages=scans.least_stages(p)), "equal"
    ),
    "bound": _solver(
        "`SKROCK`, given ρ",
        lambda p: sk.SKROCK(stages=sk.StageController(p.radius)),
        "equal",
    ),
    "shared": _solver(
        "`SKROCK`, with `shared=True`",
        lambda _: sk.SKROCK(stages=sk.StageController(shared=True)),
        "equal",
    ),
    "shared_core": _guarded(shared=True),
    "tree": Contender(
        "`SKROCK()` on `VirtualBrownianTree`",
        partial(_with_diffrax, lambda _: sk.SKROCK(), make_path=_tree_path),
        "equal",
        has_error=False,
    ),
    "balanced": _solver("`BalancedSKROCK()`", lambda _: sk.BalancedSKROCK(), "sweep"),
    "untapered": _solver(
        "`BalancedSKROCK(taper=None)`", lambda _: sk.BalancedSKROCK(taper=None), "sweep"
    ),
    "srock": _solver("`SROCK()`", lambda _: sk.SROCK(), "sweep"),
    "scan": _loop("Hand-written scan", partial(_scan, False), "equal"),
    "lagged": _loop("Hand-written scan, in place", partial(_scan, True), "equal"),
    "tapered_scan": _loop(
        "Hand-written scan of the tapered pieces",
        lambda problem, run, key: (scans.tapered(problem, run.y0, key), 0),
        "equal",
    ),
    "floor": Contender("The same step in `diffeqsolve`", _floor, "equal"),
    "implicit": _loop("Implicit Euler", partial(_implicit, "solve_linear"), "sweep"),
    "fft": _loop(
        "Semi-implicit Euler by FFT", partial(_implicit, "solve_fft"), "sweep"
    ),
    "euler": _solver("`diffrax.Euler()`", lambda _: diffrax.Euler(), "stable"),
}
# These run on every problem, beside its own `extras`.
EVERYWHERE = {
    "skrock",
    "core",
    "integer",
    "bound",
    "scan",
    "lagged",
    "floor",
    "implicit",
    "euler",
}
# These make up the ratios that need no error.
TIMED = EVERYWHERE - {"implicit"} | {"balanced", "tapered_scan"}
TIMED |= {"shared", "shared_core", *SAFEGUARDS}
