"""Races the training of two examples against other methods, in float32.

    python benchmarks/training.py [--only {reaction,latent}] [--quick]

`reaction` times one gradient of `examples/reaction_diffusion.py`. The error is the RMS
distance of the snapshots from those of fine Euler-Maruyama on the same Brownian path.
SK-ROCK with `SlowTerm` sets it, at the example's steps. Each rival then takes the
fewest steps that come within 10% of it.

`latent` times 60 iterations of `examples/latent_sde.py`, with their compilation.
"""

import argparse
import functools as ft
import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array
from tools.options import add_only
from tools.tables import duration, print_table
from tools.timing import fastest, race

import diffrax_skrock as sk
from examples import latent_sde
from examples import reaction_diffusion as example
from examples.reaction_diffusion import (
    DURATION,
    MODES,
    SNAPSHOTS,
    STEPS,
    Fields,
    Medium,
    Reaction,
    Snapshots,
)

SLACK = 1.1
MAX_STEPS = 4 * STEPS
# Euler-Maruyama is stable up to h·ρ = 2. It is timed over this share of the interval.
EULER_H_RHO = 1.99
EULER_SHARE = 1 / 16
# The implicit share θ of the diffusion.
SCHEMES = {"IMEX Euler": 1.0, "IMEX Crank-Nicolson": 0.5}
LEVELS = np.linspace(-0.3, 2.7, 2048)


class Problem(NamedTuple):
    medium: Medium
    u0: Fields
    # Stored, so that a step of any length pays the same for its noise.
    path: diffrax.LinearInterpolation


def make_problem(medium: Medium, batch: int) -> Problem:
    rng, times = np.random.default_rng(0), np.linspace(0, DURATION, 1025)
    u0 = medium.random_starts(batch, rng)
    w = rng.normal(0, times[1] ** 0.5, (len(times), batch, MODES)).cumsum(0)
    path = diffrax.LinearInterpolation(jnp.asarray(times), jnp.asarray(w))
    return Problem(medium, u0, path)


@eqx.filter_jit
def fitted_network(width: int) -> Reaction:
    """As at the end of training, but by regression on the true term."""
    params, static = eqx.partition(Reaction(width, jr.key(0)), eqx.is_array)
    optimizer, u = optax.adam(3e-3), jnp.asarray(LEVELS[::32])
    miss = lambda p: eqx.combine(p, static)(u) - example.true_reaction(u)

    def update(_: Array, carry: tuple) -> tuple:
        grads = jax.grad(lambda p: jnp.mean(miss(p) ** 2))(carry[0])
        updates, state = optimizer.update(grads, carry[1])
        return eqx.apply_updates(carry[0], updates), state

    params, _ = jax.lax.fori_loop(0, 200, update, (params, optimizer.init(params)))
    return eqx.combine(params, static)


def fine_snapshots(reaction: Reaction, problem: Problem, h_rho: float) -> Snapshots:
    """Euler-Maruyama, made affordable by tabulating the network."""
    table, spacing = reaction(jnp.asarray(LEVELS)), LEVELS[1] - LEVELS[0]
    lookup = lambda u: map_coordinates(table, [(u - LEVELS[0]) / spacing], 1, "nearest")
    increment = lambda n, h: problem.path.evaluate(n * h, (n + 1) * h)
    return example.euler_maruyama(lookup, problem.medium, problem.u0, increment, h_rho)


def by_diffrax(
    solver: diffrax.AbstractSolver,
    reaction_term: type[diffrax.ODETerm],
    adjoint: diffrax.AbstractAdjoint,
    max_steps: int,
    span: float,
    reaction: Reaction,
    problem: Problem,
    steps: Array,
) -> tuple[Snapshots, Array | None]:
    """The snapshots, and how often SK-ROCK evaluated the network or its JVP."""
    medium, u0, path = problem
    terms = diffrax.MultiTerm(
        reaction_term(lambda t, u, args: reaction(u)),
        sk.SDETerm(lambda t, u, args: medium.diffuse(u), medium.noise, path),
    )
    times = np.linspace(0, span, SNAPSHOTS + 1)[1:]
    sol = diffrax.diffeqsolve(
        terms,
        solver,
        t0=0,
        t1=span,
        # A shade long, so that round-off cannot add a step.
        dt0=span / steps * (1 + 1e-6),
        y0=u0,
        saveat=diffrax.SaveAt(ts=times, solver_state=True),
        adjoint=adjoint,
        max_steps=max_steps,
    )
    if (state := sol.solver_state) is None:
        return sol.ys, None
    if reaction_term is sk.SlowTerm:
        return sol.ys, state.num_slow_evals
    return sol.ys, state.num_drift_evals + state.num_jvps


