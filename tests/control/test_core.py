"""The core is stable or says why not, with the safeguards and without."""

import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.linalg
from families import hazards, small, switching
from families.hazards import DAMPING, Model, ensemble, over, powers
from families.switching import assert_decays, assert_fails, inputs, rotation
from support import (
    FINAL,
    FIRST_ORDER,
    SAFEGUARDS,
    SOLVERS,
    guarded,
    laplacian,
    saved,
    skrock_by_default,
    succeeded,
)

import diffrax_skrock as sk

CORE = guarded(sk.SKROCK)
# By default `SKROCK` runs both ways. The other solvers' cases are `extended`.
with_and_without_safeguards = pytest.mark.parametrize(
    "solver",
    [
        pytest.param(
            solver,
            id=f"{cls.__name__}-{name}",
            marks=[] if cls is sk.SKROCK else [pytest.mark.extended],
        )
        for cls in SOLVERS
        for name, solver in (("default", cls()), ("core", guarded(cls)))
    ],
)


@with_and_without_safeguards
@pytest.mark.parametrize("when", [1.0, 1.001, 1.03, 1.06])
def test_stiffness_that_jumps_between_or_within_steps(solver, when):
    # Without "transients", the one step that holds the jump may amplify the mode.
    most = 1.5 if solver.stages.safeguards else 2
    for before in ([-1, -2, -40, -9], [-1, -1, -1, -1]):
        after = np.multiply(before, [1, 1, 1e3, 1])
        assert_decays(switching.solve(solver, before, after, when), most)


@with_and_without_safeguards
def test_dominant_mode_that_changes(solver):
    assert_decays(switching.solve(solver, [-1, -3e3, -1, -2], [-1, -1, -1, -4e4], 0.5))
    # The new one is tiny when it takes over.
    y0 = [1, 1, 1, 1e-12]
    assert_decays(
        switching.solve(solver, [-1, -3e3, -1, -2], [-1, -3e3, -1, -4e3], 0.5, y0=y0)
    )


@with_and_without_safeguards
def test_zero_state_drift_or_jacobian(solver):
    resting = switching.solve(solver, [-1, -1e4, -1, -1], y0=0)
    assert succeeded(resting) and not saved(resting).any()
    constant = switching.solve(solver, [0, 0, 0, 0], constant=3, y0=0)
    np.testing.assert_allclose(saved(constant)[-1], 6, rtol=1e-12)
    # The drift's Jacobian is zero at the start, and 3000 at the equilibrium.
    driven = switching.solve(solver, [0, 0, 0, 0], cubic=1e3, constant=1e3, y0=0)
    assert succeeded(driven)
    np.testing.assert_allclose(saved(driven)[-1], 1, atol=0.2)


@with_and_without_safeguards
def test_growing_solution_is_no_failure(solver):
    sol = switching.solve(solver, [3, -1e4, 1, -1], dt=1 / 32)
    assert succeeded(sol)
    assert np.log(saved(sol)[-1, 0]) == pytest.approx(6, rel=0.05)
    spiral = switching.solve(solver, rotation(3, 2), dt=1 / 32)
    assert succeeded(spiral)
    assert np.log(np.hypot(*saved(spiral)[-1, :2]) / 2**0.5) == pytest.approx(
        6, rel=0.05
    )
    # By up to e²⁰⁰, whose cube is still finite.
    assert succeeded(switching.solve(solver, [100, -1, -1, -1]))


@with_and_without_safeguards
def test_what_cannot_be_solved_is_named_at_once(solver):
    sol = switching.solve(solver, [-1, -1e30, -1, -1])
    assert_fails(sol, sk.FAILURES.too_stiff)
    assert sol.solver_state.num_drift_evals + sol.solver_state.num_jvps < 100
    assert "StableStepSize" in sk.FAILURES[sol.solver_state.failure]
    for bad in (
        dict(y0=np.nan),
        dict(y0=np.inf),
        dict(constant=np.nan),
        dict(sigma=np.inf),
    ):
        sol = switching.solve(solver, [-1, -1, -1, -1], **bad)
        assert_fails(sol, sk.FAILURES.nonfinite)
        assert sol.result == diffrax.RESULTS.nonfinite
    # y' = y³ leaves for infinity at t = 1/2.
    assert not succeeded(switching.solve(solver, [0, 0, 0, 0], cubic=-1))


