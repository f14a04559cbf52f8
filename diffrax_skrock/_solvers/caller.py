"""How the surrounding `diffeqsolve` will report a failed step.

Diffrax tells a solver nothing of that, and has no result for a solver's own causes. So
this reads the arguments of the calls that are being traced. It never changes the value
of a step that succeeds. `docs/architecture.md` lists what it does decide.
"""

import inspect
from typing import Any, NamedTuple

import diffrax

from .failure import ON_ERROR


class Caller(NamedTuple):
    # A failed step is sure to end the solve with an error, so it may raise its own.
    raises: bool = False
    # It does so unless the controller rejects it, and the controller raises the error.
    defers: bool = False
    # Equinox would answer Diffrax's error with NaN in every lane of a `vmap`.
    quiet: bool = False
    # An event would take a NaN for a change of sign, and report that it had occurred.
    hides_nan: bool = False
    # The controller will refuse a step that has no error estimate.
    reads_error: bool = False
    # For `HalfSolver`, which keeps the state of the halves and not of the whole: on the
    # first half, the end of the whole step; and whether this is the second half.
    whole_end: Any = None
    second_half: bool = False


def _frames() -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The variables of the innermost solve, and of a `HalfSolver`'s step within it."""
    solve, half, frame = {}, None, inspect.currentframe()
    while frame is not None and "throw" not in solve:
        module, variables = frame.f_globals.get("__name__", ""), frame.f_locals
        if module == diffrax.diffeqsolve.__module__ and "event" in variables:
            solve = {**variables, **solve}
        elif not solve and isinstance(variables.get("self"), diffrax.HalfSolver):
            half = variables if "thalf" in variables else half
        frame = frame.f_back
    return solve, half


def caller(solver: diffrax.AbstractSolver, t0: Any, t1: Any) -> Caller:
    solve, half = _frames()
    outer, controller = solve.get("solver"), solve.get("stepsize_controller")
    has_event = solve.get("event") is not None
    keeps_all = type(controller) in (diffrax.ConstantStepSize, diffrax.StepTo)
    # Another wrapper may try a step that fails, and then do without it.
    outer = getattr(outer, "_replayed", outer)
    direct = type(outer) is (type(solver) if half is None else diffrax.HalfSolver)
    inner = getattr(controller, "controller", controller)
    # Under `vmap`, a lane that an event has stopped goes on taking unused steps.
    throws = direct and not has_event and bool(solve.get("throw"))
    quiet, throws = throws and ON_ERROR == "nan", throws and ON_ERROR == "raise"
    found = Caller(
        raises=throws and keeps_all,
        # A subclass may read the error estimate, and so is not given a report instead.
        defers=throws and half is None and "_raises_failures" in vars(type(controller)),
        quiet=quiet,
        hides_nan=has_event,
        reads_error=direct and half is None and type(inner) is diffrax.PIDController,
    )
    if half is None:
        return found
    starts, ends = t0 is half["t0"], t1 is half["t1"]
    if starts and ends:
        # No event sees the whole step, and its NaN has the controller reject it.
        return found._replace(hides_nan=False)
    if not keeps_all and getattr(inner, "dtmin", None) is None:
        return found
    return found._replace(whole_end=half["t1"] if starts else None, second_half=ends)
