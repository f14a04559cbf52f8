"""What is kept between steps, and why a solve failed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._base import Count, Flag, Scalar, Y, hashing, tree
from .._base.hashing import Seed
from .._base.layout import Layout
from .growth import Reference
from .slow_state import SlowMemory
from .stage_controller import StageController, controller_of, estimator_of


class FAILURES(eqx.Enumeration):
    """Why a solve failed. `FAILURES[state.failure]` is the cause and its remedy."""

    none = ""
    too_stiff = (
        "The step needs more than `max_stages` stages. Take a smaller step, pass "
        "`stepsize_controller=StableStepSize()`, or raise "
        "`StageController(max_stages=...)`. If the solver state's `spectral_radius` is "
        "modest, more stages will not help: the stiffness has leapt within the step, "
        "as when the solution blows up."
    )
    too_few_stages = (
        "The step is unstable with the fixed number of stages. Raise `stages`, take a "
        "smaller step, or leave `stages` out so that the solver chooses it."
    )
    bound_too_small = (
        "The step is unstable because the drift's spectral radius exceeds the bound "
        "given as `StageController(spectral_radius=...)`. Raise the bound, or leave it "
        "out so that the solver estimates it."
    )
    invalid_bound = (
        "`StageController(spectral_radius=...)` is, or has returned, a negative number "
        "or NaN. It must be an upper bound on the magnitude of the eigenvalues of the "
        "drift's Jacobian."
    )
    oscillatory = (
        "The drift's Jacobian has complex eigenvalues outside the stability region, as "
        "with oscillation or advection. Pass a `diffrax.PIDController`, take a "
        "smaller step, or use an implicit solver. With a fixed `stages`, more stages "
        "and more `damping` may be enough."
    )
    abrupt = (
        "The drift changes too abruptly within one step, as at a pole or a very steep "
        "wall. End a step at the jump, take a smaller step, or start further from the "
        "singular point."
    )
    improbable = (
        "One step of `sample` threw the chain to where the density is vanishingly "
        "small. Take a smaller `dt`, or map a bounded variable to an unbounded one."
    )
    nonfinite = (
        "The state, the drift or the diffusion is not finite (inf or NaN). Check `y0`, "
        "and check that the vector fields are defined wherever a step can land. If the "
        "true solution stays finite, take a smaller step, or leave out `damping` and "
        "`stages` so that the solver chooses them."
    )
    too_many_pieces = (
        "The taper needs more than 128 substeps, which do not count as pieces. Take a "
        "larger `taper`, or a smaller step."
    )
    left_domain = (
        "The path left the `domain`, or the support of the density, and shorter pieces "
        "did not keep it inside. Check that `y0` is inside. If the noise itself can "
        "reach the boundary, change variables. Otherwise take a smaller step, or raise "
        "`StageController(max_pieces=...)`."
    )
    stiff_slow_term = (
        "The `SlowTerm` is too stiff for the pieces and stages that a step may take. "
        "Pass it as a `diffrax.ODETerm`, or take a smaller step."
    )


def first_failure(*causes: tuple[Flag | bool, FAILURES]) -> FAILURES:
    out = FAILURES.none
    for applies, failure in reversed(causes):
        out = FAILURES.where(jnp.asarray(applies), failure, out)
    return out


_LEVEL_BITS, _AGE_BITS, _COUNTDOWN_BITS = 3, 16, 7


class Kept(NamedTuple):
    """What the safeguards carry from one step to the next. Each field has one owner."""

    # Complex eigenvalues have limited the pieces to 2^−level of a step.
    level: Count
    # The steps over which the present growth has built up.
    age: Count
    # Whether the eigenvalues that set `level` are owed to a `SlowTerm`.
    is_slow: Flag
    # The steps for which a peak of ρ is still planned for.
    hold: Count
    # The steps for which chatter at a kink is still accepted.
    chatter: Count


class Memory(eqx.Module):
    """What stage control carries from one step to the next.

    Stored states fix its leaves, so each of the two integers holds several numbers.
    """

    # The warm start of the power iteration.
    direction: Y | None
    _level_and_counter: Count
    reference: Reference
    # If negative, its low bits are the rest of `Kept`. Else it is the age.
    _ages: Count

    @staticmethod
    def of(direction: Y, reference: Reference, counter: Seed, kept: Kept) -> "Memory":
        rest = (kept.hold << _COUNTDOWN_BITS | kept.chatter) << 1
        rest = (rest | kept.is_slow.astype(rest.dtype)) << _AGE_BITS
        packed = rest | jnp.minimum(kept.age, 2**_AGE_BITS - 1) | -(2**31)
        ages = jnp.where(rest > 0, packed, kept.age)
        word = (counter << _LEVEL_BITS).astype(jnp.int32) | kept.level
        return Memory(direction, word, reference, ages)

    def with_counter(self, counter: Seed) -> "Memory":
        word = (counter << _LEVEL_BITS).astype(jnp.int32) | self.kept.level
        return dataclasses.replace(self, _level_and_counter=word)

    @property
    def counter(self) -> Seed:
        """Numbers the steps, for the noise that the solver draws itself."""
        return self._level_and_counter.astype(jnp.uint32) >> _LEVEL_BITS

    @property
    def kept(self) -> Kept:
        rest = jnp.where(self._ages < 0, self._ages >> _AGE_BITS, 0)
        low = lambda word, width: word & (2**width - 1)
        return Kept(
            level=low(self._level_and_counter, _LEVEL_BITS),
            age=jnp.where(self._ages < 0, low(self._ages, _AGE_BITS), self._ages),
            is_slow=low(rest, 1) > 0,
            hold=low(rest >> 1 + _COUNTDOWN_BITS, _COUNTDOWN_BITS),
            chatter=low(rest >> 1, _COUNTDOWN_BITS),
        )


class Statistics(eqx.Module):
    """The counts of `StageController(statistics=True)`."""

    num_pieces: Count
    num_rejected: Count
    num_unresolved: Count


class SolverState(eqx.Module):
    """The diagnostics in `sol.solver_state`, given `SaveAt(solver_state=True)`.

    Pass it back as `diffeqsolve(..., solver_state=...)` to resume a solve.

    **Attributes:**

    - `stages`, `damping`: of the last step, or of its last piece if it was divided.
        A tapered step gives the most stages of any substep.
    - `spectral_radius`: the latest bound from which stages are chosen. With noise, that
        may be twice a peak that the path has lately met. With a fixed `stages`, it is
        the last estimate that was made of a step that had grown.
    - `num_drift_evals`: drift evaluations in the stages of all steps, redone steps
        included.
    - `num_jvps`: JVPs, and plain drift evaluations too, for estimates and checks.
    - `num_slow_evals`: evaluations and JVPs of the `SlowTerm`s, if the solver takes
        them apart. Those in the stages count in `num_drift_evals` as well.
    - `failure`: a member of [`FAILURES`][diffrax_skrock.FAILURES].
    - `statistics`: `None`, unless the solver has `StageController(statistics=True)`.
        Then `num_pieces` counts the accepted pieces, of which a step that is not
        divided has one. `num_rejected` counts the pieces that were redone, and
        `num_unresolved` the steps that stood with too large an error.
    """

    # Users store these leaves. Keep their order, shapes and meaning, and add a field
    # only at the end, as `None` for every solve that an earlier release could run.
    stages: Count
    damping: Scalar
    spectral_radius: Scalar
    num_drift_evals: Count
    num_jvps: Count
    failure: FAILURES
    _memory: Memory = eqx.field(repr=False)
    # For a method that postprocesses, its chain and the value that it reported.
    _carry: tuple[Y, Y] | None = eqx.field(repr=False)
    _slow: SlowMemory | None = eqx.field(repr=False, default=None)
    statistics: Statistics | None = None

    @property
    def num_slow_evals(self) -> Count:
        if self._slow is None:
            return jnp.zeros_like(self.num_drift_evals)
        return self._slow.num_evals


def fresh_state(y0: Y, stages: int | StageController) -> SolverState:
    """The state before any step."""
    zero, none = jnp.zeros((), tree.real_dtype(y0)), jnp.int32(0)
    layout, counts = Layout.of(y0), controller_of(stages).statistics
    (sizes,) = layout.peaks(layout.join(tree.stop_gradient(y0)))
    direction = None if estimator_of(stages) is None else hashing.generic(y0)
    memory = Memory(direction, none, jnp.pad(sizes[None], ((0, 1), (0, 0))), none + 1)
    statistics = Statistics(none, none, none) if counts else None
    return SolverState(
        none, zero, zero, none, none, FAILURES.none, memory, None, None, statistics
    )


def map_vectors(fn: Callable[[Y], Y], state: SolverState) -> SolverState:
    """Applies `fn` to each part that is shaped as the solution, and is still in use."""
    memory, carry, slow = state._memory, state._carry, state._slow
    if slow is not None:
        vectors = dict(point=slow.point, value=slow.value, direction=slow.direction)
        slow = dataclasses.replace(slow, **{k: fn(x) for k, x in vectors.items()})
    return dataclasses.replace(
        state,
        _memory=dataclasses.replace(memory, direction=fn(memory.direction)),
        _carry=None if carry is None else (fn(carry[0]), fn(carry[1])),
        _slow=slow,
    )
