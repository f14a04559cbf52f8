"""The preconditioner M = L Lᵀ of dX = M ∇logdensity dt + √2 L dW."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import PyTree

from .._base import Y, checks, tree


def factor(
    preconditioner: PyTree | lx.AbstractLinearOperator, y: Y
) -> lx.AbstractLinearOperator:
    """L, from what the user gave."""
    like = jax.eval_shape(lambda: y)
    if preconditioner is None:
        return lx.IdentityLinearOperator(like)
    if isinstance(preconditioner, lx.AbstractLinearOperator):
        if not same_shapes(preconditioner.out_structure(), like):
            raise ValueError(
                "A `preconditioner` that is an operator must return a PyTree like "
                f"`y0`, which is {eqx.tree_pformat(like)}. It returns "
                f"{eqx.tree_pformat(preconditioner.out_structure())}."
            )
        return preconditioner
    spread = lambda m, x: jnp.broadcast_to(jnp.asarray(m, x.dtype), x.shape)
    try:
        variances = jax.tree.map(spread, preconditioner, y)
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            "`preconditioner` must be a PyTree of variances like `y0`, which is "
            f"{eqx.tree_pformat(like)}. For a covariance matrix C, pass "
            "`lineax.MatrixLinearOperator(jnp.linalg.cholesky(C))`."
        ) from None
    valid = tree.all_finite(jax.tree.map(jnp.log, variances))
    message = "Every variance in `preconditioner` must be finite and above 0."
    variances = checks.require(variances, valid, message)
    return lx.DiagonalLinearOperator(jax.tree.map(jnp.sqrt, variances))


def same_shapes(a: PyTree, b: PyTree) -> bool:
    shapes = lambda x: [jnp.shape(leaf) for leaf in jax.tree.leaves(x)]
    return jax.tree.structure(a) == jax.tree.structure(b) and shapes(a) == shapes(b)
