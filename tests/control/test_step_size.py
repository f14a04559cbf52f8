import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from support import STEPS, saved

import diffrax_skrock as sk


def _rate(t):
    return 1 + 2e4 * jnp.exp(-(((t - 0.5) / 0.1) ** 2))


def _pulse(t, y, sign):
    return sign * jnp.stack([-y[0], -_rate(t) * (y[1] - y[0])])


@pytest.mark.parametrize(
    "source, t0, t1",
    [(sk.PowerIteration(), 0, 1), (lambda t, y, args: 1.1 * _rate(t), 1, 0)],
)
@pytest.mark.by_default(t0=[0])
def test_steps_shrink_for_stiffness_and_grow_back(source, t0, t1):
    sign, solver = float(t1 - t0), sk.SKROCK(1.0, sk.StageController(source))
    sol = diffrax.diffeqsolve(
        diffrax.ODETerm(_pulse),
        solver,
        t0,
        t1,
        sign * 0.02,
        jnp.ones(2),
        sign,
        stepsize_controller=sk.StableStepSize(max_stages=5),
        saveat=STEPS,
    )
    ts = np.concatenate([[t0], np.asarray(sol.ts)[np.isfinite(sol.ts)]])
    dts = np.abs(np.diff(ts))[:-1]
    length = float(sk.stability_length(sk.SKROCK(1.0, stages=5)))
    allowed = np.minimum(0.02, 0.95 * length / (1.1 * np.asarray(_rate(ts[:-2]))))
    np.testing.assert_allclose(dts, allowed, rtol=0.06)
    assert dts.min() < 0.002 and dts[-1] == pytest.approx(0.02)
    assert sol.stats["num_rejected_steps"] == 0
    assert saved(sol)[-1, 0] == pytest.approx(np.exp(-1), abs=0.003)


@pytest.mark.extended
def test_gradient_under_vmap_with_brownian_noise():
    # The stiffness does not depend on `a`, so neither do the steps.
    def final(a, rate):
        drift = lambda t, y, args: jnp.stack([a * jnp.cos(t), -rate * (y[1] - y[0])])
        path = diffrax.VirtualBrownianTree(0, 1, 1e-3, (), jr.key(0))
        sol = diffrax.diffeqsolve(
            sk.SDETerm(drift, lambda t, y, args: jnp.stack([a, 0.0]), path),
            sk.SKROCK(1.0, sk.StageController(max_stages=8)),
            0,
            1,
            0.1,
            jnp.zeros(2),
            stepsize_controller=sk.StableStepSize(),
            adjoint=sk.ReversibleAdjoint(),
            max_steps=100,
        )
        return jnp.sum(sol.ys), sol.stats["num_steps"]

    fn = jax.vmap(jax.value_and_grad(final, has_aux=True), (None, 0))
    (values, steps), gradients = jax.jit(fn)(2.0, jnp.array([10.0, 3000.0]))
    assert steps[0] == 10 and steps[1] > 40
    # The solution is linear in `a`.
    np.testing.assert_allclose(gradients, values / 2, rtol=1e-10)


def _tracking(t, y, rate):
    return -rate * (y - jnp.cos(t)) - jnp.sin(t)


@pytest.mark.extended
def test_half_solver_retries_a_step_that_is_too_stiff():
    solver = diffrax.HalfSolver(sk.SKROCK(stages=sk.StageController(max_stages=10)))
    controller = diffrax.PIDController(rtol=1e-3, atol=1e-3)
    sol = diffrax.diffeqsolve(
        diffrax.ODETerm(_tracking),
        solver,
        0,
        1,
        1.0,
        2.0,
        1e4,
        stepsize_controller=controller,
    )
    assert sol.stats["num_rejected_steps"] > 0
    assert sol.ys[0] == pytest.approx(np.cos(1), abs=3e-3)


@eqx.filter_jit
def _adaptive_error(solver, multiplicative, tolerance):
    def error(key):
        path = diffrax.VirtualBrownianTree(0, 1, 2**-14, (), key)
        w = path.evaluate(0.0, 1.0)
        # The second component is stiff. The first is exp(W), or cos t + W.
        if multiplicative:
            drift = lambda t, y, args: jnp.array([0.5, -1e3]) * y
            diffusion, exact = lambda t, y, args: y, jnp.array([jnp.exp(w), 0])
        else:
            drift = lambda t, y, args: jnp.stack([-jnp.sin(t), -1e3 * (y[1] - y[0])])
            diffusion = lambda t, y, args: jnp.ones(2)
            exact = jnp.cos(1.0) + w + jnp.array([0, jnp.sin(1.0) / 1e3])
        controller = diffrax.PIDController(0, tolerance, pcoeff=0.1, icoeff=0.3)
        terms = sk.SDETerm(drift, diffusion, path)
        sol = diffrax.diffeqsolve(
            terms, solver, 0, 1, 0.1, jnp.ones(2), stepsize_controller=controller
        )
        return jnp.max(jnp.abs(sol.ys[0] - exact))

    return jnp.mean(jax.lax.map(error, jr.split(jr.key(0), 12)))


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.SKROCKMilstein])
@pytest.mark.extended
def test_half_solver_converges_with_its_tolerance(cls):
    solver, multiplicative = diffrax.HalfSolver(cls()), cls is sk.SKROCKMilstein
    loose, tight = (
        _adaptive_error(solver, multiplicative, jnp.array(t)) for t in (3e-2, 1e-3)
    )
    assert tight < loose / 2 and tight < 0.02


@pytest.mark.extended
def test_resumed_solve_takes_its_own_args_and_first_step():
    term, solver = (
        diffrax.ODETerm(_tracking),
        sk.SKROCK(2.0, sk.StageController(max_stages=10)),
    )
    controller = sk.StableStepSize()
    state = controller.init(
        term, 0.0, 1.0, 1.0, 0.01, jnp.array(1.0), solver.func, None
    )[1]
    saveat = diffrax.SaveAt(steps=True, controller_state=True)
    for t0, dt0, rate in jnp.array(
        [(0, 0.1, 1e4), (1, 0.1, 1), (2, 0.1, 1e4), (3, 0.25, 1)]
    ):
        options = dict(
            stepsize_controller=controller, controller_state=state, saveat=saveat
        )
        sol = diffrax.diffeqsolve(
            term, solver, t0, t0 + 1, dt0, jnp.cos(t0), rate, **options
        )
        state, steps = sol.controller_state, len(saved(sol))
        assert 100 < steps < 130 if rate > 1 else steps == round(1 / dt0)
        assert saved(sol)[-1] == pytest.approx(
            np.cos(t0 + 1), abs=0.1 if rate == 1 else 1e-3
        )


def test_a_subclass_gets_an_error_estimate_shaped_as_the_state():
    seen = []

    class Watching(sk.StableStepSize):
        def adapt_step_size(self, t0, t1, y0, y1, args, y_error, order, state):
            seen.append(jax.tree.map(jnp.shape, y_error))
            return super().adapt_step_size(t0, t1, y0, y1, args, y_error, order, state)

    term, options = diffrax.ODETerm(lambda t, y, args: -y), {"dt0": 0.1}
    options |= dict(y0=jnp.ones(3), stepsize_controller=Watching())
    jax.eval_shape(
        lambda: diffrax.diffeqsolve(term, sk.SKROCK(stages=3), 0, 1, **options)
    )
    assert set(seen) == {(3,)}
