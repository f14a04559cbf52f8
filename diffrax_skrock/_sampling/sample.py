import dataclasses
from collections.abc import Callable
from typing import get_args

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import PRNGKeyArray, PyTree

from .._base import Scalar, ScalarLike, Y, checks, tree
from .._control.stage_controller import StageController, check_stages
from .._control.state import FAILURES
from .._equation.brownian import Increments
from .chain import Chain, ChainState
from .langevin import Kernel, Postprocessor
from .preconditioner import factor, same_shapes
from .targets import Score, Target, function_of

_MAX_STEPS = 2**31 - 1


def _identity(y: Y) -> Y:
    return y


def sample(
    logdensity: Callable[[Y], ScalarLike] | Score,
    y0: PyTree | ChainState,
    key: PRNGKeyArray,
    *,
    dt: ScalarLike,
    num_samples: int,
    burn_in: int = 0,
    thin: int = 1,
    keep: Callable[[Y], PyTree] = _identity,
    preconditioner: PyTree | lx.AbstractLinearOperator = None,
    postprocessor: Postprocessor | None = None,
    damping: float | None = None,
    stages: int | StageController = StageController(),
    increments: Increments = "gaussian",
    progress_meter: diffrax.AbstractProgressMeter = diffrax.NoProgressMeter(),
) -> Chain:
    """Samples a density by one chain of dX = ∇logdensity(X) dt + √2 dW.

    The chain is unadjusted, so the samples have a bias that shrinks with `dt`. For
    several chains, `jax.vmap` over `key`. A failed step does not raise: check
    `.diverged` of the [`Chain`][diffrax_skrock.Chain] that is returned.

    **Arguments:**

    - `logdensity`: a function of one PyTree that returns a scalar, or its gradient
        in a [`Score`][diffrax_skrock.Score].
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
    - `preconditioner`: M, to run dX = M ∇logdensity(X) dt + √(2M) dW. A PyTree like
        `y0` is its diagonal, such as a pilot chain's `.variance`. A Lineax operator L
        means M = L Lᵀ. Variances in the advice on `dt` are then in units of M.
    - `postprocessor`: by default the chain is that of
        [`BalancedSKROCK`][diffrax_skrock.BalancedSKROCK] with no taper, and needs none.
        The others select SK-ROCK. `"polynomial"` corrects the variance of its stiff
        directions, at 3s Hessian-vector products per sample. `"constant"` is that of
        [`PSKROCK`][diffrax_skrock.PSKROCK], and `"none"` leaves it as it is.
    - `damping`: SK-ROCK's, so giving it alone selects the polynomial. By default 2 for
        the polynomial, which is inaccurate below about 1.5, and otherwise 0.05.
    - `stages`: as for `SKROCK`. A controller follows the stiffest of the last few
        hundred steps, and redoes a step on which the density falls implausibly far.
    - `increments`: as for [`GridBrownianPath`][diffrax_skrock.GridBrownianPath].
    - `progress_meter`: as for `diffrax.diffeqsolve`.
    """
    checks.one_of("postprocessor", postprocessor, (None, *get_args(Postprocessor)))
    if postprocessor is None and damping is not None:
        postprocessor = "polynomial"
    if damping is None:
        damping = 2.0 if postprocessor in (None, "polynomial") else 0.05
    if not isinstance(y0, ChainState):
        y0 = jax.tree.map(_as_float, y0)
    y = jax.tree.map(jnp.asarray, y0.y if isinstance(y0, ChainState) else y0)
    _check_target(logdensity, y)
    kernel = Kernel(
        logdensity,
        factor(preconditioner, y),
        checks.at_least("damping", damping, 0),
        check_stages(stages),
        _step_size(dt, tree.real_dtype(y)),
        checks.key(key),
        postprocessor,
        checks.one_of("increments", increments, get_args(Increments)),
    )
    counts = (
        checks.integer("num_samples", num_samples, 1),
        checks.integer("burn_in", burn_in, 0),
        checks.integer("thin", thin, 1),
    )
    if counts[1] + counts[0] * counts[2] > _MAX_STEPS:
        raise ValueError(
            "A chain counts its steps in 32 bits, so `burn_in + thin * num_samples` "
            f"must be at most {_MAX_STEPS:,}. Run more chains, or take a larger `dt`."
        )
    run = lambda kernel: _run(kernel, y0, counts, keep, progress_meter)
    if postprocessor is not None or not isinstance(y0, ChainState):
        return run(kernel)
    # A chain goes on with the kernel that made it, which may be known only at run time.
    earlier = dataclasses.replace(kernel, postprocessor="polynomial")
    with jax.ensure_compile_time_eval():
        balanced = y0.balanced
    if not checks.is_traced(balanced):
        return run(kernel if balanced else earlier)
    blank = tree.zeros_like(eqx.filter_eval_shape(lambda: run(kernel)))
    some = tree.when(~balanced, lambda: run(earlier), blank)
    return tree.when(balanced, lambda: run(kernel), some)


