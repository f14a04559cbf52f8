from collections.abc import Callable
from typing import Literal, get_args

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import jax.tree_util as jtu
import lineax as lx
from jaxtyping import PRNGKeyArray, PyTree

from . import _checks as checks
from . import _tree as tree
from ._brownian import Increments, check_increments, draw
from ._chain import Chain, ChainState, Moments
from ._chebyshev import Chebyshev
from ._postprocessor import DEGREE_PER_STAGE, polynomial_noise
from ._search import stage_range
from ._solver.pskrock import PSKROCK, postprocessor_variance
from ._solver.skrock import SKROCK
from ._spectral_radius import jacobian_action
from ._stage_controller import StageController
from ._state import FAILURES, SolverState
from ._term import SDETerm
from ._types import Count, Scalar, ScalarLike, Y

Postprocessor = Literal["polynomial", "constant", "none"]


def _identity(y: Y) -> Y:
    return y


def sample(
    logdensity: Callable[[Y], ScalarLike],
    y0: PyTree | ChainState,
    key: PRNGKeyArray,
    *,
    dt: ScalarLike,
    num_samples: int,
    burn_in: int = 0,
    thin: int = 1,
    keep: Callable[[Y], PyTree] = _identity,
    postprocessor: Postprocessor = "polynomial",
    damping: float | None = None,
    stages: int | StageController = StageController(),
    increments: Increments = "gaussian",
    progress_meter: diffrax.AbstractProgressMeter = diffrax.NoProgressMeter(),
) -> Chain:
    """Samples a density by one chain of dX = ∇logdensity(X) dt + √2 dW.

    The chain is unadjusted, so the samples have a bias that shrinks with `dt`. For
    several chains, `jax.vmap` over `key`. A failed step does not raise: check
    `.diverged`.

    **Arguments:**

    - `logdensity`: a function of one PyTree that returns a scalar.
    - `y0`: the PyTree to start from, or the `.state` of an earlier result. With that
        result's `key`, the two runs together equal one long run.
    - `key`: a JAX random key.
    - `dt`: the step. A direction of variance v forgets its past in about v / `dt`
        steps, so start from a tenth of the largest variance.
    - `num_samples`: the number of samples to keep.
    - `burn_in`: the number of steps to discard first.
    - `thin`: the number of steps per sample.
    - `keep`: the function of each sample to store. `lambda y: None` stores nothing, and
        leaves you the running mean and variance.
    - `postprocessor`: `"polynomial"` corrects the variance of stiff directions, at 3s
        Hessian-vector products per sample. `"constant"` is that of
        [`PSKROCK`][diffrax_skrock.PSKROCK], and `"none"` is plain
        [`SKROCK`][diffrax_skrock.SKROCK].
    - `damping`: by default 2 for the polynomial, which is inaccurate below about 1.5,
        and otherwise 0.05.
    - `stages`: as for `SKROCK`.
    - `increments`: as for [`GridBrownianPath`][diffrax_skrock.GridBrownianPath].
    - `progress_meter`: as for `diffrax.diffeqsolve`.

    **Returns:**

    A [`Chain`][diffrax_skrock.Chain].
    """
    if postprocessor not in get_args(Postprocessor):
        raise ValueError(
            f"`postprocessor` must be one of {get_args(Postprocessor)}, got "
            f"{postprocessor!r}."
        )
    if damping is None:
        damping = 2.0 if postprocessor == "polynomial" else 0.05
    if not isinstance(y0, ChainState):
        y0 = jtu.tree_map(_as_float, y0)
    y = y0.y if isinstance(y0, ChainState) else y0
    out = eqx.filter_eval_shape(lambda y: jtu.tree_map(jnp.asarray, logdensity(y)), y)
    if getattr(out, "shape", None) != ():
        raise ValueError(
            f"`logdensity` must return one scalar, got {eqx.tree_pformat(out)}. Sum "
            "over independent components."
        )
    kernel = _Kernel(
        logdensity,
        (SKROCK if postprocessor == "none" else PSKROCK)(damping, stages),
        jnp.asarray(checks.positive("dt", dt), tree.real_dtype(y)),
        checks.key(key),
        postprocessor,
        check_increments(increments),
    )
    num_samples = checks.integer("num_samples", num_samples, 1)
    burn_in, thin = (
        checks.integer("burn_in", burn_in, 0),
        checks.integer("thin", thin, 1),
    )
    return _run(kernel, y0, num_samples, burn_in, thin, keep, progress_meter)


def _as_float(x: ScalarLike) -> Scalar:
    if not eqx.is_array_like(x) or jnp.iscomplexobj(x):
        raise ValueError(
            f"Every leaf of `y0` must be a real array, got {eqx.tree_pformat(x)}. For "
            "an Equinox module, sample the first half of `eqx.partition`."
        )
    dtype = jnp.result_type(x)
    return jnp.asarray(x, dtype if jnp.issubdtype(dtype, jnp.floating) else float)


