"""A `SlowTerm` that is stiff after all: as right as an `ODETerm`, and no dearer."""

import diffrax
import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
import scipy.optimize
from support import FINAL, STEPS, guarded, skrock_by_default, succeeded

import diffrax_skrock as sk

TAKERS = [sk.SKROCK, sk.BalancedSKROCK, sk.SROCK]
COPIES, DT, COUNT = 32, 0.05, 40


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def _turning(t, y, args):
    """Copy 7 of the first row turns stiff, in units of its own."""
    level, rate, onset, unit, _ = args
    rates = jnp.full(COPIES, 2.0).at[7].set(jnp.where(t > onset, rate, 2.0))
    targets = level * (1 + 0.1 * jnp.sin(t)) * jnp.ones(COPIES).at[7].set(unit)
    return jnp.stack([rates * (targets - y[0]), jnp.zeros(COPIES)])


def _following(t, y, args):
    return jnp.stack([jnp.zeros(COPIES), args[-1] * (y[0] - y[1])])


@eqx.filter_jit
def _turned(kind, solver, level, *args):
    """The stiff copy at every step, and the derivative of its end in the `level`."""

    def path(level):
        terms = diffrax.MultiTerm(kind(_turning), diffrax.ODETerm(_following))
        options = dict(saveat=STEPS, max_steps=COUNT, adjoint=sk.ReversibleAdjoint())
        y0 = jnp.zeros((2, COPIES))
        sol = diffrax.diffeqsolve(
            terms, solver, 0, 2, DT, y0, (level, *args), throw=False, **options
        )
        ys = sol.ys[:, 0, 7] / args[2]
        return ys[-1], (ys, sol.result)

    return jax.grad(path, has_aux=True)(level)


@pytest.mark.parametrize("cls", TAKERS)
@skrock_by_default
@hypothesis.given(
    level=st.sampled_from([0.0, 1.0]),
    rate=powers(1, 6),
    onset=st.floats(-0.2, 1.2),
    unit=powers(-6, 3),
    fast=powers(0, 5),
)
@hypothesis.example(level=0.0, rate=300.0, onset=0.33, unit=1.0, fast=1.0)
@hypothesis.example(level=1.0, rate=200.0, onset=1.0, unit=1e-6, fast=1e3)
def test_stiffness_that_comes_late_in_one_copy_in_any_units_or_at_rest(
    cls, level, rate, onset, unit, fast
):
    args = map(np.array, (level, rate, onset, unit, fast))
    gradient, (ys, result) = _turned(sk.SlowTerm, cls(), *args)
    assert result == diffrax.RESULTS.successful
    # The equation is linear in the level, and by the end follows its target.
    exact = 1 + 0.1 * (np.sin(2) - np.cos(2) / rate) / (1 + rate**-2)
    np.testing.assert_allclose([ys[-1], gradient], [level * exact, exact], atol=0.02)
    assert np.abs(ys).max() < 1.5


@eqx.filter_jit
def _linear(kind, solver, slow, fast, y0):
    terms = diffrax.MultiTerm(
        kind(lambda t, y, args: slow @ y), diffrax.ODETerm(lambda t, y, args: fast @ y)
    )
    options = dict(saveat=STEPS, max_steps=COUNT, throw=False)
    return diffrax.diffeqsolve(terms, solver, 0, 2, DT, y0, **options)


