import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeGuard

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import PyTree

from .._base import Args, Flag, Scalar, ScalarLike, Y, tree
from .._control import loop
from .._control.options import Clock, Options, restricted
from .._control.slow_state import SlowMemory
from .._control.stage_controller import MAX_PIECES, StageController, controller_of
from .._control.state import FAILURES, SolverState, fresh_state, map_vectors
from .._control.step import Record, Step, Stepper
from .._equation import seeds
from .._equation.equation import Equation, equation_over
from .._equation.sorting import NOISES, Role, Terms, user_time
from .._safeguards import SAFEGUARDS
from .._stages.method import AbstractMethod, Point
from .failure import Caller, Report, caller, result_of, unless_others_go_on
from .replay import play

StepResult = tuple[Y, Y | None, dict[str, Y], SolverState, diffrax.RESULTS]


class AbstractStabilizedSolver(
    AbstractMethod, diffrax.AbstractAdaptiveSolver[SolverState]
):
    """Makes a method a Diffrax solver, with stage control, failures and gradients."""

    stages: eqx.AbstractVar[int | StageController]

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    # Whether the step reads `equation.bridge`.
    _uses_bridge: ClassVar[bool] = False
    # Whether it reports another value than it steps from.
    _postprocesses: ClassVar[bool] = False
    # Whether its order survives a `SlowTerm` that is evaluated less often.
    _takes_slow_terms: ClassVar[bool] = False
    # Whether stage control divides and damps a step for a transient.
    _automatic: ClassVar[bool] = False
    # Whether its own draws are keyed by counting steps, and not by their times.
    _counts_steps: ClassVar[bool] = True

    def __check_init__(self):
        name, (least, most) = type(self).__name__, self._stage_range
        if isinstance(self.stages, StageController):
            if self.stages.max_stages < least:
                raise ValueError(f"`{name}` needs `max_stages` of at least {least}.")
        elif not least <= self.stages <= most:
            raise ValueError(
                f"`{name}` needs `stages` from {least} to {most}, got {self.stages}."
            )

    @property
    def _stage_counts(self) -> range:
        """Those that the method has and the user allows."""
        if not isinstance(self.stages, StageController):
            return range(self.stages, self.stages + 1)
        least, most = self._stage_range
        return range(least, min(self.stages.max_stages, most) + 1)

    def order(self, terms: PyTree[diffrax.AbstractTerm]) -> int:
        return 1

    def strong_order(self, terms: PyTree[diffrax.AbstractTerm]) -> float:
        return 0.5

    def error_order(self, terms: PyTree[diffrax.AbstractTerm]) -> float:
        return 1.5 if Terms(terms, jnp.zeros(())).parts(*NOISES) else 2

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: ScalarLike,
        t1: ScalarLike,
        y0: Y,
        args: Args,
    ) -> SolverState:
        y0 = jax.tree.map(jnp.asarray, y0)
        slow = self._takes_slow_terms and Terms(terms, t0).parts(Role.SLOW)
        state = dataclasses.replace(
            fresh_state(y0, self.stages),
            _carry=(y0, y0) if self._postprocesses else None,
            _slow=SlowMemory.fresh(y0) if slow else None,
        )
        return tree.batched_with(state, (t0, y0))

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: ScalarLike,
        t1: ScalarLike,
        y0: Y,
        args: Args,
        solver_state: SolverState,
        made_jump: object,
    ) -> StepResult:
        called = caller(self, t0, t1)
        t0, t1, jumped = jnp.asarray(t0), jnp.asarray(t1), jnp.asarray(made_jump, bool)
        # Diffrax will batch these anyway, and batching them now spares it a retrace.
        y0, state = tree.batched_with((y0, solver_state), (y0, terms, args))
        if not called.raises:
            t0, t1, jumped = tree.batched_with((t0, t1, jumped), (y0, terms, args))
        until = jtu.Partial(Task, self, terms, t0, y0=y0, args=args, state=state)
        return _step(until, t1, jumped, called)

    def func(
        self, terms: diffrax.AbstractTerm, t0: ScalarLike, y0: Y, args: Args
    ) -> PyTree:
        return terms.vf(t0, y0, args)

    def _without_stages(self) -> Self:
        """With the fewest in place of a controller, which may close over tracers."""
        return eqx.tree_at(lambda solver: solver.stages, self, self._stage_range[0])

    def _check_terms(self, terms: Terms) -> None:
        pass

    def _method(self, equation: Equation) -> AbstractMethod:
        return self._without_stages()

    def _stepper(self, equation: Equation, y0: Y) -> Stepper:
        zero, slow = jnp.zeros((), tree.real_dtype(y0)), equation.slow is not None
        given = controller_of(self.stages)
        pieces = max(given.max_pieces, MAX_PIECES if slow else 1)
        damps, joins = self._automatic, slow and bool(given.safeguards)
        return Stepper(self._method(equation), equation, zero, pieces, damps, joins)

    def _reach(self, stepper: Stepper, stages: int) -> Scalar:
        """The largest h·ρ that so many stages allow a step, whatever its noise."""
        return stepper.capacity(stages)

    def _options(self, clock: Clock, y0: Y, args: Args) -> Options:
        among, damps = self._stage_counts, self._automatic
        return Options(self.stages, among, damps, clock, y0, args)

    def _cause(self, stepper: Stepper, failure: FAILURES) -> FAILURES:
        """A failure that stage control has found, in the method's own terms."""
        return failure

    def _between(self, stepper: Stepper, y0: Y, y1: Y, record: Record) -> dict[str, Y]:
        """What the interpolation needs besides the ends of the step."""
        return {}


