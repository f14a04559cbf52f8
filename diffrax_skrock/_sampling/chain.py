"""What `sample` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jaxtyping import Array, PyTree

from .._base import Count, Flag, Scalar, Y, tree
from .._control.state import FAILURES, SolverState


class Moments(eqx.Module):
    """A running mean and sum of squared deviations, by Welford's update."""

    count: Count
    mean: Y
    squares: Y

    def including(self, y: Y) -> "Moments":
        count, deviation = self.count + 1, tree.sub(y, self.mean)
        mean = tree.axpy(1 / count.astype(tree.real_dtype(y)), deviation, self.mean)
        more = jax.tree.map(lambda d, y, m: d * (y - m), deviation, y, mean)
        return Moments(count, mean, tree.add(self.squares, more))


class ChainState(eqx.Module):
    """Where a chain stopped. Pass it to `sample` as `y0` to go on."""

    y: Y
    num_steps: Count
    # The largest recent h·ρ. It is negative if the chain is the balanced method's.
    stiffness: Scalar
    solver_state: SolverState
    moments: Moments

    @property
    def balanced(self) -> Flag:
        return jnp.signbit(self.stiffness)

    @property
    def peak(self) -> Scalar:
        return jnp.abs(self.stiffness)


class Chain(eqx.Module):
    """The result of [`sample`][diffrax_skrock.sample].

    Moments and counts cover the whole chain, including the runs that it continues.

    **Attributes:**

    - `samples`: `keep(y)` for each sample, along a leading axis of `num_samples`.
    - `mean`, `variance`: of the samples' full states, whatever `keep` is. The variance
        divides by the number of samples.
    - `num_grad_evals`: gradients of the log density, or scores, in the stages.
    - `num_hvps`: Hessian-vector products and further gradients, for stage control and
        the polynomial postprocessor.
    - `diverged`: whether a step failed. From there on every sample is NaN, and so are
        the moments.
    - `failure`: why, as a member of [`FAILURES`][diffrax_skrock.FAILURES].
    - `state`: pass it to `sample` as `y0` to continue the chain.
    """

    samples: PyTree[Array]
    mean: Y
    variance: Y
    num_grad_evals: Count
    num_hvps: Count
    diverged: Flag
    failure: FAILURES
    state: ChainState = eqx.field(repr=False)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The samples by name, each with leading axes (chain, draw), as ArviZ wants.

        The lanes of a `jax.vmap` become chains. A bare array is named `"y"`.
        """
        out, lanes = {}, np.ndim(self.diverged)
        for path, x in jax.tree.leaves_with_path(self.samples):
            name = jtu.keystr(path, simple=True, separator=".") or "y"
            out[name] = np.asarray(x).reshape(np.size(self.diverged), *x.shape[lanes:])
        return out