@pytest.mark.parametrize("cls", TAKERS)
@skrock_by_default
class TestWhatItsRadiusDoesNotShow:
    @hypothesis.settings(max_examples=25)
    @hypothesis.given(courant=powers(-0.5, 1.5), spread=powers(-2, 1.5))
    def test_advection_is_solved_or_refused(self, cls, courant, spread):
        up, same = np.roll(np.eye(16), 1, 0), np.eye(16)
        slow = courant / DT * (up - up.T) / 2
        fast = spread / DT * (up + up.T - 2 * same)
        y0 = np.exp(-((np.arange(16) - 8) ** 2) / 4)
        sol, plain = (
            _linear(kind, cls(), slow, fast, y0)
            for kind in (sk.SlowTerm, diffrax.ODETerm)
        )
        # The equation's norm never grows. As an `ODETerm` it may, near a refusal.
        growth = lambda x: np.linalg.norm(x.ys, axis=1).max() / np.linalg.norm(y0)
        if succeeded(sol):
            assert growth(sol) < 3 * (max(growth(plain), 1) if succeeded(plain) else 4)
        else:
            assert courant**2 > 20 * spread

    @hypothesis.settings(max_examples=25)
    @hypothesis.given(
        turn=powers(1.3, 2.3), decay=st.floats(0.3, 1), stiff=powers(1, 5)
    )
    @hypothesis.example(turn=100.0, decay=0.4, stiff=1e5)
    @hypothesis.example(turn=20.0, decay=0.375, stiff=10.0)
    def test_a_rotation_does_not_blow_up(self, cls, turn, decay, stiff):
        # Freezing is Euler's method, which amplifies pairs that the stages would not.
        slow, fast = np.zeros((16, 16)), np.diag([0, 0, *np.linspace(-stiff, -1, 14)])
        slow[:2, :2] = turn * np.array([[-decay, 1], [-1, -decay]])
        sol = _linear(sk.SlowTerm, cls(), slow, fast, np.ones(16))
        assert succeeded(sol)
        # It decays in truth. One that is barely amplified is seen only as it doubles.
        assert np.abs(sol.ys).max() < 5

    @hypothesis.settings(max_examples=25)
    @hypothesis.given(
        turn=powers(0.8, 1.7), decay=st.floats(0.05, 0.5), rate=st.floats(0, 15)
    )
    @hypothesis.example(turn=20.0, decay=0.1, rate=14.0)
    @hypothesis.example(turn=10.0, decay=0.0, rate=7.0)
    def test_a_pair_of_the_other_terms_costs_it_little(self, cls, turn, decay, rate):
        slow, fast = np.zeros((16, 16)), np.diag([0, 0, *np.linspace(-1, -1e3, 14)])
        slow[-1, -1], fast[:2, :2] = -rate, turn * np.array([[-decay, 1], [-1, -decay]])
        sol = _linear(sk.SlowTerm, cls(), slow, fast, np.ones(16))
        assert succeeded(sol) and np.abs(sol.ys).max() < 3
        assert sol.solver_state.num_slow_evals < 4 * COUNT

    @pytest.mark.parametrize("gain", [60.0, 200.0, 2000.0])
    def test_feedback_through_a_fast_variable(self, cls, gain):
        slow, fast = np.zeros((2, 16, 16))
        slow[0, 1], fast[1, :2] = -gain, [1e4, -1e4]
        sol = _linear(sk.SlowTerm, cls(), slow, fast, 1.0 * (np.arange(16) < 2))
        assert succeeded(sol)
        assert np.abs(sol.ys).max() < 1.5 and np.abs(sol.ys[-1]).max() < 1e-3


@eqx.filter_jit
def _noisy(solver, slow, fast):
    path = sk.GridBrownianPath(0, 10, DT, (8,), jr.key(0))
    noise = lambda t, y, args: lx.DiagonalLinearOperator(jnp.full(8, 0.1))
    terms = diffrax.MultiTerm(
        sk.SlowTerm(lambda t, y, args: slow @ y),
        sk.SDETerm(lambda t, y, args: fast @ y, noise, path),
    )
    options = dict(saveat=STEPS, max_steps=5 * COUNT)
    return diffrax.diffeqsolve(terms, solver, 0, 10, DT, jnp.ones(8), **options).ys


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.BalancedSKROCK])
@pytest.mark.parametrize("part", [0.3, 0.6, 1.0])
@pytest.mark.extended
def test_a_pair_that_it_shares_beside_noisy_stiff_modes_does_not_blow_up(cls, part):
    pair, stiff = np.zeros((8, 8)), np.diag([0, 0, *np.linspace(-1, -2e3, 6)])
    pair[:2, :2] = 30 * np.array([[-0.07, 1], [-1, -0.07]])
    assert np.abs(_noisy(cls(), part * pair, (1 - part) * pair + stiff)).max() < 5


@pytest.mark.extended
def test_one_that_would_fail_frozen_joins_the_stages():
    slow, fast = np.zeros((2, 16, 16))
    slow[1, 0], fast[:2, :2] = -1500, [[-1, 1], [0, -100]]
    solver = sk.SKROCK(stages=sk.StageController(max_pieces=4))
    sol = _linear(sk.SlowTerm, solver, slow, fast, 1.0 * (np.arange(16) < 2))
    assert succeeded(sol) and np.abs(sol.ys[-1]).max() < 1e-3


@eqx.filter_jit
def _driven(solver, friction, force, frequency):
    def slow(t, y, args):
        turning = force * jnp.cos(frequency * t + 2 * jnp.arange(3.0))
        return turning - friction * jnp.tanh(100 * y)

    terms = diffrax.MultiTerm(sk.SlowTerm(slow), diffrax.ODETerm(lambda t, y, _: 1 - y))
    y0, options = jnp.array([1, 0.93, 0.86]), dict(saveat=STEPS, max_steps=COUNT)
    return diffrax.diffeqsolve(terms, solver, 0, 2, DT, y0, **options)


