"""The stochastic heat equation du = u_xx dt + u dW, with space-time white noise."""

import argparse
from pathlib import Path

import diffrax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
from jaxtyping import Array
from matplotlib.figure import Figure

import diffrax_skrock as sk

N, DT = 100, 0.02  # Euler-Maruyama needs a step below 1 / (2 N²) = 0.00005.


def drift(t: Array, u: Array, args: None) -> Array:
    padded = jnp.hstack([5.0, u, u[-2]])  # u = 5 at x = 0, and no flux at x = 1
    return N**2 * jnp.diff(padded, 2)


def diffusion(t: Array, u: Array, args: None) -> lx.AbstractLinearOperator:
    return lx.DiagonalLinearOperator(N**0.5 * u)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--core", action="store_true", help="leave out the safeguards")
solver = sk.SKROCK()
if parser.parse_args().core:
    solver = sk.SKROCK(stages=sk.StageController(safeguards=()))

x, ts = jnp.arange(1, N + 1) / N, jnp.linspace(0, 1, 51)
u0 = 5 * jnp.cos(jnp.pi * x)
terms = sk.SDETerm(drift, diffusion, sk.GridBrownianPath(0, 1, DT, (N,), jr.key(0)))
saveat = diffrax.SaveAt(ts=ts, solver_state=True)
sol = diffrax.diffeqsolve(terms, solver, 0, 1, DT, u0, saveat=saveat)
work = sol.solver_state.num_drift_evals + sol.solver_state.num_jvps
print(f"{work:,} evaluations of the drift. Euler-Maruyama needs over {2 * N**2:,}.")

figure = Figure(figsize=(9, 3.2), layout="constrained")
field, profiles = figure.subplots(1, 2)
figure.colorbar(field.pcolormesh(ts, x, sol.ys.T), label="u")
field.set(xlabel="t", ylabel="x", title="One path, in 50 steps of SK-ROCK")
for n in (0, 5, 50):
    profiles.plot(x, sol.ys[n], label=f"t = {ts[n]:.1f}")
profiles.set(xlabel="x", ylabel="u", title="The same path at three times")
profiles.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/stochastic_heat.png", dpi=100)
print("Saved output/stochastic_heat.png")
