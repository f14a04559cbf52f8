"""One step of `sample`'s chain, and the sample that it yields."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
from jaxtyping import PRNGKeyArray, PyTree

from .._base import Count, Flag, Scalar, ScalarLike, Y, hashing, tree
from .._base.tracing import Closed, with_summands
from .._control.jacobian import jacobian_of
from .._control.options import restricted
from .._control.stage_controller import StageController, controller_of
from .._control.state import FAILURES, SolverState, fresh_state, map_vectors
from .._control.step import Step
from .._equation.brownian import Increments, draw
from .._equation.equation import Equation, Window
from .._solvers.balanced import BalancedSKROCK
from .._solvers.base import AbstractStabilizedSolver
from .._solvers.damped import AbstractDampedSolver, check_damping
from .._solvers.pskrock import curvature_term, postprocessor_variance
from .._solvers.replay import play
from .._solvers.skrock import kicked_step
from .._stages.chebyshev import Chebyshev
from .._stages.method import Outcome, Point
from .._stages.recurrence import Sweep
from .chain import ChainState, Moments
from .collapse import watched_step
from .postprocessor import DEGREE_PER_STAGE, polynomial_noise
from .targets import Score, Target, function_of

Postprocessor = Literal["polynomial", "constant", "none"]

# With fewer stages, the polynomial's large damping has a large error constant.
_LEAST_STAGES = 4
# A score's differences are over this share of a step's noise: far enough to see through
# rounding and kinks, and near enough to see a narrow well.
_SPACING = 0.01
# The chain forgets its largest h·ρ at this rate per step, and expects it to rise by at
# most this factor in one.
_FORGETTING, _RISE = 0.99, 4


class _Curved(AbstractDampedSolver):
    """SK-ROCK, or if `curved` the chain of PSK-ROCK."""

    damping: float
    stages: int | StageController
    curved: Flag
    _stretches: int = eqx.field(static=True)

    def _advance(
        self, equation: Equation, coefficients: Chebyshev, start: Point, sweep: Sweep
    ) -> Outcome:
        c, y0, kick = coefficients, start.y, equation.noise(0, start.y)

        def curvature(up):
            term = lambda: curvature_term(equation, c, y0, kick, up)
            return tree.when(self.curved, term, tree.zeros_like(y0))

        extra = curvature if equation.dw else None
        out = kicked_step(equation, c, y0, kick, sweep, extra)
        return out._replace(cost=jnp.where(self.curved, c.stages + 2, c.stages))


class Kernel(eqx.Module):
    """The balanced method, or with a `postprocessor` the paper's."""

    target: Target
    factor: lx.AbstractLinearOperator
    damping: float
    stages: int | StageController
    dt: Scalar
    key: PRNGKeyArray
    postprocessor: Postprocessor | None = eqx.field(static=True)
    increments: Increments = eqx.field(static=True)

    def _key(self, step: Count, stream: int) -> PRNGKeyArray:
        return jr.fold_in(jr.fold_in(self.key, stream), step.astype(jnp.uint32))

    def _increment(self, step: Count, stream: int) -> Y:
        key, like = self._key(step, stream), self.factor.in_structure()
        return tree.scale(jnp.sqrt(self.dt), draw(key, like, self.increments))

    def _score(self, y: Y) -> Y:
        target = self.target
        return target.fn(y) if isinstance(target, Score) else jax.grad(target)(y)

    def _pull(self, score: Y) -> Y:
        """To the coordinates of the noise, where the Hessian is symmetric."""
        return self.factor.T.mv(tree.cast_like(score, self.factor.out_structure()))

    def _push(self, w: Y, like: Y) -> Y:
        return tree.cast_like(self.factor.mv(w), like)

    def _drift(self, y: Y) -> Y:
        return tree.scale(self.dt, self._push(self._pull(self._score(y)), y))

    def _kick(self, y: Y, w: Y) -> Y:
        return tree.scale(2**0.5, self._push(w, y))

    def _spacing(self, y: Y) -> Scalar | None:
        if not isinstance(self.target, Score):
            return None
        signs = hashing.signs(0, self.factor.in_structure())
        kick = self._kick(y, tree.scale(jnp.sqrt(self.dt), signs))
        return _SPACING * tree.peak(tree.stop_gradient(kick))

    def _equation(self, y: Y, step: Count) -> Equation:
        zero, dw = jnp.zeros_like(self.dt), (self._increment(step, 0),)
        return Equation(
            self.dt,
            Window(Closed(lambda c, y: self._drift(y), zero, y), zero),
            Closed(lambda c, y, w: self._kick(y, w[0]), zero, y, dw),
            dw,
            seed=hashing.digest(0, jr.key_data(self._key(step, 0))),
            spacing=self._spacing(y),
            additive=True,
        )

    def _solver(self, chain: ChainState) -> tuple[AbstractStabilizedSolver, Scalar]:
        """The method, and the least h·ρ to choose its stages for."""
        floor = chain.peak
        if self.postprocessor is None:
            return BalancedSKROCK(self.stages, taper=None), floor
        curved = jnp.array(self.postprocessor == "constant")
        if self.postprocessor == "polynomial":
            # The term that gives order two feeds unfiltered noise to the drift. In a
            # stiff mode that is many standard deviations, and wrecks a curved target.
            curved = (chain.num_steps > 0) & (floor < 1)
            least = Chebyshev(jnp.int32(_LEAST_STAGES), floor * 0 + self.damping).length
            floor = jnp.maximum(floor, 0.99 * jax.lax.stop_gradient(least))
        damping, stretches = check_damping(self.damping, 0)
        solver = _Curved(
            damping=damping, stages=self.stages, curved=curved, _stretches=stretches
        )
        return solver, floor

    def _is_inside(self, t: ScalarLike, y: Y, args: None) -> PyTree:
        """Where the density is positive, and within the user's own domain."""
        domain = controller_of(self.stages).domain
        total, *parts = with_summands(function_of(self.target), y)
        # A normalizing constant may have overflowed, which changes no sample.
        positive = (total > -jnp.inf) | tree.all_finite(parts)
        return positive, None if domain is None else domain(t, y, args)

    def _anticipated(self, step: Step, now: Scalar, planned: Scalar) -> Scalar:
        """An h·ρ that has just outrun the plan by some factor may do so again."""
        if not step.options.estimates:
            return now
        again = now * jnp.minimum(now * tree.reciprocal(planned), _RISE)
        # A guess must never refuse a step.
        return jnp.maximum(now, jnp.minimum(again, step.capacity / 2))

    def _signed(self, peak: Scalar) -> Scalar:
        return -peak if self.postprocessor is None else peak

    def start(self, y0: Y) -> ChainState:
        (zeros, zero), none = tree.zeros_like((y0, self.dt)), jnp.int32(0)
        peak, moments = self._signed(zero), Moments(none, zeros, zeros)
        return ChainState(y0, none, peak, fresh_state(y0, self.stages), moments)

    def step(self, chain: ChainState) -> tuple[ChainState, Y]:
        """The next state, and the method's own output there."""
        old, y, (solver, floor) = chain.solver_state, chain.y, self._solver(chain)
        clock = lambda c: c * jax.lax.stop_gradient(self.dt)
        given = controller_of(self.stages).domain
        domain = given if isinstance(self.target, Score) else self._is_inside
        equation = self._equation(y, chain.num_steps)
        equation = restricted(equation, domain, clock, y, None)
        stepper, options = solver._stepper(equation, y), solver._options(clock, y, None)
        x, split = options.layout.join(y), options.layout.split
        start = Point(x, x if solver._postprocesses else None)
        state, cold = map_vectors(options.layout.join, old), old.stages == 0
        fixed = tree.stop_gradient((start, state, cold, floor))
        step = Step(tree.stop_gradient(stepper), options, *fixed)
        record, floor = watched_step(step, self.target)
        end = play(stepper, start, record)
        # The first failure is the cause, so the state stays as that step left it.
        new = map_vectors(split, record.state)
        new = tree.where(old.failure == FAILURES.none, new, old)
        # An s that follows the state is itself a bias, so it follows the recent peak.
        now = self.dt * new.spectral_radius
        planned = jnp.maximum(record.stiffness, chain.peak)
        now = jax.lax.stop_gradient(self._anticipated(step, now, planned))
        peak = jnp.maximum(jnp.maximum(now, floor), _FORGETTING * chain.peak)
        peak = jnp.where(new.failure == FAILURES.none, peak, 0)
        steps, peak = chain.num_steps + 1, self._signed(peak)
        chain = ChainState(split(end.y), steps, peak, new, chain.moments)
        return chain, split(end.output)

    def observe(self, chain: ChainState, output: Y) -> tuple[Y, SolverState]:
        """The sample at the chain's current step, and the state with its cost added."""
        y, state = chain.y, chain.solver_state
        if self.postprocessor in (None, "none"):
            return output, state
        dw = self._increment(chain.num_steps, 1)
        # A chain that has failed must not keep the others waiting.
        stages = jnp.where(state.failure == FAILURES.none, state.stages, 1)
        c = Chebyshev(stages, state.damping)
        if self.postprocessor == "constant":
            spread = jnp.sqrt(postprocessor_variance(c))
            return tree.axpy(spread, self._kick(y, dw), y), state
        action, cost, _ = jacobian_of(self._score, y, self._spacing(y))

        def jacobian(v):
            return tree.scale(self.dt, self._pull(action(y, self._push(v, y))[1]))

        most = self._solver(chain)[0]._stage_counts[-1]
        num_jvps = state.num_jvps + cost * (DEGREE_PER_STAGE * stages + 1)
        noise = self._kick(y, polynomial_noise(c, most, jacobian, dw))
        return tree.add(y, noise), dataclasses.replace(state, num_jvps=num_jvps)
