"""Turns a member of `FAILURES` into a result for Diffrax, and into an error."""

import dataclasses
import os
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np

from .._base.types import Count, Flag, Scalar
from .._control.state import FAILURES

# Equinox reads this on import too. Unless it is "raise", no error ends a solve.
ON_ERROR = os.environ.get("EQX_ON_ERROR", "raise")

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
        failure = jtu.tree_map(lambda _: np.array(cause), FAILURES.none)
        return f"The step from t = {time:.5g} failed. {FAILURES[failure]}"


class Report(NamedTuple):
    """A step's failure, as floats, so that it can stand in for the error estimate."""

    cause: Scalar
    time: Scalar

    @staticmethod
    def of(failure: FAILURES, counts: Flag, time: Scalar) -> "Report":
        cause = jnp.where(counts, jtu.tree_leaves(failure)[0], 0)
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