@pytest.mark.parametrize("cls", [*FIRST_ORDER, sk.SKROCKMilstein])
@skrock_by_default
def test_double_well_from_zero_is_stiff_only_after_the_kick(cls):
    for seed in range(20):
        sol = switching.solve(
            cls(), [1, 1, 1, 1], cubic=1, y0=0, sigma=4, dt=0.5, seed=seed
        )
        assert succeeded(sol), sk.FAILURES[sol.solver_state.failure]
        # Five standard deviations of one step's noise.
        assert np.abs(saved(sol)).max() < 15


@pytest.mark.parametrize("rate", [800, 1e3, 1e5])
def test_too_few_stages_or_too_small_a_bound(rate):
    # Five stages reach a rate of 776 at this step.
    rates = [-1, -rate, -1, -1]
    fixed, bounded = sk.SKROCK(stages=5), sk.SKROCK(stages=sk.StageController(700))
    assert_fails(switching.solve(fixed, rates), sk.FAILURES.too_few_stages)
    assert_fails(switching.solve(bounded, rates), sk.FAILURES.bound_too_small)
    assert_fails(
        switching.solve(fixed, [-1, -9, -1, -1], rates, 0.5), sk.FAILURES.too_few_stages
    )
    assert_decays(switching.solve(fixed, [-1, -770, -1, -1]))


def _bound_from_args(t, y, args):
    return -args[0][1, 1] * jnp.sqrt(1 - t)


@pytest.mark.extended
def test_bound_function_that_turns_nan():
    solver = sk.SKROCK(stages=sk.StageController(_bound_from_args))
    sol = switching.solve(solver, [-1, -2, -1, -1])
    assert_fails(sol, sk.FAILURES.invalid_bound)
    assert sol.stats["num_steps"] == 18


def test_failed_lane_neither_spoils_nor_stalls_the_others():
    cases = [inputs([-1, -rate, -1, -1], sigma=1) for rate in (1e3, 1e30, np.nan)]
    stacked = jax.tree.map(lambda *xs: np.stack(xs), *cases)
    lanes = jax.vmap(lambda case: switching.solve_inputs(sk.SKROCK(), *case))(stacked)
    assert succeeded(lanes).tolist() == [True, False, False]
    assert lanes.stats["num_steps"].tolist() == [32, 1, 1]
    solo = switching.solve_inputs(sk.SKROCK(), *cases[0])
    np.testing.assert_allclose(lanes.ys[0], solo.ys, atol=1e-12)


def test_a_lane_that_has_failed_takes_no_more_stages():
    term, solver, y = diffrax.ODETerm(_diagonal), sk.SKROCK(), jnp.ones(2)
    take = jax.jit(lambda y, state: solver.step(term, 0, 1, y, 1e30, state, False))
    y, _, _, failed, _ = take(y, solver.init(term, 0, 1, y, None))
    assert failed.failure == sk.FAILURES.too_stiff
    assert take(y, failed)[3].num_drift_evals == failed.num_drift_evals


def _diagonal(t, y, rates):
    return -rates * y


@pytest.mark.parametrize("rate", [1.2, 3, 1e3])
@pytest.mark.parametrize("amplitude", [1, 1e-6])
@pytest.mark.parametrize("solver", [sk.SKROCK(), CORE], ids=["default", "core"])
def test_one_stiff_mode_hidden_among_many(solver, rate, amplitude):
    rates = jnp.full(10_000, 200, jnp.float32).at[4321].set(200 * rate)
    y0 = jnp.ones(10_000, jnp.float32).at[4321].set(amplitude)
    with jax.enable_x64(False):
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(_diagonal),
            solver,
            0,
            2,
            0.125,
            y0,
            rates,
            saveat=FINAL,
        )
    assert np.abs(sol.ys).max() <= 1
    assert sol.solver_state.spectral_radius >= 200 * rate or amplitude < 1


@pytest.mark.parametrize("shape", [(40, 40), (12, 12, 12)])
@pytest.mark.extended
def test_clustered_eigenvalues_of_a_laplacian(shape):
    n = shape[0] + 1
    waves = np.meshgrid(*[np.sin(np.pi * np.arange(1, n) / n)] * len(shape))
    smooth = np.prod(waves, axis=0)
    rough = 1e-3 * np.random.default_rng(0).normal(size=shape)
    term = diffrax.ODETerm(lambda t, u, args: n**2 * laplacian(u))
    sol = diffrax.diffeqsolve(
        term, sk.SKROCK(), 0, 0.5, 0.01, smooth + rough, saveat=FINAL
    )
    radius = 4 * len(shape) * (n * np.cos(np.pi / (2 * n))) ** 2
    assert radius <= sol.solver_state.spectral_radius <= 1.1 * radius
    assert np.linalg.norm(sol.ys) <= np.linalg.norm(rough)


