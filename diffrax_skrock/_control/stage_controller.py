"""What the user can set."""

import functools as ft
from collections.abc import Callable, Collection, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._base import Args, ScalarLike, Y, checks
from .power_iteration import PowerIteration

Bound = Callable[[ScalarLike, Y, Args], ScalarLike]
Domain = Callable[[ScalarLike, Y, Args], ArrayLike]

_SAFEGUARDS = ("transients", "oscillation", "walls", "poles")
MAX_STAGES, MAX_PIECES = 10_000, 128
# Tries are counted in 32 bits.
_MOST_PIECES = 2**29 - 1


class StageController(eqx.Module):
    """Picks the fewest stable stages at every step, and divides a step that goes wrong.

    **Arguments:**

    - `spectral_radius`: the source of ρ, the largest magnitude of an eigenvalue of the
        drift's Jacobian. A [`PowerIteration`][diffrax_skrock.PowerIteration] (the
        default) estimates it. A number, or a function `(t, y, args)`, gives an upper
        bound on it.
    - `max_stages`: a step whose terms, but for a `SlowTerm`, need more stages fails.
    - `rtol`, `atol`: a stiff transient may leave `atol + rtol * abs(y)` in an entry,
        beyond what noise leaves. `rtol` is 0.01 unless given. `atol` is a number or a
        PyTree prefix of `y0`; without it, the scales come from the size of each leaf.
        Either may be zero. They do not control the error of the slow modes.
    - `domain`: a function `(t, y, args)` that is true where the state may be. If it
        returns an array or a PyTree, all entries must be true. A piece that ends
        outside is redone shorter, and if that does not help the solve fails.
    - `max_pieces`: the most pieces into which a step is divided, though a stiff
        `SlowTerm` may always have 128. The backward pass stores about
        1.5 log₂(`max_pieces`) states for them, or at least 39 with a taper. It also
        keeps 8 bytes, or 12 in float64, for each possible piece of each stored step of
        each path. So under `ReversibleAdjoint`, 10⁵ pieces and 1,000 steps take about
        a gigabyte.
    - `statistics`: whether to fill
        [`SolverState.statistics`][diffrax_skrock.SolverState].
    - `shared`: whether all lanes of a `vmap` take the largest number of stages. That is
        faster, but a lane then depends on its batch, within the method's error.
    - `safeguards`: which of `"transients"`, `"oscillation"`, `"walls"` and `"poles"` to
        check for, by default all. With `()` a piece need only be stable, finite and in
        the `domain`, which is far quicker to compile and to run. What a safeguard would
        have caught is then wrong without warning, so check the model first. `rtol` and
        `atol` need `"transients"`.
    """

    # Users store models that hold a solver, so a new option's default is no leaf.
    spectral_radius: PowerIteration | Bound | ScalarLike
    max_stages: int = eqx.field(static=True)
    rtol: ScalarLike | None
    atol: PyTree[ArrayLike] | None
    domain: Domain | None
    max_pieces: int = eqx.field(static=True)
    statistics: bool = eqx.field(static=True)
    shared: bool = eqx.field(static=True)
    safeguards: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        spectral_radius: PowerIteration | Bound | ScalarLike = PowerIteration(),
        max_stages: int = MAX_STAGES,
        *,
        rtol: ScalarLike | None = None,
        atol: PyTree[ArrayLike] | None = None,
        domain: Domain | None = None,
        max_pieces: int = MAX_PIECES,
        statistics: bool = False,
        shared: bool = False,
        safeguards: Collection[str] = _SAFEGUARDS,
    ):
        if not isinstance(spectral_radius, PowerIteration | Callable):
            # The step checks a traced bound. A callback here would prevent caching.
            traced = checks.is_traced(spectral_radius)
            check = checks.number if traced else ft.partial(checks.at_least, least=0)
            spectral_radius = check("spectral_radius", spectral_radius)
        if domain is not None:
            checks.function("domain", domain, "`(t, y, args)`, true where `y` may be")
        self.spectral_radius = spectral_radius
        self.max_stages = checks.integer("max_stages", max_stages, 1)
        self.rtol = None if rtol is None else checks.at_least("rtol", rtol, 0)
        self.atol = jax.tree.map(_check_atol, atol)
        self.domain = domain
        self.max_pieces = checks.integer("max_pieces", max_pieces, 1)
        if self.max_pieces > _MOST_PIECES:
            raise ValueError(
                f"`max_pieces` must be at most {_MOST_PIECES}, got {max_pieces}. For a "
                "step that needs so many, take a smaller step."
            )
        self.statistics = checks.flag("statistics", statistics)
        self.shared = checks.flag("shared", shared)
        self.safeguards = _check_safeguards(safeguards)
        if "transients" not in self.safeguards and not (rtol is None and atol is None):
            raise ValueError(
                '`rtol` and `atol` are the tolerances of the safeguard "transients". '
                "Add that to `safeguards`, or leave them out."
            )
        if not (rtol is None or atol is None or checks.is_traced(rtol, atol)):
            if not any(map(np.any, jax.tree.leaves((rtol, atol)))):
                raise ValueError("`rtol` and `atol` are both zero. Make one positive.")


Stages = int | StageController


def _check_safeguards(given: Collection[str]) -> tuple[str, ...]:
    """In one order, so that equal choices share a compilation."""
    listed = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if listed else [None]
    if not all(isinstance(name, str) and name in _SAFEGUARDS for name in names):
        raise ValueError(
            f"`safeguards` must be a collection of names from {_SAFEGUARDS}, such as "
            f"`('walls',)`, or `()` for none. Got {given!r}."
        )
    return tuple(name for name in _SAFEGUARDS if name in names)


def _check_atol(atol: ArrayLike) -> ArrayLike:
    if not eqx.is_array(atol) or np.ndim(atol) == 0 or np.iscomplexobj(atol):
        return checks.at_least("atol", atol, 0)
    message = "Every entry of `atol` must be a finite number of at least 0."
    x: Any = atol if checks.is_traced(atol) else np.asarray(atol)
    return checks.require(atol, ((x >= 0) & (x < np.inf)).all(), message)


def check_stages(stages: int | StageController) -> int | StageController:
    if isinstance(stages, StageController):
        return stages
    if isinstance(stages, PowerIteration) or callable(stages):
        raise ValueError(
            "`stages` must be an integer or a `StageController`. To say where the "
            "spectral radius comes from, pass "
            "`stages=StageController(spectral_radius=...)`."
        )
    return checks.integer("stages", stages, 1)


def controller_of(stages: int | StageController) -> StageController:
    """An integer has the default options, and no pieces."""
    is_given = isinstance(stages, StageController)
    return stages if is_given else StageController(max_pieces=1)


def estimator_of(stages: int | StageController) -> PowerIteration | None:
    source = getattr(stages, "spectral_radius", None)
    return source if isinstance(source, PowerIteration) else None