def invert(medium: Medium, h: Array, b: Fields) -> Fields:
    """(I − h diffuse)⁻¹ b, which on a line is tridiagonal."""
    (c,) = medium.conductances
    before, after = jnp.pad(c, (1, 0)), jnp.pad(c, (0, 1))
    bands = -h * before, 1 + h * (before + after), -h * after
    return jax.lax.linalg.tridiagonal_solve(*bands, b.T).T


def by_imex(
    theta: Array,
    recompute: bool,
    reaction: Reaction,
    problem: Problem,
    steps: int,
) -> tuple[Snapshots, int]:
    """A bare scan, which stores the network's activations or will `recompute` them."""
    (medium, u0, path), h = problem, DURATION / steps
    react = lambda u: reaction(u)
    react = jax.checkpoint(react, prevent_cse=False) if recompute else react

    def solve_linear(h: Array, b: Fields) -> Fields:
        # The backward pass is then one more solve.
        operator = lambda u: u - h * medium.diffuse(u)
        solve = lambda _, b: invert(medium, h, b)
        return jax.lax.custom_linear_solve(operator, b, solve, symmetric=True)

    def step(u: Fields, t: Array) -> tuple[Fields, Fields]:
        explicit = react(u) + (1 - theta) * medium.diffuse(u)
        kick = h * explicit + medium.kick(path.evaluate(t, t + h))
        u = solve_linear(theta * h, u + kick)
        return u, u

    every = steps // SNAPSHOTS
    return jax.lax.scan(step, u0, h * jnp.arange(steps))[1][every - 1 :: every], steps


@eqx.filter_jit
def training_step(
    method: Callable, reaction: Reaction, problem: Problem, steps: Array | int
) -> tuple[Snapshots, Array | int | None, Array]:
    def loss(reaction: Reaction) -> tuple[Array, tuple]:
        snapshots, evaluations = method(reaction, problem, steps)
        # No target: the cost is the same, and a large gradient is easier to compare.
        return jnp.mean(snapshots**2), (snapshots, evaluations)

    grads, out = eqx.filter_grad(loss, has_aux=True)(reaction)
    return *out, ravel_pytree(grads)[0]


class Entry(NamedTuple):
    name: str
    steps: int
    evaluations: int
    error: float
    gradient: np.ndarray
    run: Callable
    # The share of the interval that `run` covers.
    share: float = 1.0