@pytest.mark.extended
def test_in_one_that_reads_the_time_only_the_state_can_overshoot():
    steep = _driven(sk.SKROCK(), *np.array([3.0, 0.0, 0.0]))
    # Frozen, it would chatter about this root by a tenth.
    root = scipy.optimize.brentq(lambda y: 1 - y - 3 * np.tanh(100 * y), 0, 1)
    np.testing.assert_allclose(steep.ys[-10:], root, rtol=0.05)
    turning = _driven(sk.SKROCK(), *np.array([0.0, 20.0, 40.0]))
    assert turning.solver_state.num_slow_evals < 3 * COUNT


@pytest.mark.extended
def test_a_saturating_drift_follows_an_input_that_is_new_at_every_step():
    inputs = np.random.default_rng(0).uniform(-100, 100, COUNT + 1)
    held = lambda t, y, args: jnp.asarray(inputs)[jnp.floor(t / DT + 1e-6).astype(int)]
    fast = diffrax.ODETerm(lambda t, y, args: -200 * jnp.tanh(25 * y))
    terms = diffrax.MultiTerm(sk.SlowTerm(held), fast)
    options = dict(saveat=STEPS, max_steps=COUNT)
    sol = diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 2, DT, 0.0, **options)
    np.testing.assert_allclose(sol.ys, np.arctanh(inputs[:-1] / 200) / 25, atol=2e-4)


def _cubic(t, y, args):
    return jnp.stack([-y[0] - 10 * y[0] ** 3, 0 * y[1]])


@pytest.mark.extended
@pytest.mark.parametrize("in_state", [True, False])
def test_a_batch_in_which_the_stiffest_copy_keeps_changing(in_state):
    def solve(shape, key):
        fast = lambda t, y, args: jnp.stack([0 * y[0], 1e3 * (y[0] - y[1])])
        g = lambda t, y, args: lx.DiagonalLinearOperator(jnp.zeros_like(y).at[0].set(4))
        noisy = sk.SDETerm(fast, g, sk.GridBrownianPath(0, 2, DT, shape, key))
        terms, y0 = diffrax.MultiTerm(sk.SlowTerm(_cubic), noisy), jnp.zeros(shape)
        sol = diffrax.diffeqsolve(terms, sk.SKROCK(), 0, 2, DT, y0, saveat=FINAL)
        return sol.ys[0, 0], sol.solver_state.num_drift_evals

    if in_state:
        xs, evals = solve((2, 512), jr.key(0))
    else:
        xs, evals = jax.vmap(lambda key: solve((2,), key))(jr.split(jr.key(0), 512))
    x = np.linspace(-3, 3, 601)
    weights = np.exp(-(x**2 / 2 + 2.5 * x**4) / 8)
    # The method's own bias at this step is up to a third.
    assert np.var(xs) == pytest.approx(np.average(x**2, weights=weights), rel=0.35)
    assert evals.max() < 100 * COUNT


N = 4000


@eqx.filter_jit
def _restrained(kind, solver, slow, fast):
    """Unit variances in two rows. The term restrains the first, and h is 1."""
    row = lambda n, rate: lambda t, y, args: jnp.zeros_like(y).at[n].set(-rate * y[n])
    scales = jnp.sqrt(2 * jnp.stack([slow, fast]))[:, None] * jnp.ones((2, N))
    noise = lambda t, y, args: lx.DiagonalLinearOperator(scales)
    path = sk.GridBrownianPath(0, 40, 1, (2, N), jr.key(0))
    terms = diffrax.MultiTerm(kind(row(0, slow)), sk.SDETerm(row(1, fast), noise, path))
    saveat = diffrax.SaveAt(ts=[30.5, 33.25, 35, 37.5, 40], solver_state=True)
    y0 = jr.normal(jr.key(1), (2, N))
    return diffrax.diffeqsolve(terms, solver, 0, 40, 1, y0, saveat=saveat)


@pytest.mark.extended
@pytest.mark.parametrize("fast", [0.0, 1e3])
@pytest.mark.parametrize("slow", [0.1, 0.2, 0.4, 0.8, 2.0, 3.2, 10.0, 300.0, 1e5])
def test_what_it_restrains_keeps_its_variance_at_and_between_steps(slow, fast):
    sol = _restrained(sk.SlowTerm, sk.BalancedSKROCK(), np.array(slow), np.array(fast))
    variances = np.mean(np.asarray(sol.ys[:, 0]) ** 2, axis=1)
    # Each has a standard error of 2.2%, which averaging over times lowers.
    assert abs(variances[[2, 4]].mean() - 1) < 0.15, variances
    assert abs(variances[[0, 1, 3]].mean() - 1) < 0.15, variances


