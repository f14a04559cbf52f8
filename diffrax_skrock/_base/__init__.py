"""PyTree arithmetic, closures, types and argument checks."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Real

Y: TypeAlias = PyTree[Array]
Args: TypeAlias = PyTree[Any]
Control: TypeAlias = PyTree[Array]

Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Scalar: TypeAlias = Float[Array, ""]
ScalarLike: TypeAlias = int | float | Real[Array, ""] | Real[np.ndarray, ""]
