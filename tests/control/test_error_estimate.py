"""The embedded error estimate, and adaptive steps."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.integrate
from families import transients
from support import GivenPath, every_published_solver, fewest, slope, succeeded

import diffrax_skrock as sk


def _linear(t, y, p):
    return p * y


@eqx.filter_jit
def _step(solver, p):
    term, y0 = diffrax.ODETerm(_linear), jnp.ones_like(p)
    state = solver.init(term, 0.0, 1.0, y0, p)
    y1, error, *_ = solver.step(term, 0.0, 1.0, y0, p, state, False)
    return jnp.abs(error), jnp.abs(y1 - jnp.exp(p))


@pytest.mark.parametrize("damping", [0.05, 2.0])
def test_estimate_follows_the_true_error(damping):
    solver = sk.SKROCK(jnp.array(damping), 50)
    p = -np.geomspace(1e-3, float(sk.stability_length(solver)), 500)
    found, true = map(np.asarray, _step(solver, p))
    # In between the true error has zeros, so only its size can be followed.
    assert np.all(np.abs(found - true)[p < -300] < 0.08)
    assert np.all((0.2 < found / true)[p > -1] & (found / true < 2)[p > -1])
    assert found.max() < 2.5


@every_published_solver
@pytest.mark.by_default(cls=[sk.SKROCK, sk.SKROCKMilstein])
def test_estimate_is_of_order_two_and_bounded_in_stiff_modes(cls):
    for s in (fewest(cls), 40):
        length = float(sk.stability_length(cls(stages=s)))
        solver = cls(stages=sk.StageController(jnp.array(0.999 * length)))
        mild = -np.geomspace(1e-4, 1e-3, 200)
        assert slope(-mild, _step(solver, mild)[0]) == pytest.approx(2, abs=0.01)
        assert _step(solver, -np.linspace(0, 0.99 * length, 200))[0].max() < 8


@pytest.mark.parametrize("s", [1, 2, 3, 30])
@pytest.mark.by_default(s=[30])
def test_additive_noise_alone_adds_no_error(s):
    path = GivenPath(jnp.array(1.0), jnp.array(0.7), jnp.array(0.0))
    terms = sk.SDETerm(lambda t, y, args: 2.0, lambda t, y, args: 3.0, path)
    assert abs(_noisy_error(terms, jnp.array(1.9 * s**2))) < 1e-12


@eqx.filter_jit
def _noisy_error(terms, bound):
    solver = sk.SKROCK(stages=sk.StageController(bound))
    state = solver.init(terms, 0.0, 1.0, 1.0, None)
    return solver.step(terms, 0.0, 1.0, 1.0, None, state, False)[1]


def _van_der_pol(mu):
    return lambda t, y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0], 0 * y[2]]


def _oregonator(t, y):
    x = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return [x, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])]


# Each is a drift, a start, an end, and the scale of its absolute tolerance.
CLASSICS = {
    "robertson": (transients.robertson, [1, 0, 0], 100, 1e-4),
    "van der pol 30": (_van_der_pol(30), [2, 0, 0], 40, 1),
    "van der pol 1000": (_van_der_pol(1000), [2, 0, 0], 1200, 1),
    "oregonator": (_oregonator, [1, 2, 3], 150, 1),
    "oscillation": (lambda t, y: [200 * y[1], -200 * y[0], -y[2]], [1, 0, 1], 0.03, 1),
}


def _classic(t, y, index):
    fields = [lambda f=f: jnp.stack(f(t, y)) for f, *_ in CLASSICS.values()]
    return jax.lax.switch(index, fields)


@eqx.filter_jit
def _adapt(index, y0, t1, scale, tolerance, sigma):
    terms = diffrax.ODETerm(_classic)
    if sigma is not None:
        path = diffrax.VirtualBrownianTree(0, t1, 1e-7, (), jr.key(0))
        terms = sk.SDETerm(_classic, lambda t, y, args: sigma * jnp.eye(3)[1], path)
    options = dict(
        stepsize_controller=diffrax.PIDController(tolerance, scale * tolerance),
        max_steps=100_000,
    )
    return diffrax.diffeqsolve(terms, sk.SKROCK(), 0, t1, None, y0, index, **options)


def adapt(name, tolerance, sigma=None):
    numbers = [np.array(x, float) for x in (*CLASSICS[name][1:], tolerance)]
    sol = _adapt(np.array(list(CLASSICS).index(name)), *numbers, sigma)
    assert succeeded(sol)
    return np.asarray(sol.ys[0])


@pytest.mark.parametrize("name", CLASSICS)
def test_error_falls_with_the_tolerance(name):
    drift, y0, t1, _ = CLASSICS[name]
    exact = scipy.integrate.solve_ivp(
        drift, (0, t1), y0, "Radau", rtol=1e-7, atol=1e-10
    )
    exact = exact.y[:, -1]
    loose, tight = (np.abs(adapt(name, tol) - exact).max() for tol in (1e-4, 1e-6))
    # At order 1, a hundredth of the tolerance gives a tenth of the error.
    assert tight < loose / 5 and tight < 0.01 * np.abs(exact).max()


# A tolerance below a noisy stiff mode's spread makes the steps resolve that mode.
@pytest.mark.parametrize(
    "name, sigma", [("van der pol 30", 1e-3), ("van der pol 1000", 1e-4)]
)
@pytest.mark.extended
def test_relaxation_oscillation_with_additive_noise(name, sigma):
    loose, tight, finest = (
        adapt(name, tolerance, np.array(sigma))[0] for tolerance in (1e-3, 1e-4, 1e-5)
    )
    # On the far branch, after one jump.
    assert -2 < finest < -1 and abs(tight - finest) < min(abs(loose - finest), 0.03)


def _decay(t, y, args):
    return jnp.array([0.5, -1e3]) * y


def _geometric(solver, key, tolerance):
    path = diffrax.VirtualBrownianTree(0, 1, 2**-14, (), key)
    terms = sk.SDETerm(_decay, lambda t, y, args: y, path)
    controller = diffrax.PIDController(0, tolerance, pcoeff=0.1, icoeff=0.3)
    sol = diffrax.diffeqsolve(
        terms, solver, 0, 1, None, jnp.ones(2), stepsize_controller=controller
    )
    return jnp.abs(sol.ys[0] - jnp.array([jnp.exp(path.evaluate(0.0, 1.0)), 0])).max()


@pytest.mark.extended
def test_milstein_adapts_to_multiplicative_noise():
    @jax.jit
    def error(tolerance):
        one = lambda key: _geometric(sk.SKROCKMilstein(), key, tolerance)
        return jax.lax.map(one, jr.split(jr.key(0), 12)).mean()

    loose, tight = error(1e-1), error(1e-2)
    assert tight < loose / 3 and tight < 0.02


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.BalancedSKROCK, sk.SROCK])
def test_the_others_refuse_to_and_name_the_remedy(cls):
    with pytest.raises(ValueError, match="wrong solution.*SKROCKMilstein"):
        _geometric(cls(), jr.key(0), 1e-2)
