"""Which solvers are tried, and which one checks them."""

from collections.abc import Sequence

import diffrax
import equinox as eqx
import jax.numpy as jnp

from .._control.stage_controller import StageController
from .._solvers.balanced import BalancedSKROCK
from .._solvers.base import is_stabilized
from .._solvers.skrock import SKROCK
from .trapezoid import AbstractTrapezoid, ItoTrapezoid, StratonovichTrapezoid

Solvers = Sequence[diffrax.AbstractSolver]


def checked_solvers(solvers: Solvers | None) -> Solvers:
    if solvers is None:
        return (
            SKROCK(),
            BalancedSKROCK(taper=None),
            BalancedSKROCK(),
            BalancedSKROCK(taper=1.25),
        )
    listed = isinstance(solvers, Sequence) and len(solvers) > 0
    if not (listed and all(map(is_stabilized, solvers))):
        raise ValueError(
            "`solvers` must be a list of this package's solvers, which count their own "
            f"cost, such as `[SKROCK(), BalancedSKROCK()]`, got {solvers!r}."
        )
    if len({_is_stratonovich(solver) for solver in solvers}) > 1:
        raise ValueError(
            "`solvers` mixes Itô and Stratonovich solvers, which solve different "
            "equations. Calibrate each kind on its own."
        )
    return tuple(solvers)


def reference_solver(solvers: Solvers) -> AbstractTrapezoid:
    return StratonovichTrapezoid() if _is_stratonovich(solvers[0]) else ItoTrapezoid()


def pilot_solvers(solvers: Solvers) -> Solvers:
    """Those that follow ρ at every step, which one with fixed stages does not."""
    follows = lambda s: isinstance(getattr(s, "stages", None), StageController)
    return tuple(filter(follows, solvers)) or (SKROCK(),)


def with_traced_taper(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The same method, in a form that shares its compilation with other tapers."""
    taper = getattr(solver, "taper", None)
    if taper is None:
        return solver
    return eqx.tree_at(lambda s: s.taper, solver, jnp.asarray(float(taper)))


def _is_stratonovich(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractStratonovichSolver)
