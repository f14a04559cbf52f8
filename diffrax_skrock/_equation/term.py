from collections.abc import Callable

import diffrax
from jaxtyping import PyTree

from .._base import Args, ScalarLike, Y, checks

_Field = Callable[[ScalarLike, Y, Args], PyTree]


class SDETerm(diffrax.MultiTerm):
    """dy = drift(t, y, args) dt + diffusion(t, y, args) dW, for any Diffrax solver.

    Short for `MultiTerm(ODETerm(drift), ControlTerm(diffusion, path))`. It also tells
    the solvers of this package that `path` is noise, however smoothly it is stored.
    [`BalancedSKROCK`][diffrax_skrock.BalancedSKROCK] takes it for a standard Brownian
    motion, so any scale or correlation belongs in `diffusion`.

    **Arguments:**

    - `drift`: as for `diffrax.ODETerm`.
    - `diffusion`: as for `diffrax.ControlTerm`. For diagonal noise, return a
        `lineax.DiagonalLinearOperator`.
    - `path`: the Brownian motion W.
    """

    def __init__(
        self, drift: _Field, diffusion: _Field, path: diffrax.AbstractPath | Callable
    ):
        checks.function("drift", drift, "`(t, y, args)`")
        checks.function("diffusion", diffusion, "`(t, y, args)`")
        if not (isinstance(path, diffrax.AbstractPath) or callable(path)):
            raise ValueError(
                "`path` must be a Brownian path such as `GridBrownianPath`, got a "
                f"`{type(path).__name__}`."
            )
        self.terms = (diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))


class SlowTerm(diffrax.ODETerm):
    """A drift that is costly and not stiff, such as a neural network.

    To any other solver it is a `diffrax.ODETerm`. `SKROCK`, `BalancedSKROCK` and
    `SROCK` evaluate it once a step, and not at every stage:

    ```python
    MultiTerm(SlowTerm(network), ODETerm(stiff), ControlTerm(diffusion, path))
    ```

    Should it grow stiff itself, they divide the step, and evaluate it once for each
    piece. Where that would be dearer it joins the stages, unless `safeguards=()`. The
    other solvers of this package would lose their order, and take it as an ordinary
    drift.

    A steady-state event and `diffrax.ImplicitAdjoint` see the parts of a `MultiTerm`
    separately, so do not split the drift for those.

    **Arguments:**

    - `vector_field`: as for `diffrax.ODETerm`.
    """
