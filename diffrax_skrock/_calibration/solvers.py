"""Which solvers are tried, which one checks them, and what they are called."""

import inspect
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp

from .._control.power_iteration import PowerIteration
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


def label(x: Any) -> str:
    """The call that builds a solver, without the options that have their default."""
    if not (is_stabilized(x) or isinstance(x, StageController | PowerIteration)):
        return eqx.tree_pformat(x.tolist() if eqx.is_array(x) else x, width=1000)
    cls: Any = type(x)
    default, options = cls(), []
    for name in inspect.signature(cls.__init__).parameters:
        value = getattr(x, name, None)
        if not eqx.tree_equal(value, getattr(default, name, None)):
            options.append(f"{name}={label(value)}")
    return f"{cls.__name__}({', '.join(options)})"


def _is_stratonovich(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractStratonovichSolver)
