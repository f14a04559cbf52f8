"""What a chain gives in effective samples, and what it costs in gradients."""

import arviz
import numpy as np

import diffrax_skrock as sk


def effective_share(series: np.ndarray) -> float:
    """Effective samples of the mean per draw, from `series` as (draw, chain)."""
    return float(arviz.ess(series.T, method="mean", relative=True))


def gradients_per_step(chain: sk.Chain) -> float:
    """A Hessian-vector product counts as one."""
    return int(chain.num_grad_evals + chain.num_hvps) / int(chain.state.num_steps)