def _singular(t, y, kind):
    parts = [
        lambda y: 1 + jnp.sqrt(jnp.abs(y)),
        lambda y: 1 + jnp.sqrt(y),
        lambda y: jnp.full(2, 1 - jnp.linalg.norm(y)),
        lambda y: 1 - jnp.abs(y),
        lambda y: 1 - jnp.cbrt(y),
    ]
    return jax.lax.switch(kind, parts, y) - jnp.array([1, 1e3]) * y


@pytest.mark.parametrize("kind", range(5))
def test_start_where_the_jacobian_is_not_finite(kind):
    term, kind = diffrax.ODETerm(_singular), jnp.array(kind)
    sol = diffrax.diffeqsolve(
        term, sk.SKROCK(), 0, 1, 0.01, jnp.zeros(2), kind, saveat=FINAL
    )
    drift = jax.jit(_singular)
    exact = scipy.integrate.solve_ivp(
        lambda t, y: drift(t, np.abs(y), kind), (0, 1), np.zeros(2), "LSODA", rtol=1e-6
    )
    np.testing.assert_allclose(sol.ys[0], exact.y[:, -1], rtol=0.03, atol=1e-4)
    assert sol.solver_state.num_drift_evals < 1000


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.SROCK2])
@skrock_by_default
def test_empty_size_one_and_unevenly_scaled_leaves(cls):
    def drift(t, y, args):
        rate = jnp.where(t < 0.53, 10, 1e4)
        small = -rate * (y["small"] - 1e-8 * y["big"][:1])
        return {"none": y["none"], "big": -y["big"], "small": small}

    with jax.enable_x64(False):
        y0 = {"none": jnp.zeros(0), "big": jnp.full(3, 1e4), "small": jnp.full(1, 2e-4)}
        sol = diffrax.diffeqsolve(diffrax.ODETerm(drift), cls(), 0, 1, 0.02, y0)
    np.testing.assert_allclose(sol.ys["big"], 1e4 / np.e, rtol=0.01)
    np.testing.assert_allclose(sol.ys["small"], 1e-4 / np.e, rtol=0.02)


@pytest.mark.parametrize("level", [1e-4, 1e-8, 1e-20])
def test_a_radical_far_smaller_than_what_it_feeds(level):
    sol = small.solve(sk.SKROCK(), small.RADICAL, [0, 5], 10, 1, a=level)
    assert sol.ys[0, 0] == pytest.approx(level, rel=1e-3)
    assert sol.solver_state.spectral_radius == pytest.approx(110, rel=0.02)


@pytest.mark.parametrize("size", [1, 3.4e-10])
def test_overlapping_atoms_part_or_are_refused_in_any_units(size):
    for start in (0.4, 0.6, 0.9):
        sol = small.solve(
            sk.SKROCK(), small.ATOMS, [start * size, 0], 0.1, 0.01, a=size
        )
        assert succeeded(sol) and sol.ys[0, 0] / size == pytest.approx(
            2 ** (1 / 6), rel=0.01
        )
    sol = small.solve(sk.SKROCK(), small.ATOMS, [0.3 * size, 0], 0.1, 0.01, a=size)
    assert sol.solver_state.failure == sk.FAILURES.too_stiff


def test_a_singular_jacobian_and_a_discontinuous_drift_run_as_under_euler():
    exact = scipy.integrate.solve_ivp(
        lambda t, y: 1 + y**0.5, (0, 1), [0], rtol=1e-8
    ).y[0, -1]
    sol = small.solve(sk.SKROCK(), small.SINGULAR, [1e-30, 0.5], 1, 0.01, b=1)
    np.testing.assert_allclose(sol.ys[0], [exact, 0], atol=0.02)


@over(DAMPING)
@hypothesis.given(rate=powers(4, 6))
def test_stiffness_that_starts_from_zero_in_a_state_of_zero(cls, rate):
    model = Model(hazards.RAMP, rate, sigma=(0, 0), steps=1)
    ys, _ = ensemble(cls(), model, [0, 0], 1)
    np.testing.assert_allclose(ys[0], np.cos(0.05), atol=0.02)


