import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
from support import chebyshev_factors

from diffrax_skrock._stages.chebyshev import Chebyshev

_log_gain = jax.jit(lambda s, damping, p: Chebyshev(s, damping).log_gain(p))


@hypothesis.given(
    s=st.integers(1, 60),
    damping=st.floats(0, 10),
    depth=st.floats(0, 2.2),
    height=st.floats(0.01, 2),
)
def test_gain_off_the_real_axis(s, damping, depth, height):
    p = complex(-depth * s**2, height * s)
    found = _log_gain(np.int32(s), np.array(damping), np.array(p))
    exact = np.log(abs(chebyshev_factors(p, s, damping)[0]))
    np.testing.assert_allclose(found, exact, rtol=1e-7, atol=1e-7)
