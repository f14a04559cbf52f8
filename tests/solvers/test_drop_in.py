"""Whatever `diffrax.Euler` solves, these solve with only `solver=` changed."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import jax.tree_util as jtu
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg
from support import FINAL, SOLVERS, STEPS, TabulatedPath, laplacian, saved, succeeded

import diffrax_skrock as sk

N = 2000


def peer(cls):
    return diffrax.Heun if cls is sk.StratonovichSROCK else diffrax.Euler


def assert_close(a, b, **tolerances):
    check = lambda x, y: np.testing.assert_allclose(x, y, strict=True, **tolerances)
    jtu.tree_map(check, a, b)


class Field(eqx.Module):
    layer: eqx.nn.MLP

    def __call__(self, t, y, args):
        return {"a": self.layer(y["a"]) * jnp.cos(t), "b": args(y["a"])[0] - y["b"]}


def many_terms(dtype):
    """Two drifts and four kinds of noise, out of order and nested."""
    keys = iter(jr.split(jr.key(0), 3))
    struct = lambda *shape: jax.ShapeDtypeStruct(shape, dtype)
    like = {"a": struct(3), "b": struct()}
    grid = sk.GridBrownianPath(1, 0, 1 / N, like, next(keys))
    path = functools.partial(TabulatedPath, N, rng=np.random.default_rng(0))
    small = lambda y: jtu.tree_map(lambda x: 0.1 * jnp.cos(x), y)
    block = lambda t, y, args: {
        "a": 0.1 * jnp.outer(jnp.sin(y["a"]), jnp.array([1, -1], dtype)),
        "b": 0.1 * jnp.asarray(t, dtype),
    }
    operator = lambda t, y, args: lx.FunctionLinearOperator(
        lambda w: {"a": 0.05 * y["a"] * w[::-1], "b": 0.1 * w[0]}, struct(3)
    )
    diagonal = lambda t, y, args: lx.DiagonalLinearOperator(small(y))
    field = Field(eqx.nn.MLP(3, 3, 4, 1, jnp.tanh, dtype=dtype, key=next(keys)))
    inner = diffrax.MultiTerm(
        diffrax.ControlTerm(block, path({"a": struct(2), "b": struct()})),
        diffrax.ODETerm(field),
        diffrax.MultiTerm(diffrax.ControlTerm(diagonal, grid)),
    )
    terms = diffrax.MultiTerm(
        diffrax.ControlTerm(
            lambda t, y, args: small(y), path({"a": struct(), "b": struct()})
        ),
        inner,
        diffrax.ODETerm(lambda t, y, args: jtu.tree_map(jnp.sin, y)),
        diffrax.ControlTerm(operator, path(struct(3))),
    )
    return terms, eqx.nn.Linear(3, 1, dtype=dtype, key=next(keys))


@functools.cache
def solve_many_terms(cls, dtype):
    terms, args = many_terms(dtype)
    y0 = {"a": jnp.array([0.5, -1, 2], dtype), "b": jnp.ones((), dtype)}
    subs = [
        diffrax.SubSaveAt(t0=True, ts=jnp.array([0.77, 0.123], dtype), t1=True),
        diffrax.SubSaveAt(steps=True, fn=lambda t, y, args: y["b"]),
    ]
    saveat = diffrax.SaveAt(subs=subs, dense=True)
    sol = diffrax.diffeqsolve(
        terms, cls(), 1, 0, -1 / N, y0, args, saveat=saveat, max_steps=N
    )
    return sol.ys, sol.evaluate(0.4)


@pytest.mark.parametrize("cls", SOLVERS)
@pytest.mark.extended
def test_many_terms_on_a_pytree_in_reversed_time(cls):
    with jax.enable_x64(False):
        found, expected = (solve_many_terms(c, jnp.float32) for c in (cls, peer(cls)))
    # A missing term would move the solution by 0.1. A postprocessor adds 0.1 √h.
    postprocesses = cls in (sk.PSKROCK, sk.BalancedSKROCK)
    assert_close(found, expected, atol=1.5e-2 if postprocesses else 4e-3)


def _decay(t, y, rate):
    return -rate * y


def _square_noise(t, y, args):
    return jnp.array([[0.3, 0.1], [-0.2, 0.4]])


@pytest.mark.parametrize(
    "cls, path",
    [
        (sk.SKROCK, diffrax.VirtualBrownianTree(0, 1, 1e-3, (2,), jr.key(0))),
        (
            sk.PSKROCK,
            diffrax.VirtualBrownianTree(
                0, 1, 1e-3, (2,), jr.key(0), diffrax.SpaceTimeTimeLevyArea
            ),
        ),
        (
            sk.SROCK2,
            diffrax.UnsafeBrownianPath((2,), jr.key(0), diffrax.SpaceTimeLevyArea),
        ),
    ],
)
@pytest.mark.by_default(cls=[sk.SROCK2])
def test_diffrax_paths(cls, path):
    terms = sk.SDETerm(_decay, _square_noise, path)
    found, expected = (
        diffrax.diffeqsolve(
            terms,
            solver,
            0,
            1,
            1 / 512,
            jnp.ones(2),
            1.0,
            adjoint=diffrax.ForwardMode(),
        ).ys
        for solver in (cls(), diffrax.Euler())
    )
    assert_close(found, expected, atol=4e-2 if cls is sk.PSKROCK else 1e-3)


def test_event_progress_meter_and_step_to(capsys):
    ts = jnp.linspace(0, 1, 301) ** 2
    sol = diffrax.diffeqsolve(
        diffrax.ODETerm(_decay),
        sk.SKROCK(damping=2),
        0,
        1,
        None,
        jnp.ones(2),
        jnp.array([1, 1e5]),
        stepsize_controller=diffrax.StepTo(ts),
        event=diffrax.Event(
            lambda t, y, args, **_: y[0] - 0.5, optx.Newton(1e-8, 1e-8)
        ),
        progress_meter=diffrax.TextProgressMeter(),
    )
    jax.effects_barrier()
    assert sol.result == diffrax.RESULTS.event_occurred
    assert sol.ts[0] == pytest.approx(np.log(2), abs=2e-3)
    assert "%" in capsys.readouterr().out


def test_mixed_and_complex_dtypes_are_kept():
    def drift(t, y, args):
        return -1000 * y[0], (-1 + 2j) * y[1], -y[2]

    y0 = (jnp.float32(1), jnp.complex128(1), jnp.float64(1))
    times = jnp.array([0, 1, 0.01], jnp.float32)
    # Diffrax itself needs the standard promotion for this state.
    with jax.numpy_dtype_promotion("standard"), pytest.warns(match="Complex"):
        sol = diffrax.diffeqsolve(diffrax.ODETerm(drift), sk.SROCK2(), *times, y0)
    expected = (np.float32([0]), np.exp([-1 + 2j]), np.exp([-1.0]))
    assert_close(sol.ys, expected, atol=2e-4)


def _cubic(t, y, rate):
    return -rate * jnp.array([1e-3, 1]) * (y + y**3 / 10) + jnp.sin(t)


def _sine(t, y, args):
    return lx.DiagonalLinearOperator(0.3 * jnp.sin(y))


@eqx.filter_jit
def _solve_cubic(solver, rate, t0, t1, y0, state):
    terms = sk.SDETerm(_cubic, _sine, TabulatedPath(16, y0, np.random.default_rng(0)))
    return diffrax.diffeqsolve(
        terms, solver, t0, t1, 1 / 16, y0, rate, saveat=FINAL, solver_state=state
    )


@pytest.mark.parametrize("cls", SOLVERS)
@pytest.mark.extended
def test_vmap_lanes_and_resumed_solves_equal_the_solo_solve(cls):
    solver, y0, (start, half, end) = cls(), jnp.ones(2), jnp.array([0, 0.5, 1])
    fresh = solver.init(diffrax.ODETerm(_cubic), start, end, y0, None)
    rates = jnp.array([1, 300, 2e4])
    lanes = jax.vmap(lambda rate: _solve_cubic(solver, rate, start, end, y0, fresh))(
        rates
    )
    assert len(set(lanes.solver_state.stages.tolist())) == 3
    for n, rate in enumerate(rates):
        solo = _solve_cubic(solver, rate, start, end, y0, fresh)
        first = _solve_cubic(solver, rate, start, half, y0, fresh)
        resumed = _solve_cubic(solver, rate, half, end, first.ys[0], first.solver_state)
        for other in (jtu.tree_map(lambda x, n=n: x[n], lanes), resumed):
            assert_close(other.ys, solo.ys, atol=1e-11)
            for name in ("stages", "num_drift_evals", "num_jvps"):
                assert getattr(other.solver_state, name) == getattr(
                    solo.solver_state, name
                )


def test_stages_follow_the_stiffness_in_one_compilation():
    @eqx.filter_jit
    @eqx.debug.assert_max_traces(max_traces=1)
    def solve(rate):
        term = diffrax.ODETerm(_decay)
        return diffrax.diffeqsolve(
            term, sk.SKROCK(0.05), 0, 1, 0.125, 1.0, rate, saveat=STEPS
        )

    for rate, stages in [(1.0, 1), (800.0, 8), (8e6, 754)]:
        sol = solve(jnp.array(rate))
        state = sol.solver_state
        assert state.stages == stages and state.num_drift_evals == 8 * stages
        assert state.spectral_radius == pytest.approx(1.1 * rate)
        assert state.failure == sk.FAILURES.none and np.abs(saved(sol)).max() <= 1


def test_program_size_does_not_grow_with_the_stages():
    def lines(s):
        term, solver = diffrax.ODETerm(_decay), sk.SKROCK(stages=s)
        solve = lambda y0: diffrax.diffeqsolve(term, solver, 0, 1, 0.1, y0, 1.0).ys
        return jax.jit(solve).lower(1.0).as_text().count("\n")

    assert lines(5) == lines(5000)


def test_reported_work_is_the_work_done():
    calls = []

    def drift(t, u, args):
        jax.debug.callback(lambda: calls.append(1))
        return 1e3 * laplacian(u)

    path = sk.GridBrownianPath(0, 1, 0.25, (), jr.key(0))
    terms = sk.SDETerm(drift, lambda t, u, args: u, path)
    sol = diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 1, 0.25, jnp.ones(9), saveat=FINAL)
    jax.effects_barrier()
    assert len(calls) == sol.solver_state.num_drift_evals + sol.solver_state.num_jvps


def _heat(t, u, args):
    padded = jnp.concatenate([jnp.full(1, 5.0), u, u[-2:-1]])
    return 1e4 * (padded[2:] - 2 * u + padded[:-2])


def _heat_noise(t, u, args):
    return lx.DiagonalLinearOperator(10 * u)


@pytest.mark.parametrize("cls, most", [(sk.SKROCK, 24), (sk.SROCK, 48)])
@pytest.mark.extended
def test_stochastic_heat_equation(cls, most):
    paths, u0 = 200, 5 * jnp.cos(jnp.pi * jnp.linspace(0.01, 1, 100))

    def solve(key):
        path = sk.GridBrownianPath(0, 1, 1 / 50, (100,), key)
        terms = sk.SDETerm(_heat, _heat_noise, path)
        return diffrax.diffeqsolve(terms, cls(), 0, 1, 1 / 50, u0, saveat=FINAL)

    sol = jax.vmap(solve)(jr.split(jr.key(0), paths))
    state = sol.solver_state
    assert succeeded(sol).all() and state.stages.max() <= most
    assert state.num_drift_evals.max() <= 50 * most
    # Given the exact spectral radius, 4e4, the solvers take 21 and 43 stages.
    exact_work = 50 * {sk.SKROCK: 21, sk.SROCK: 43}[cls]
    assert np.mean(state.num_drift_evals + state.num_jvps) <= 1.2 * exact_work

    matrix = np.asarray(jax.jacfwd(_heat, 1)(0, u0, None))
    mean = 5 + scipy.linalg.expm(matrix) @ (np.asarray(u0) - 5)
    u = np.asarray(sol.ys[:, 0])
    # The step's own error in the slowest mode, of amplitude 0.4, is below 0.02.
    assert np.all(np.abs(u.mean(0) - mean) < 4 * u.std(0) / paths**0.5 + 0.02)


def test_sde_term_is_the_multi_term():
    path = sk.GridBrownianPath(0, 1, 0.1, (2,), jr.key(0))
    long = diffrax.MultiTerm(diffrax.ODETerm(_decay), diffrax.ControlTerm(_sine, path))
    found, expected = (
        diffrax.diffeqsolve(terms, diffrax.EulerHeun(), 0, 1, 0.1, jnp.ones(2), 1.0).ys
        for terms in (sk.SDETerm(_decay, _sine, path), long)
    )
    assert_close(found, expected, atol=0)