class _Kernel(eqx.Module):
    logdensity: Callable[[Y], ScalarLike]
    solver: SKROCK | PSKROCK
    dt: Scalar
    key: PRNGKeyArray
    postprocessor: Postprocessor = eqx.field(static=True)
    increments: Increments = eqx.field(static=True)

    def noise(self, step: Count, stream: int, like: Y) -> Y:
        key = jr.fold_in(jr.fold_in(self.key, stream), step.astype(jnp.uint32))
        return tree.scale(jnp.sqrt(2 * self.dt), draw(key, like, self.increments))

    def terms(self, noise: Y) -> SDETerm:
        # A straight path has no bridge, so the solver's own postprocessor adds nothing.
        path = lambda a, b, **_: tree.scale((b - a) / self.dt, noise)
        identity = lx.IdentityLinearOperator(jax.eval_shape(lambda: noise))
        gradient = lambda t, y, args: jax.grad(self.logdensity)(y)
        return SDETerm(gradient, lambda t, y, args: identity, path)

    def start(self, y0: Y) -> ChainState:
        zeros, none = tree.zeros_like(y0), jnp.int32(0)
        state = self.solver.init(self.terms(zeros), 0 * self.dt, self.dt, y0, None)
        return ChainState(y0, none, state, Moments(none, zeros, zeros))

    def step(self, chain: ChainState) -> ChainState:
        old, terms = (
            chain.solver_state,
            self.terms(self.noise(chain.num_steps, 0, chain.y)),
        )
        y, _, _, new, _ = self.solver.step(
            terms, jnp.zeros_like(self.dt), self.dt, chain.y, None, old, False
        )
        new = tree.where(old.failure == FAILURES.none, new, old)
        return ChainState(y, chain.num_steps + 1, new, chain.moments)

    def observe(self, chain: ChainState) -> tuple[Y, SolverState]:
        """The sample at the chain's current step, and the state with its cost added."""
        y, state = chain.y, chain.solver_state
        if self.postprocessor == "none":
            return y, state
        noise = self.noise(chain.num_steps, 1, y)
        c = Chebyshev(state.stages, state.damping)
        if self.postprocessor == "constant":
            return tree.axpy(jnp.sqrt(postprocessor_variance(c)), noise, y), state
        hessian = jacobian_action(jax.grad(self.logdensity), y)
        jacobian = lambda v: tree.scale(self.dt, hessian(y, v))
        _, most = stage_range(self.solver, self.solver.stages)
        num_jvps = state.num_jvps + DEGREE_PER_STAGE * state.stages
        state = eqx.tree_at(lambda s: s.num_jvps, state, num_jvps)
        return tree.add(y, polynomial_noise(c, most, jacobian, noise)), state


@eqx.filter_jit
def _run(
    kernel: _Kernel,
    y0: Y | ChainState,
    num_samples: int,
    burn_in: int,
    thin: int,
    keep: Callable[[Y], PyTree],
    meter: diffrax.AbstractProgressMeter,
) -> Chain:
    chain = y0 if isinstance(y0, ChainState) else kernel.start(y0)
    total = burn_in + thin * num_samples
    kept = lambda y: jtu.tree_map(jnp.asarray, keep(y))
    blank = tree.zeros_like(eqx.filter_eval_shape(kept, chain.y))

    def take(chain):
        y, state = kernel.observe(chain)
        moments = chain.moments.including(y)
        return ChainState(chain.y, chain.num_steps, state, moments), kept(y)

    def step(i, carry):
        chain, samples, progress = carry
        chain, n = kernel.step(chain), i - burn_in
        due = (n >= 0) & (n % thin == thin - 1)
        chain, value = jax.lax.cond(due, take, lambda chain: (chain, blank), chain)
        # Every step writes to its sample's slot, and the last one counts. A write
        # inside the `cond` would copy all the samples.
        slot = jnp.maximum(n, 0) // thin
        samples = jtu.tree_map(lambda xs, x: xs.at[slot].set(x), samples, value)
        return chain, samples, meter.step(progress, jnp.asarray(i + 1, float) / total)

    samples = jtu.tree_map(lambda x: jnp.zeros((num_samples, *x.shape), x.dtype), blank)
    chain, samples, progress = jax.lax.fori_loop(
        0, total, step, (chain, samples, meter.init())
    )
    meter.close(progress)
    state, moments = chain.solver_state, chain.moments
    count = moments.count.astype(kernel.dt.dtype)
    return Chain(
        samples,
        moments.mean,
        tree.scale(1 / count, moments.squares),
        state.num_drift_evals,
        state.num_jvps,
        state.failure != FAILURES.none,
        state.failure,
        chain,
    )
