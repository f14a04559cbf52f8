"""Programs written against version 0.4.0, whose results later releases must give.

This recorded `v0_4_0/`, with the package at commit c1e1b2f first on the path:

    git worktree add ../v0.4.0 c1e1b2f
    PYTHONPATH=../v0.4.0 python tests/release/programs_0_4_0.py
"""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import programs
import programs_0_2_0 as earlier

import diffrax_skrock as sk

RECORDED = Path(__file__).parent / "v0_4_0"


def _domain(t, y, args):
    return jnp.abs(y) < 10


def controller(rtol=0.02, atol=1e-3):
    """With every option that version 0.4.0 added."""
    options = dict(domain=_domain, max_pieces=32, statistics=True, shared=True)
    return sk.StageController(rtol=rtol, atol=jnp.full(2, atol), **options)


# Each is a solver's class, and whether it is given a `SlowTerm`.
STORED = {"plain": (sk.SKROCK, False), "tapered_slow": (sk.BalancedSKROCK, True)}


def stored(name):
    cls, slow = STORED[name]
    return cls(stages=controller()), slow


def model(weight=0.0, *tolerances):
    """The weights come last, so that a leaf too many or too few shows in them."""
    stages = controller(*tolerances)
    return sk.SKROCK(stages=stages), sk.BalancedSKROCK(stages), jnp.full(3, weight)


def sample(y0=programs.START):
    return programs.sample(y0, stages=sk.StageController(statistics=True))


def record():
    eqx.tree_serialise_leaves(RECORDED / "model.eqx", model(7.0, 0.125, 0.25))
    values = {}
    for name in STORED:
        y, state = earlier.solve(*stored(name))
        eqx.tree_serialise_leaves(RECORDED / f"solver_state_{name}.eqx", state)
        values[f"{name} stopped"] = y
        values[f"{name} pieces"] = state.statistics.num_pieces
    state = sample().state
    eqx.tree_serialise_leaves(RECORDED / "chain_state.eqx", state)
    values["continued"] = sample(state).samples["b"]
    programs.write(RECORDED, values)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record()
