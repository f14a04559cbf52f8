"""Programs written against version 0.3.0, whose results later releases must give.

This recorded `v0_3_0/`, with the package at commit e638b4a first on the path:

    git worktree add ../v0.3.0 e638b4a
    PYTHONPATH=../v0.3.0 python tests/release/programs_0_3_0.py

With commit 4850383 there, `--models` recorded the stored models of `v0_2_0/`.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import programs
import programs_0_2_0 as earlier

import diffrax_skrock as sk

RECORDED = Path(__file__).parent / "v0_3_0"

NAMES = (
    "SKROCK SROCK PSKROCK SKROCKMilstein StratonovichSROCK SROCK2 BalancedSKROCK"
).split()
# Each is a solver's name and options, and whether it is given a `SlowTerm`.
STORED = {
    "plain": ("SKROCK", {}, False),
    "tapered": ("BalancedSKROCK", {}, False),
    "tapered_slow": ("BalancedSKROCK", {}, True),
    "fixed": ("BalancedSKROCK", dict(stages=9), False),
}


def stored(name):
    cls, options, slow = STORED[name]
    return getattr(sk, cls)(**options), slow


def model(name, weight=0.0, safety=1.1, **options):
    """Holds a solver twice, so that a leaf too many or too few shows in the weights."""
    cls = getattr(sk, name)
    controller = sk.StageController(sk.PowerIteration(safety=safety))
    solvers = cls(stages=controller, **options), cls(stages=9, **options)
    return solvers, sk.StableStepSize(), jnp.full(3, weight)


def record_models(folder):
    for name in NAMES:
        eqx.tree_serialise_leaves(folder / f"model_{name}.eqx", model(name, 7.0, 1.25))


def record():
    record_models(RECORDED)
    values = {}
    for name in STORED:
        y, state = earlier.solve(*stored(name))
        eqx.tree_serialise_leaves(RECORDED / f"solver_state_{name}.eqx", state)
        values[f"{name} stopped"] = y
        values[f"{name} resumed"] = earlier.solve(*stored(name), 0.5, y, state)[0]
    state = programs.sample(stages=9).state
    eqx.tree_serialise_leaves(RECORDED / "chain_state.eqx", state)
    values["continued"] = programs.sample(state, stages=9).samples["b"]
    programs.write(RECORDED, values)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record_models(earlier.RECORDED) if "--models" in sys.argv else record()