@pytest.mark.parametrize("y0", [1e-22, 1e-30, 1e-300])
@pytest.mark.parametrize(
    "solver",
    [CORE, sk.SKROCK(), guarded(sk.SKROCK, *SAFEGUARDS, max_pieces=1)],
    ids=["core", "default", "undivided"],
)
def test_a_singular_point_whose_radius_is_beyond_the_stages_is_left(solver, y0):
    sol = small.solve(solver, small.SINGULAR, [y0, 0], 1, 0.01, b=1)
    assert sol.solver_state.num_drift_evals < 200
    # With y = u², the time to reach u is 2u − 2 log(1 + u).
    u = float(sol.ys[0, 0]) ** 0.5
    assert 2 * u - 2 * np.log1p(u) == pytest.approx(1, abs=0.01)


@hypothesis.given(
    rate=powers(2, 4),
    rise=powers(0.05, 2),
    steps=st.integers(3, 28),
    size=powers(-9, 0),
)
def test_the_core_follows_a_mode_that_overtakes_the_stiffest(rate, rise, steps, size):
    before, after = [-1, -rate, -1, -1], [-1, -rate, -1, -rate * rise]
    sol = switching.solve(CORE, before, after, steps / 16, y0=[1, 1, 1, size])
    # It is looked for once an error is twice a reference, which is within a factor of
    # two of the largest so far.
    assert succeeded(sol) and np.abs(saved(sol)).max() <= 4
    assert saved(sol)[-1, 0] == pytest.approx(np.exp(-2), abs=0.01)


@hypothesis.given(rate=powers(3, 5), when=st.floats(0.2, 1.8), y0=st.floats(-2, 2))
def test_an_error_that_opposes_the_power_vector_does_not_cancel_it(rate, when, y0):
    # The mode that turns stiff is the stiffest before too, so the vector lies along it.
    before, after = [-1, -2, -1, -1], [-1, -rate, -1, -1]
    for sign in (1, -1):
        sol = switching.solve(CORE, before, after, when, y0=[1, sign * y0, 1, 1])
        assert succeeded(sol) and np.abs(saved(sol)).max() <= 2


@eqx.filter_jit
def _ramp(solver, rise):
    term = diffrax.ODETerm(lambda t, y, args: -100 * (1 + rise * t) * y)
    options = dict(saveat=FINAL, throw=False)
    return diffrax.diffeqsolve(term, solver, 0, 1, 1, 1.0, **options)


@pytest.mark.parametrize("max_pieces", [1, 128])
@hypothesis.given(rise=powers(-2, 3))
@hypothesis.example(rise=1000.0)
def test_no_success_ends_beyond_the_limit_of_its_stages(max_pieces, rise):
    solver = guarded(sk.SKROCK, max_stages=50, max_pieces=max_pieces, statistics=True)
    sol, radius = _ramp(solver, np.array(rise)), 100 * (1 + rise)
    state = sol.solver_state
    if radius < 0.9 * 1.93 * 50**2:
        assert succeeded(sol)
    if not succeeded(sol):
        assert state.failure == sk.FAILURES.too_stiff
        return
    # A rate that rises between the stages is amplified a little.
    assert abs(sol.ys[0]) < 2 and state.spectral_radius == pytest.approx(1.1 * radius)
    if state.statistics.num_pieces == 1:
        assert 2 * int(state.stages) ** 2 >= radius


def test_the_core_takes_the_papers_steps_and_one_jvp_each():
    def solve(stages):
        path = sk.GridBrownianPath(0, 1, 0.05, (), jr.key(0))
        drift = lambda t, y, args: -jnp.array([1, 1e4]) * y
        terms = sk.SDETerm(drift, lambda t, y, args: 0.1 * y, path)
        solver = sk.SKROCK(stages=stages)
        return diffrax.diffeqsolve(terms, solver, 0, 1, 0.05, jnp.ones(2), saveat=FINAL)

    # The fewest stages with 1.936 s² ≥ 1.1 h·ρ.
    core, fixed = solve(CORE.stages), solve(17)
    np.testing.assert_allclose(core.ys, fixed.ys, rtol=1e-10)
    assert core.solver_state.num_drift_evals == 20 * 17
    # The first estimate takes one evaluation and twenty JVPs.
    assert core.solver_state.num_jvps == 1 + 20 + 20


