"""`SROCK2` and `SKROCK` with `PIDController`, beside RKC, at equal error.

The ODE is Fisher's equation u′ = 0.01 Δu + 5 u (1 − u) on a
periodic 128² grid, from a small bump to t = 1, in float64. The error is the RMS
distance from SciPy's DOP853 at a tolerance of 1e-10. Each solver runs at a range of
tolerances, and its cost at an error is interpolated between them on logarithmic axes.

RKC is `extensisq.SSV2stab`, a port of Sommeijer, Shampine and Verwer's `rkc.f` to
NumPy. So evaluations compare the methods, and times also compare NumPy with XLA.
Every solver estimates the spectral radius itself. Evaluations include that, and a JVP
counts as one. Times leave out compilation.
"""

from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from extensisq import SSV2stab
from jaxtyping import Array
from scipy.integrate import solve_ivp
from tools.tables import duration, figure, print_table
from tools.timing import build, fastest

import diffrax_skrock as sk

ERRORS = 1e-2, 1e-3, 1e-4, 1e-5
TOLERANCES = np.logspace(-1, -8, 15)
# A sweep stops here, or a first-order method would take minutes.
MAX_EVALUATIONS = 4000

# Takes a tolerance to the final field and the evaluations.
Solve = Callable[[float], tuple[Array, int]]


def drift(u: Array, xp: ModuleType) -> Array:
    neighbours = sum(xp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
    return 0.01 * u.size * (neighbours - 4 * u) + 5 * u * (1 - u)


def by_scipy(method: type | str, u0: np.ndarray, tolerance: float) -> tuple[Array, int]:
    calls = 0

    # `SSV2stab` leaves those for the spectral radius out of its own count.
    def counted(t: float, u: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return drift(u.reshape(u0.shape), np).ravel()

    tolerances = dict(rtol=tolerance, atol=tolerance)
    sol = solve_ivp(counted, (0, 1), u0.ravel(), method, t_eval=[1], **tolerances)
    if not sol.success:
        raise SystemExit(sol.message)
    return sol.y.reshape(u0.shape), calls


def by_diffrax(
    solver: diffrax.AbstractSolver, u0: Array, tolerance: Array
) -> tuple[Array, Array]:
    sol = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, args: drift(u, jnp)),
        solver,
        t0=0,
        t1=1,
        dt0=None,
        y0=u0,
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        max_steps=None,
    )
    # The controller takes two more, to choose the first step.
    return sol.ys[0], sol.solver_state.num_drift_evals + sol.solver_state.num_jvps + 2


def sweep(solve: Solve, truth: Array) -> Iterator[tuple[float, int, float]]:
    """The error, evaluations and seconds, at tolerances down to the least error."""
    for tolerance in map(np.asarray, TOLERANCES):
        u, evaluations = solve(tolerance)
        error = np.sqrt(np.mean((np.asarray(u) - truth) ** 2))
        yield error, int(evaluations), fastest(partial(solve, tolerance), budget=0.3)
        if error < min(ERRORS) or evaluations > MAX_EVALUATIONS:
            return


def cells(runs: list[tuple[float, int, float]], error: float) -> list[str]:
    """Between the first run that reaches this error and the one before it."""
    for loose, tight in zip(runs, runs[1:]):
        if loose[0] > error >= tight[0]:
            share = np.log(loose[0] / error) / np.log(loose[0] / tight[0])
            _, evaluations, seconds = np.power(loose, 1 - share) * np.power(
                tight, share
            )
            return [figure(evaluations), duration(seconds)]
    return ["out of range", ""]


def beside_rkc(quick: bool) -> None:
    n = 16 if quick else 128
    jax.config.update("jax_enable_x64", True)

    bump = np.exp(10 * (np.cos(2 * np.pi * np.arange(n) / n) - 1))
    u0 = np.outer(bump, bump)
    truth, _ = by_scipy("DOP853", u0, 1e-10)
    solves = {"RKC": lambda tolerance: by_scipy(SSV2stab, u0, float(tolerance))}
    for solver in (sk.SROCK2(), sk.SKROCK()):
        program = build(partial(by_diffrax, solver), u0, np.asarray(1.0))
        name = f"`{type(solver).__name__}`"
        print(f"{name} compiles in {program.compile_seconds:.0f} s.")
        solves[name] = partial(program.run, u0)

    runs = {name: list(sweep(solve, truth)) for name, solve in solves.items()}
    rows = ([f"{e:.0e}", name, *cells(runs[name], e)] for e in ERRORS for name in runs)
    print_table(["Error", "Solver", "Evaluations", "Time"], rows)