class Contest:
    """Enters methods on one problem, each at its cheapest setting that is accurate."""

    def __init__(self, reaction: Reaction, problem: Problem):
        self.reaction, self.problem = reaction, problem
        self.reference = fine_snapshots(reaction, problem, 1.0)
        self.entries = [
            self.trial("`SKROCK` with `SlowTerm`", skrock(sk.SlowTerm), STEPS)
        ]

    def error(self, snapshots: Snapshots) -> float:
        return float(np.sqrt(np.mean(np.subtract(snapshots, self.reference) ** 2)))

    def passes(self, entry: Entry) -> bool:
        return entry.error <= SLACK * self.entries[0].error

    def trial(self, name: str, method: eqx.Partial, steps: int) -> Entry:
        # A scan needs its length at compile time, and Diffrax does not.
        count = steps if method.func is by_imex else np.asarray(steps)
        run = ft.partial(training_step, method, self.reaction, self.problem, count)
        snapshots, evaluations, gradient = run()
        evaluations = steps if evaluations is None else int(evaluations)
        error = self.error(snapshots)
        return Entry(name, steps, evaluations, error, np.asarray(gradient), run)

    def fewest_steps(self, name: str, method: eqx.Partial) -> Entry:
        """Among the counts that end a step at every snapshot."""
        tried = {STEPS: self.trial(name, method, STEPS)}
        # The methods have order 1, which gives a guess.
        guess = STEPS * tried[STEPS].error / (SLACK * self.entries[0].error)
        steps = min(SNAPSHOTS * math.ceil(guess / SNAPSHOTS), MAX_STEPS)

        def enough(steps: int) -> bool:
            if steps not in tried:
                tried[steps] = self.trial(name, method, steps)
            return self.passes(tried[steps])

        while not enough(steps) and steps < MAX_STEPS:
            steps += SNAPSHOTS
        while enough(steps) and steps > SNAPSHOTS and enough(steps - SNAPSHOTS):
            steps -= SNAPSHOTS
        return tried[steps]

    def enter_plain(self) -> None:
        name = "`SKROCK` without `SlowTerm`"
        self.entries.append(self.fewest_steps(name, skrock(diffrax.ODETerm)))

    def enter_euler(self) -> None:
        """At its stability limit, since it can take no longer step."""
        steps = DURATION * self.problem.medium.spectral_radius / EULER_H_RHO
        timed = math.ceil(EULER_SHARE * steps)
        adjoint, span = diffrax.RecursiveCheckpointAdjoint(), EULER_SHARE * DURATION
        method = eqx.Partial(
            by_diffrax, diffrax.Euler(), diffrax.ODETerm, adjoint, timed, span
        )
        entry = self.trial("`diffrax.Euler`, scaled from a part", method, timed)
        whole = fine_snapshots(self.reaction, self.problem, EULER_H_RHO)
        entry = entry._replace(steps=math.ceil(steps), evaluations=math.ceil(steps))
        self.entries.append(entry._replace(error=self.error(whole), share=EULER_SHARE))

    def enter_imex(self) -> None:
        """Storing the network's activations or recomputing them, as is faster."""
        for scheme, theta in SCHEMES.items():
            method = ft.partial(eqx.Partial, by_imex, np.array(theta))
            methods = [(scheme, method(True)), (f"{scheme}, stored", method(False))]
            first = self.fewest_steps(*methods[0])
            others = [self.trial(*method, first.steps) for method in methods[1:]]
            accurate = [first, *filter(self.passes, others)]
            self.entries.append(min(accurate, key=lambda e: fastest(e.run, 0.2)))

    def report(self, title: str) -> None:
        best = race({e.name: e.run for e in self.entries}, turns=2, budget=0.3)
        ours = self.entries[0]

        def row(entry: Entry) -> list:
            seconds = best[entry.name] / entry.share
            gap = np.linalg.norm(entry.gradient - ours.gradient)
            return [
                entry.name + ("" if self.passes(entry) else " (not accurate enough)"),
                entry.steps,
                entry.evaluations,
                f"{entry.error:.1e}",
                f"{gap / np.linalg.norm(ours.gradient):.1%}" * (entry.share == 1),
                duration(seconds),
                # A speed-up needs an equal error.
                f"{seconds / best[ours.name]:.2f}" * self.passes(entry),
            ]

        h_rho = DURATION / STEPS * self.problem.medium.spectral_radius
        print(f"\n{title}, h·ρ = {h_rho:.0f}")
        header = ["method", "steps", "net calls", "error", "gradient gap", "time"]
        print_table([*header, "ratio"], map(row, self.entries))


def skrock(reaction_term: type[diffrax.ODETerm]) -> eqx.Partial:
    # Only a rival may need more steps than the example's.
    most = STEPS if reaction_term is sk.SlowTerm else MAX_STEPS
    adjoint = sk.ReversibleAdjoint()
    return eqx.Partial(by_diffrax, sk.SKROCK(), reaction_term, adjoint, most, DURATION)


def reaction_diffusion(quick: bool) -> None:
    sizes = example.QUICK if quick else example.Sizes()
    problem = make_problem(Medium(sizes.points), sizes.batch)
    contest = Contest(fitted_network(sizes.width), problem)
    contest.enter_plain()
    contest.enter_euler()
    contest.enter_imex()
    contest.report(f"{sizes.points} points, batch {sizes.batch}")


def latent(quick: bool) -> None:
    """Both are judged alike: on new data, by fine Euler-Maruyama, off the clock."""
    jax.config.update("jax_enable_compilation_cache", False)
    data = latent_sde.make_data(jr.split(jr.key(0), 512))
    held_out = latent_sde.make_data(jr.split(jr.key(3), 64)), jr.split(jr.key(4), 64)

    def row(method: latent_sde.Method) -> list:
        laps, began = [], time.perf_counter()
        training = latent_sde.train(data, method, 300)
        for model, out in itertools.islice(training, 2 if quick else 60):
            jax.block_until_ready((model, out))
            laps.append(time.perf_counter() - began)
            began = time.perf_counter()
        elbo = latent_sde.bound(model, *held_out, latent_sde.FINE_EULER).elbo
        times = map(duration, (laps[0], np.median(laps[1:]), sum(laps)))
        return [type(method.solver).__name__, method.steps, *times, f"{elbo:.1f}"]

    header = ["Solver", "Steps", "First iteration", "Median", "All", "ELBO"]
    print_table(header, map(row, (latent_sde.BALANCED, latent_sde.STABLE_EULER)))


def main() -> None:
    studies = {"reaction": reaction_diffusion, "latent": latent}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_only(parser, "STUDY", studies)
    parser.add_argument("--quick", action="store_true", help="a tiny smoke run")
    options = parser.parse_args()
    for name in options.only or studies:
        studies[name](options.quick)


if __name__ == "__main__":
    main()