def _step_size(dt: ScalarLike, dtype: jnp.dtype) -> Scalar:
    least, most = float(jnp.finfo(dtype).tiny), float(jnp.finfo(dtype).max)
    wanted = (
        f"that {dtype} can hold, from {least:.2g} to {most:.2g} (rescale the "
        "variables, or use float64)"
    )
    dt = checks.positive("dt", dt)
    if not checks.is_traced(dt):
        dt = checks.number("dt", dt, lambda x: least <= x <= most, wanted)
    return jnp.asarray(dt, dtype)


def _check_target(target: Target, y: Y) -> None:
    fn = function_of(target)
    out = eqx.filter_eval_shape(lambda y: jax.tree.map(jnp.asarray, fn(y)), y)
    if isinstance(target, Score):
        if not same_shapes(out, y):
            raise ValueError(
                "The function in `Score` must return a gradient, shaped as `y0`, got "
                f"{eqx.tree_pformat(out)}. Pass a log density without `Score`."
            )
    elif getattr(out, "shape", None) != ():
        raise ValueError(
            f"`logdensity` must return one scalar, got {eqx.tree_pformat(out)}. Sum "
            "over independent components, or wrap a gradient in `Score`."
        )


def _as_float(x: ScalarLike) -> Scalar:
    if not eqx.is_array_like(x) or jnp.iscomplexobj(x):
        raise ValueError(
            f"Every leaf of `y0` must be a real array, got {eqx.tree_pformat(x)}. For "
            "an Equinox module, sample the first half of `eqx.partition`."
        )
    dtype = jnp.result_type(x)
    return jnp.asarray(x, dtype if jnp.issubdtype(dtype, jnp.floating) else float)


@eqx.filter_jit
def _run(
    kernel: Kernel,
    y0: Y | ChainState,
    counts: tuple[int, int, int],
    keep: Callable[[Y], PyTree],
    meter: diffrax.AbstractProgressMeter,
) -> Chain:
    chain = y0 if isinstance(y0, ChainState) else kernel.start(y0)
    num_samples, burn_in, thin = counts
    total = burn_in + thin * num_samples
    kept = lambda y: jax.tree.map(jnp.asarray, keep(y))
    blank = tree.zeros_like(eqx.filter_eval_shape(kept, chain.y))

    def take(chain, output):
        y, state = kernel.observe(chain, output)
        moments = chain.moments.including(y)
        return dataclasses.replace(chain, solver_state=state, moments=moments), kept(y)

    def step(i, carry):
        chain, samples, progress = carry
        (chain, output), n = kernel.step(chain), i - burn_in
        due = (n >= 0) & (n % thin == thin - 1)
        chain, value = jax.lax.cond(due, take, lambda c, _: (c, blank), chain, output)
        # Every step writes to its sample's slot, and the last one counts. A write
        # inside the `cond` would copy all the samples.
        slot = jnp.maximum(n, 0) // thin
        samples = jax.tree.map(lambda xs, x: xs.at[slot].set(x), samples, value)
        return chain, samples, meter.step(progress, jnp.asarray(i + 1, float) / total)

    init = chain, tree.stacked(blank, num_samples), meter.init()
    chain, samples, progress = jax.lax.fori_loop(0, total, step, init)
    meter.close(progress)
    state, moments = chain.solver_state, chain.moments
    variance = tree.scale(1 / moments.count.astype(kernel.dt.dtype), moments.squares)
    costs = state.num_drift_evals, state.num_jvps
    failed = state.failure != FAILURES.none
    return Chain(samples, moments.mean, variance, *costs, failed, state.failure, chain)