@pytest.mark.parametrize("cls", [sk.SKROCK, sk.BalancedSKROCK])
@pytest.mark.extended
@pytest.mark.parametrize("fast", [0.0, 10.0, 1e3])
@pytest.mark.parametrize("slow", [0.1, 0.3, 1.3, 2.0, 3.0, 6.0, 30.0, 1e3])
def test_it_is_hardly_dearer_than_as_an_ordinary_drift(cls, slow, fast):
    solve = lambda kind: _restrained(kind, cls(), np.array(slow), np.array(fast))
    apart, plain = (solve(x).solver_state for x in (sk.SlowTerm, diffrax.ODETerm))
    ratio = int(apart.num_slow_evals) / int(plain.num_drift_evals + plain.num_jvps)
    assert ratio <= (1 / 3 if slow <= 2 and fast == 1e3 else 1.3)
    if slow == 0.1:
        assert apart.num_slow_evals <= 40 + 10


@pytest.mark.parametrize(
    "stages",
    [
        sk.StageController(),
        sk.StageController(1e3),
        sk.StageController(max_pieces=1),
        12,
    ],
    ids=["estimated", "bound", "undivided", "integer"],
)
@pytest.mark.extended
def test_a_very_stiff_one_joins_the_stages(stages):
    sol = _relaxing(sk.SKROCK(stages=stages), 1e6)
    np.testing.assert_allclose(sol.ys[0], np.cos(1), atol=0.01)
    # Frozen in pieces, it would take 90,000 evaluations a step.
    assert sol.solver_state.num_slow_evals < 10 * (4500 if stages == 12 else 700)


@pytest.mark.parametrize(
    "stages, rate",
    [
        (sk.StageController(max_stages=3), 300),
        (sk.StageController(max_stages=3), 1e5),
        (3, 1e4),
    ],
    ids=["frozen", "joined", "integer"],
)
@pytest.mark.extended
def test_a_stiff_one_is_solved_with_stages_too_few_for_a_whole_step(stages, rate):
    sol = _relaxing(sk.SKROCK(stages=stages), float(rate))
    np.testing.assert_allclose(sol.ys[0], np.cos(1), atol=0.01)


def test_without_safeguards_it_never_joins_and_a_failure_names_it():
    solver = guarded(sk.SKROCK)
    np.testing.assert_allclose(_relaxing(solver, 1e3).ys[0], np.cos(1), atol=0.01)
    failure = _relaxing(solver, 1e6).solver_state.failure
    assert "`SlowTerm`" in sk.FAILURES[failure]


_RELAXING = diffrax.MultiTerm(
    sk.SlowTerm(lambda t, y, rate: rate * (jnp.cos(t) - y)),
    diffrax.ODETerm(lambda t, y, rate: 1e3 * (jnp.cos(t) - y)),
)


def _relaxing(solver, rate):
    options = dict(args=jnp.array(rate), saveat=FINAL, throw=False)
    return diffrax.diffeqsolve(_RELAXING, solver, 0, 1, 0.1, 1.0, **options)


_MIXED = diffrax.MultiTerm(
    sk.SlowTerm(
        lambda t, y, p: -(p[0] + jnp.where(t > 0.27, p[1], 0) + p[2] * y**2) * y
    ),
    diffrax.ODETerm(lambda t, y, p: p[3] - y),
)


@pytest.mark.extended
@pytest.mark.parametrize(
    "solver",
    [
        sk.SKROCK(damping=0.05),
        sk.SKROCK(stages=10),
        sk.SKROCK(stages=sk.StageController(1.0)),
        sk.SKROCK(stages=sk.StageController(max_pieces=1)),
        sk.SROCK(),
    ],
    ids=["damping", "integer", "bound", "undivided", "SROCK"],
)
def test_options_that_suit_the_other_terms_do_not_spoil_a_stiff_one(solver):
    def end(*p):
        args = jnp.array(p, float)
        return diffrax.diffeqsolve(_MIXED, solver, 0, 0.5, 0.05, 1.0, args).ys[0]

    for rate in (60, 300, 3e3, 2e6):
        assert abs(end(rate, 0, 0, 0)) < 0.01
        assert end(0, rate, 0, 1) == pytest.approx(1 / (1 + rate), abs=0.01)
    for k in (100, 400):
        assert end(0, 0, k, 0) == pytest.approx(((1 + k) * np.e - k) ** -0.5, rel=0.25)
