"""Reports a member of `FAILURES` to Diffrax, as a result or as an error.

Diffrax has no result for a solver's own causes, and does not tell a solver how one
will be reported. So `caller` reads the arguments of the calls that are being traced.
"""

import dataclasses
import inspect
import os
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np

from .._base import Count, Flag, Scalar
from .._control.state import FAILURES

# Equinox reads this on import too. Unless it is "raise", no error ends a solve.
_ON_ERROR = os.environ.get("EQX_ON_ERROR", "raise")

# An error carries one integer: the cause, and then the leading bits of a float32 time.
_TIME_BITS = 27


def unless_others_go_on(failure: FAILURES) -> FAILURES:
    """None while any lane of a `vmap` is healthy, so that only NaN marks this one."""
    healthy = eqxi.unvmap_any(failure == FAILURES.none)
    return FAILURES.where(healthy, FAILURES.none, failure)


def result_of(failure: FAILURES) -> diffrax.RESULTS:
    # Diffrax's results cannot be extended, so these are the nearest two.
    results: Any = diffrax.RESULTS
    nearest = results.where(
        failure == FAILURES.nonfinite, results.nonfinite, results.nonlinear_divergence
    )
    return results.where(failure == FAILURES.none, results.successful, nearest)


@dataclasses.dataclass(frozen=True)
class _Messages:
    """Equinox looks a message up as it raises, so the index can say what happened."""

    def __len__(self) -> int:
        return 2**31 - 1

    def __getitem__(self, index: int) -> str:
        cause, bits = divmod(index, 2**_TIME_BITS)
        time = np.uint32(bits << (32 - _TIME_BITS)).view(np.float32)
        failure = jax.tree.map(lambda _: np.array(cause), FAILURES.none)
        return f"The step from t = {time:.5g} failed. {FAILURES[failure]}"


class Report(NamedTuple):
    """A step's failure, as floats, so that it can stand in for the error estimate."""

    cause: Scalar
    time: Scalar

    @staticmethod
    def of(failure: FAILURES, counts: Flag, time: Scalar) -> "Report":
        cause = jnp.where(counts, jax.tree.leaves(failure)[0], 0)
        time = jax.lax.stop_gradient(time)
        return Report(cause.astype(jnp.float32), time.astype(jnp.float32))

    def raised(self, value: Any, counts: Flag | bool = True) -> Any:
        """`value`, after an error if any lane has a failure that `counts`."""
        cause: Count = jnp.where(counts, self.cause, 0).astype(jnp.int32)
        bits = jax.lax.bitcast_convert_type(self.time, jnp.uint32)
        bits = (bits + 2 ** (31 - _TIME_BITS)) >> (32 - _TIME_BITS)
        index = eqxi.unvmap_max(cause << _TIME_BITS | bits.astype(jnp.int32))
        messages: Any = _Messages()
        return eqx.branched_error_if(value, index >= 2**_TIME_BITS, index, messages)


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
    outer = solve["solver"].solver if hasattr(outer, "_keeps_every_step") else outer
    direct = type(outer) is (type(solver) if half is None else diffrax.HalfSolver)
    inner = getattr(controller, "controller", controller)
    # Under `vmap`, a lane that an event has stopped goes on taking unused steps.
    throws = direct and not has_event and bool(solve.get("throw"))
    quiet, throws = throws and _ON_ERROR == "nan", throws and _ON_ERROR == "raise"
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