def is_stabilized(solver: object) -> TypeGuard[AbstractStabilizedSolver]:
    # Not `isinstance`, which Diffrax lets see through a wrapper such as `HalfSolver`.
    return issubclass(type(solver), AbstractStabilizedSolver)


class AbstractWrapper(diffrax.AbstractWrappedSolver):
    """Carries something of its own beside a solver's state."""

    solver: AbstractStabilizedSolver
    term_structure: ClassVar = diffrax.AbstractTerm
    # Tells `caller` to look through it.
    _keeps_every_step: ClassVar[bool] = True

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore
        return self.solver.interpolation_cls

    def error_order(self, terms: diffrax.AbstractTerm) -> float:
        return self.solver.error_order(terms)

    def init(self, *args: Any, **kwargs: Any) -> Any:
        return self.solver.init(*args, **kwargs)

    def func(self, *args: Any, **kwargs: Any) -> PyTree:
        return self.solver.func(*args, **kwargs)


class Task:
    """A step that Diffrax has asked for. `state`, `stepper` and records are joined."""

    def __init__(
        self,
        solver: AbstractStabilizedSolver,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: Y,
        args: Args,
        state: SolverState,
    ):
        y0, memory = jax.tree.map(jnp.asarray, y0), state._memory
        given = controller_of(solver.stages)
        if given.statistics and state.statistics is None:
            raise ValueError(
                "This `solver_state` is from a solve without `statistics=True`, and "
                "has no place for the counts. Leave out one of the two."
            )
        solver._check_terms(Terms(terms, t0))
        # Solves that start at different times on one path must not share their draws.
        with jax.numpy_dtype_promotion("standard"):
            origin = seeds.of_step([], *tree.stop_gradient((1.0 * t0, 1.0 * (t1 - t0))))
        counter = jnp.where(state.stages == 0, origin, memory.counter)
        state = dataclasses.replace(state, _memory=memory.with_counter(counter))
        equation = equation_over(
            terms,
            t0,
            t1,
            y0,
            args,
            with_bridge=solver._uses_bridge,
            with_slow=state._slow is not None,
            brownian=solver._keeps_variance,
            counter=state._memory.counter if solver._counts_steps else None,
        )
        t0, h = tree.stop_gradient((jnp.asarray(t0, equation.h.dtype), equation.h))
        clock = lambda c: user_time(terms, t0 + c * h)
        equation = restricted(equation, given.domain, clock, y0, args)
        self.solver, self.y0, self.time = solver, y0, user_time(terms, t0)
        self.stepper = solver._stepper(equation, y0)
        self.options = solver._options(clock, y0, args)
        self.state = map_vectors(self.options.layout.join, state)

    @property
    def start(self) -> Point:
        y0, carry = self.options.layout.join(self.y0), self.state._carry
        chains = self.solver._postprocesses and not self.stepper.method._tapers
        if carry is None or not chains:
            return Point(y0)
        # Exactly the chain, unless the caller has moved the state since.
        chain, reported = carry
        return Point(tree.add(chain, tree.sub(y0, reported)), y0)

    def find(self, made_jump: Flag) -> Record:
        stepper, start = tree.stop_gradient((self.stepper, self.start))
        state = tree.stop_gradient(self.state)
        cold = made_jump | (state.stages == 0)
        record = loop.run(Step(stepper, self.options, start, state, cold), SAFEGUARDS)
        return record.failing(self.solver._cause(stepper, record.state.failure))

    def finish(self, record: Record, called: Caller) -> StepResult:
        if called.reads_error and record.error is None and self.y0 is not None:
            raise ValueError(
                f"`{type(self.solver).__name__}` cannot adapt its steps to this noise: "
                "it would converge to the wrong solution. Use `SKROCKMilstein()`, or "
                "`SKROCK()` if the noise is additive. Constant steps and "
                "`StableStepSize()` suit any noise."
            )
        state, stepper, start = record.state, self.stepper, self.start
        end, split = play(stepper, start, record), self.options.layout.split
        y1, failure = split(end.output), state.failure
        failed = failure != FAILURES.none
        between = self.solver._between(self.stepper, start.output, end.output, record)
        dense = dict(y0=self.y0, y1=y1) | {k: split(x) for k, x in between.items()}
        error = split(record.error)
        error = jax.tree.map(lambda e: jnp.where(failed, jnp.inf, e), error)
        carry = None if state._carry is None else (end.y, end.output)
        state = map_vectors(split, dataclasses.replace(state, _carry=carry))

        # A lane of a `vmap` that has finished takes steps that go nowhere.
        report = Report.of(failure, stepper.equation.h > 0, self.time)
        if called.raises:
            # The error ends every lane, so the result can stay unbatched.
            failure = report.raised(FAILURES.none)
        if called.quiet:
            failure = unless_others_go_on(failure)
        if called.hides_nan:
            y1 = tree.where(failed, self.y0, y1)
        error = report if called.defers else error
        return y1, error, dense, state, result_of(failure)


# Diffrax traces a step several times; `jit` lets those share one trace.
@eqx.filter_jit
def _step(
    until: Callable[[Scalar], Task], t1: Scalar, made_jump: Flag, called: Caller
) -> StepResult:
    task = until(t1)
    record = task.find(made_jump)
    if called.second_half or called.whole_end is not None:
        before = task if called.second_half else until(called.whole_end).find(made_jump)
        clear = before.state.failure == FAILURES.none
        failure = FAILURES.where(clear, record.state.failure, before.state.failure)
        record = record.failing(failure)
    return task.finish(record, called)
