"""Each public feature of Diffrax gives with `SKROCK` what it gives with Diffrax's own.

A case is a function of the solver. To spare compilations, one case takes several
features that do not exclude each other.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg
from support import FINAL

import diffrax_skrock as sk

RATES = np.array([1.0, 300.0])
DT = 1 / 512
KNOTS = np.linspace(0, 1, 5)


def _relax(t, y, args):
    return RATES * (jnp.stack([0.0, y[0]]) - y)


DECAY = diffrax.ODETerm(_relax)


def solve(terms, solver, t0=0.0, t1=1.0, dt0=DT, y0=None, **options):
    y0 = jnp.ones(2) if y0 is None else y0
    return diffrax.diffeqsolve(terms, solver, t0, t1, dt0, y0, **options)


class OnlyProduct(diffrax.AbstractTerm):
    control: diffrax.AbstractPath

    def vf(self, t, y, args):
        return None

    def prod(self, vf, control):
        raise NotImplementedError

    def contr(self, t0, t1, **kwargs):
        return self.control.evaluate(t0, t1)

    def vf_prod(self, t, y, args, control):
        return 0.1 * jnp.cos(y) * control


class Forced(eqx.Module):
    u: diffrax.LinearInterpolation

    def __call__(self, t, y, args):
        return self.u.evaluate(t) * jnp.ones_like(y)


def every_kind_of_term(solver):
    values = jnp.sin(3 * KNOTS)
    line = diffrax.LinearInterpolation(KNOTS, values)
    spline = diffrax.backward_hermite_coefficients(KNOTS, values)
    driven = diffrax.ControlTerm(lambda t, y, args: -y, line)
    terms = diffrax.MultiTerm(
        DECAY,
        diffrax.ODETerm(Forced(line)),
        driven,
        driven.to_ode(),
        diffrax.ControlTerm(
            lambda *_: jnp.ones(2), diffrax.CubicInterpolation(KNOTS, spline)
        ),
        diffrax.ControlTerm(lambda t, y, args: jnp.sin(y), lambda a, b: b - a),
        OnlyProduct(sk.GridBrownianPath(0, 1, DT, (), jr.key(0))),
    )
    meter = diffrax.TqdmProgressMeter()
    saveat = diffrax.SaveAt(t0=True, ts=KNOTS[1:], steps=64, dense=True)
    sol = solve(terms, solver, saveat=saveat, progress_meter=meter, max_steps=512)
    return sol.ys, sol.evaluate(0.3), sol.stats["num_steps"]


def underdamped_langevin_in_a_state_with_none(solver):
    like = {"x": jnp.ones(2), "nothing": None}
    path = diffrax.UnsafeBrownianPath(jax.eval_shape(lambda: like), jr.key(0))
    terms = diffrax.MultiTerm(
        diffrax.UnderdampedLangevinDriftTerm(100.0, 0.01, lambda x, args: x),
        diffrax.UnderdampedLangevinDiffusionTerm(100.0, 0.01, path),
    )
    return solve(terms, solver, y0=(like, like), adjoint=diffrax.ForwardMode()).ys[0]


def steady_state_with_implicit_adjoint(solver):
    def rest(level):
        term = diffrax.ODETerm(lambda t, y, level: _relax(t, y, None) + level**2)
        event = diffrax.Event(diffrax.steady_state_event(1e-6, 1e-6, optx.rms_norm))
        options = dict(event=event, adjoint=diffrax.ImplicitAdjoint(), max_steps=None)
        return solve(term, solver, t1=jnp.inf, args=level, **options).ys.sum()

    # Diffrax's own wrapper of the term needs this under that adjoint.
    with jax.numpy_dtype_promotion("standard"):
        return jax.value_and_grad(rest)(jnp.array(2.0))


def event_with_a_root_finder_and_clipped_adaptive_steps(solver):
    pid = diffrax.PIDController(1e-5, 1e-5)
    controller = diffrax.ClipStepSizeController(pid, jnp.array([0.1]), jnp.array([0.3]))
    term = diffrax.ODETerm(
        lambda t, y, args: jnp.where(t < 0.3, 1, 2) * _relax(t, y, args)
    )
    event = diffrax.Event(lambda t, y, args, **_: y[0] - 0.5, optx.Newton(1e-8, 1e-8))
    sol = solve(term, solver, dt0=None, stepsize_controller=controller, event=event)
    return sol.ts, sol.ys, sol.result == diffrax.RESULTS.event_occurred


def resuming_and_an_empty_interval(solver):
    saveat = diffrax.SaveAt(
        t1=True, solver_state=True, controller_state=True, made_jump=True
    )
    pid, y0 = diffrax.PIDController(1e-5, 1e-5), jnp.ones(2)
    states = dict(
        solver_state=solver.init(DECAY, 0.0, DT, y0, None),
        controller_state=pid.init(DECAY, 0.0, 1.0, y0, DT, None, solver.func, 2)[1],
        made_jump=False,
    )
    states, ys = jax.tree.map(jnp.asarray, states), [y0]
    for times in np.array([(0, 0.5), (0.5, 0.5), (0.5, 1)]):
        options = dict(saveat=saveat, stepsize_controller=pid, y0=ys[-1], **states)
        sol = solve(DECAY, solver, *map(jnp.asarray, times), **options)
        states, ys = {name: getattr(sol, name) for name in states}, [*ys, sol.ys[0]]
    return ys


def manual_steps_on_a_complex_state(solver):
    term, y = diffrax.ODETerm(lambda t, y, args: (1j - RATES) * y), jnp.ones(2, complex)
    state, step = solver.init(term, 0.0, DT, y, None), eqx.filter_jit(solver.step)
    for t in jnp.arange(64.0) * DT:
        y, _, _, state, result = step(term, t, t + DT, y, None, state, False)
    return y, result == diffrax.RESULTS.successful


def backsolve_adjoint_on_a_multi_term(solver):
    def final(rate):
        noise = diffrax.ControlTerm(
            lambda t, y, rate: 0.3 * y,
            diffrax.VirtualBrownianTree(0, 1, DT, (), jr.key(0)),
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, rate: -rate * y), noise)
        return solve(
            terms, solver, args=rate, adjoint=diffrax.BacksolveAdjoint()
        ).ys.sum()

    return jax.value_and_grad(final)(jnp.array(1.0))


CASES = [
    (every_kind_of_term, sk.SKROCK(), diffrax.Euler()),
    (underdamped_langevin_in_a_state_with_none, sk.SKROCK(), diffrax.Euler()),
    (steady_state_with_implicit_adjoint, sk.SKROCK(), diffrax.Euler()),
    (event_with_a_root_finder_and_clipped_adaptive_steps, sk.SKROCK(), diffrax.Heun()),
    (resuming_and_an_empty_interval, sk.SKROCK(), diffrax.Heun()),
    (manual_steps_on_a_complex_state, sk.BalancedSKROCK(), diffrax.Euler()),
    (backsolve_adjoint_on_a_multi_term, sk.StratonovichSROCK(), diffrax.Heun()),
]


@pytest.mark.filterwarnings("ignore:Complex dtype")
@pytest.mark.parametrize(
    "case, ours, theirs", CASES, ids=[c[0].__name__ for c in CASES]
)
@pytest.mark.extended
def test_as_with_a_solver_of_diffrax(case, ours, theirs):
    # Both are of order 1 or more, at a step of 0.002.
    close = lambda a, b: np.testing.assert_allclose(
        a, b, rtol=5e-3, atol=5e-3, strict=True
    )
    jax.tree.map(close, case(ours), case(theirs))


def _line(t, y, args):
    return -args * y


@pytest.mark.parametrize("cls", [sk.SROCK2, sk.SKROCKMilstein])
@pytest.mark.by_default(cls=[sk.SKROCKMilstein])
def test_a_smooth_driver_gets_no_ito_correction_and_may_be_stiff(cls):
    term = diffrax.ControlTerm(_line, diffrax.LinearInterpolation(KNOTS, KNOTS))
    sol = solve(term, cls(), dt0=0.02, args=jnp.array([1, 1e4]))
    np.testing.assert_allclose(sol.ys[0], [np.exp(-1), 0], atol=5e-3)


@pytest.mark.extended
def test_a_drift_that_holds_a_path_is_a_drift():
    class Stiff(Forced):
        def __call__(self, t, y, args):
            return -1000 * self.u.evaluate(t) * y

    stiff = diffrax.ODETerm(Stiff(diffrax.LinearInterpolation(KNOTS, 1 + KNOTS)))
    terms = diffrax.MultiTerm(stiff, diffrax.ODETerm(lambda t, y, args: 1000.0))
    np.testing.assert_allclose(solve(terms, sk.SKROCK(), dt0=0.1).ys, 0.5, rtol=0.01)


@pytest.mark.parametrize(
    "cls, least, exponent",
    [(sk.SKROCKMilstein, 2, -0.25), (sk.StratonovichSROCK, 2, 0)],
)
@pytest.mark.extended
def test_no_drift_and_two_diagonal_noises_keep_the_calculus_and_order_one(
    cls, least, exponent
):
    # Many independent equations in one state: dy = ½y dW₁ + ½y dW₂.
    paths = [sk.GridBrownianPath(0, 1, 1 / 128, (500,), jr.key(n)) for n in (0, 1)]
    half = lambda t, y, args: lx.DiagonalLinearOperator(y / 2)
    terms = diffrax.MultiTerm(*(diffrax.ControlTerm(half, path) for path in paths))
    exact = np.exp(exponent + sum(path.evaluate(0.0, 1.0) for path in paths) / 2)
    solver, errors = cls(), []
    for dt in jnp.array([1 / 8, 1 / 128]):
        sol = solve(terms, solver, dt0=dt, y0=jnp.ones(500), saveat=FINAL)
        errors.append(np.abs(sol.ys[0] - exact).mean())
    assert sol.solver_state.stages == least
    assert np.log(errors[0] / errors[1]) / np.log(16) == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:Complex dtype")
def test_lindblad_equation_in_complex64():
    # Two-photon loss, from the vacuum into a cat state.
    lower = np.diag(np.sqrt(np.arange(1, 20)), 1)
    jump = (lower @ lower - 4 * np.eye(20)).astype(np.complex64)
    both, eye = jump.T @ jump, np.eye(20)
    drift = lambda t, y, args: jump @ y @ jump.T - (both @ y + y @ both) / 2
    y0 = np.outer(eye[0], eye[0]).astype(np.complex64)
    with jax.enable_x64(False):
        saveat = diffrax.SaveAt(ts=0.2 * np.arange(1, 6))
        sol = solve(diffrax.ODETerm(drift), sk.SKROCK(), dt0=0.2, y0=y0, saveat=saveat)
    generator = np.kron(jump, jump) - (np.kron(both, eye) + np.kron(eye, both)) / 2
    step, exact = scipy.linalg.expm(0.2 * generator.real), y0.ravel()
    for found in sol.ys:
        exact = step @ exact
        assert np.abs(np.ravel(found) - exact).max() < 0.02


def test_a_state_of_none_with_adaptive_steps():
    term, pid = diffrax.ODETerm(lambda t, y, args: y), diffrax.PIDController(1e-3, 1e-6)
    sol = diffrax.diffeqsolve(
        term, sk.SKROCK(), 0, 1, 0.1, None, stepsize_controller=pid
    )
    assert sol.ys is None and sol.ts[0] == 1