def test_the_core_refuses_a_bound_that_is_too_small():
    solver = guarded(sk.SKROCK, spectral_radius=700)
    assert_decays(switching.solve(solver, [-1, -690, -1, -1]))
    for rate in (800, 1e5):
        sol = switching.solve(solver, [-1, -rate, -1, -1])
        assert_fails(sol, sk.FAILURES.bound_too_small)


@pytest.mark.parametrize(
    "controller",
    [diffrax.PIDController(1e-4, 1e-4), sk.StableStepSize(5)],
    ids=["PIDController", "StableStepSize"],
)
@pytest.mark.extended
def test_the_core_under_a_step_size_controller(controller):
    term = diffrax.ODETerm(lambda t, y, args: jnp.stack([-y[0], 1e4 * (y[0] - y[1])]))
    options = dict(stepsize_controller=controller)
    sol = diffrax.diffeqsolve(term, CORE, 0, 1, 0.1, jnp.ones(2), **options)
    np.testing.assert_allclose(sol.ys, np.exp(-1), rtol=3 * 1e-4**0.5)
    assert 10 < sol.stats["num_steps"] < 500


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.BalancedSKROCK])
@pytest.mark.extended
def test_the_cores_gradient_through_redone_pieces(cls):
    @jax.jit
    @jax.value_and_grad
    def end(k):
        drift = lambda t, y, args: k * (1 - y**3)
        path = sk.GridBrownianPath(0, 0.2, 0.1, (), jr.key(0))
        terms = sk.SDETerm(drift, lambda t, y, args: 0.5, path)
        options = dict(adjoint=sk.ReversibleAdjoint(), max_steps=2)
        return diffrax.diffeqsolve(terms, guarded(cls), 0, 0.2, 0.1, 0.0, **options).ys[
            0
        ]

    change = (end(100 + 1e-6)[0] - end(100 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(end(100.0)[1], change, rtol=1e-4)


@pytest.mark.extended
def test_the_core_samples():
    variances = jnp.array([1, 1e-4])
    logdensity = lambda y: -jnp.sum(y**2 / variances) / 2
    options = dict(dt=0.5, num_samples=20_000, stages=CORE.stages)
    chain = sk.sample(logdensity, jnp.zeros(2), jr.key(0), **options)
    # The slow mode has about 10,000 independent squares.
    np.testing.assert_allclose(chain.variance, variances, rtol=4 * (2 / 10_000) ** 0.5)


@pytest.mark.parametrize("safeguards", [(), SAFEGUARDS], ids=["core", "default"])
@pytest.mark.parametrize("n", [16, 400])
@pytest.mark.by_default(safeguards=[()], n=[400])
def test_a_jvp_that_is_nan_does_not_hide_the_stiffness(safeguards, n):
    def heat(t, u, args):
        # The conductivity is 1 for u above 0, where its JVP is 0 times infinity.
        ends = jnp.pad(u, 1, constant_values=1)
        k = 1 - jnp.sqrt(jnp.maximum(-ends, 0))
        return n**2 * jnp.diff((k[1:] + k[:-1]) / 2 * jnp.diff(ends))

    mode, solver = np.sin(np.pi * np.arange(1, n) / n), guarded(sk.SKROCK, *safeguards)
    assert np.isnan(jax.jvp(lambda u: heat(0, u, None), (1 + mode,), (mode,))[1]).all()
    term = diffrax.ODETerm(heat)
    sol = diffrax.diffeqsolve(term, solver, 0, 0.1, 0.01, 1 + mode, saveat=FINAL)
    rate, radius = 4 * n**2 * np.sin(np.pi * np.array([1, n - 1]) / (2 * n)) ** 2
    np.testing.assert_allclose(sol.ys[0], 1 + np.exp(-0.1 * rate) * mode, atol=0.02)
    assert radius < sol.solver_state.spectral_radius < 1.15 * radius


@pytest.mark.extended
def test_the_difference_for_a_nan_jvp_finds_no_stiffness_in_small_units():
    # Drag on a body at rest, beside a pressure in pascals.
    drift = lambda t, y, _: jnp.append(1e7 - y[0], -jnp.linalg.norm(y[1:]) * y[1:])
    y0, term = jnp.array([1e7, 0, 0]), diffrax.ODETerm(drift)
    sol = diffrax.diffeqsolve(term, sk.SKROCK(), 0, 1, 0.1, y0, saveat=FINAL)
    assert sol.solver_state.spectral_radius < 1.2
