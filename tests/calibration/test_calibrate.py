"""`calibrate` from end to end. Each of the two models compiles once for each solver."""

import math
import re
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest
import scipy.linalg
from matplotlib.figure import Figure

import diffrax_skrock as sk
from diffrax_skrock._calibration import runner, search
from diffrax_skrock._calibration.candidate import candidate_batch
from diffrax_skrock._calibration.problem import checked_problem

RATE = 400.0
TRACES = []
Y0 = {"x": np.array([1.0, 0.0, 2.0]), "realized": 0.0}
# For the tests that need a report, and do not mind which.
QUICK = dict(rate=20.0, rtol=0.5, solvers=[sk.SKROCK()])


def drift(t, y, args):
    slow, noisy, relaxing = y["x"]
    rate, feedback, offset = args["rate"], args["feedback"], relaxing - 1
    fast = -rate * noisy - feedback * offset, feedback * noisy - rate * offset
    return {
        "x": jnp.stack([-slow, *fast]),
        "realized": args["weight"] * noisy**2 + jnp.minimum(jnp.sqrt(args["root"]), 0),
    }


def diffusion(t, y, args):
    x = jnp.stack([0.5, args["spread"] * jnp.sqrt(2 * args["rate"]), 0.0])
    return lx.DiagonalLinearOperator({"x": x, "realized": jnp.zeros(())})


def terms(key, dt):
    shape = {"x": jax.ShapeDtypeStruct((3,), float)}
    shape["realized"] = jax.ShapeDtypeStruct((), float)
    return sk.SDETerm(drift, diffusion, sk.GridBrownianPath(0, 1, dt, shape, key))


def observe(sol):
    TRACES.append(None)
    return {"x": sol.ys["x"][0], "realized": sol.ys["realized"][0]}


def args_of(options):
    """Takes the model's parameters out of `options`."""
    args = dict(rate=RATE, feedback=0.0, spread=1.0, weight=0.0, root=0.0)
    return {name: jnp.asarray(options.pop(name, x)) for name, x in args.items()}


def calibrate(*, seed=0, **options):
    defaults = dict(
        terms=terms,
        t0=0,
        t1=1,
        dt0=0.05,
        y0=Y0,
        observe=observe,
        key=jr.key(seed),
        args=args_of(options),
        solvers=[sk.SKROCK(), sk.BalancedSKROCK()],
        progress=False,
    )
    return sk.calibrate(**(defaults | options))


def trial_of(report, label, dt):
    [trial] = [t for t in report.trials if (t.label, t.dt) == (label, dt)]
    return trial


@pytest.fixture(scope="module")
def noisy():
    return calibrate()


@pytest.mark.extended
def test_picks_skrock_where_the_fast_modes_only_relax():
    report = calibrate(spread=0.0)
    assert (type(report.solver), report.dt) == (sk.SKROCK, 0.05)
    assert RATE <= report.spectral_radius < 1.5 * RATE
    assert report.reference_dt * RATE <= 1


def test_picks_the_balanced_solver_where_noise_drives_them(noisy):
    assert (type(noisy.solver), noisy.dt) == (sk.BalancedSKROCK, 0.05)
    plain = trial_of(noisy, "SKROCK()", 0.05)
    assert (plain.verdict, plain.spread.observable) == ("wrong", "x[1]")
    # It is exact on this equation, but for the slow mode's error of about dt/2.
    best = trial_of(noisy, "BalancedSKROCK()", 0.05)
    for worst in (best.mean, best.spread):
        assert abs(worst.error) < 0.025 + 3 * worst.standard_error
        assert abs(worst.error) + 2 * worst.standard_error <= 0.1


def test_stops_once_no_cheaper_choice_is_left(noisy):
    costs = [trial.cost for trial in noisy.trials]
    best = trial_of(noisy, "BalancedSKROCK()", 0.05)
    assert costs == sorted(costs)
    dearer = [trial.label for trial in noisy.trials if trial.cost > best.cost]
    assert dearer == ["SKROCK()"]


@pytest.mark.extended
def test_a_realized_variance_needs_a_shorter_step():
    report = calibrate(weight=1.0, dt0=0.25, rtol=0.2, solvers=[sk.BalancedSKROCK()])
    first = trial_of(report, "BalancedSKROCK()", 0.25)
    assert (first.verdict, first.spread.observable) == ("wrong", "realized")
    assert report.dt is not None and report.dt < 0.25, str(report)


@pytest.mark.extended
def test_default_solvers():
    report = calibrate(solvers=None)
    assert {trial.label for trial in report.trials} == {
        "SKROCK()",
        "BalancedSKROCK(taper=None)",
        "BalancedSKROCK()",
        "BalancedSKROCK(taper=1.25)",
    }
    # With detailed balance the taper buys nothing.
    assert (report.solver, report.dt) == (sk.BalancedSKROCK(taper=None), 0.05)


@pytest.mark.extended
def test_tapers_share_a_compilation(noisy):
    before = len(TRACES)
    calibrate(solvers=[sk.BalancedSKROCK(taper=3.0)])
    assert len(TRACES) == before


def test_one_key_gives_one_report_and_another_compiles_nothing(noisy):
    untimed = lambda report: re.sub(r"ran \S+ times", "", str(report))
    first, before = untimed(calibrate(**QUICK)), len(TRACES)
    assert untimed(calibrate(key=jr.PRNGKey(0), **QUICK)) == first
    assert untimed(calibrate(seed=1, **QUICK)) != first
    assert len(TRACES) == before


def test_it_says_when_the_core_is_enough(noisy):
    assert noisy.unguarded == sk.BalancedSKROCK(sk.StageController(safeguards=()))
    ratio, core = re.search(r"ran (\S+) times as fast: (.+)\.$", noisy.advice).groups()
    assert float(ratio) > 0 and eval(core, vars(sk).copy()) == noisy.unguarded


@pytest.mark.extended
@pytest.mark.parametrize(
    "given, expected",
    [
        (sk.StageController(rtol=0.1, max_pieces=64), dict(max_pieces=64)),
        (sk.StageController(safeguards=()), {}),
        (3, None),
    ],
)
def test_the_core_keeps_every_option_that_it_can(given, expected):
    report = calibrate(**QUICK | dict(solvers=[sk.SKROCK(stages=given)]))
    assert report.solver is not None
    core = lambda: sk.SKROCK(stages=sk.StageController(safeguards=(), **expected))
    assert report.unguarded == (None if expected is None else core())


@pytest.mark.extended
def test_at_a_wall_the_core_is_not_enough():
    def terms(key, dt):
        drift = lambda t, x, args: 3000 * jax.nn.relu(-x) - 1
        path = sk.GridBrownianPath(0, 1, dt, (), key)
        return sk.SDETerm(drift, lambda t, x, args: 1.0, path)

    problem = terms, 0, 1, 0.05, 0.3, lambda sol: {"height": sol.ys[0]}
    report = sk.calibrate(*problem, key=jr.key(0), rtol=0.2, solvers=[sk.SKROCK()])
    assert report.solver == sk.SKROCK() and report.unguarded is None
    assert "safeguards" not in report.advice


def test_table(noisy):
    lines = str(noisy).splitlines()
    assert re.split(r"\s\s+", lines[0])[2:4] == ["Worst mean", "Worst spread"]
    for line, trial in zip(lines[1:], noisy.trials):
        assert line.startswith(trial.label) and line.endswith(trial.verdict)
        assert f"{100 * trial.spread.error:+.1f} ± " in line
    assert lines[-1].startswith("Use BalancedSKROCK() with dt = 0.05,")


def test_plot(noisy, monkeypatch):
    ax = noisy.plot(Figure().subplots())
    line = ax.containers[0].lines[0]
    plain = [trial for trial in noisy.trials if trial.label == "SKROCK()"]
    assert list(line.get_xdata()) == [trial.cost for trial in plain]
    assert list(line.get_ydata()) == [abs(trial.spread.error) for trial in plain]
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        noisy.plot()


@pytest.mark.parametrize("asked", [False, True])
@pytest.mark.parametrize("terminal", [False, True])
def test_the_progress_bar_shows_only_in_a_terminal(
    asked, terminal, monkeypatch, capsys
):
    monkeypatch.setattr(runner, "_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    calibrate(progress=asked, **QUICK)
    shown = capsys.readouterr().err
    assert "% of max_evals" in shown if asked and terminal else shown == ""


def test_the_advice_builds_the_same_solver_and_step():
    report = calibrate(dt0=1 / 30, **QUICK)
    solver, dt = re.match(r"Use (.+) with dt = (\S+),", report.advice).groups()
    assert eqx.tree_equal(eval(solver, vars(sk).copy()), report.solver)
    assert float(dt) == report.dt


def test_means_alone_need_no_balanced_solver(noisy):
    # The fast mode's mean is zero under any solver.
    report = calibrate(spreads=False, rtol=0.2)
    assert (report.solver, report.dt) == (sk.SKROCK(), 0.05)
    assert trial_of(noisy, "SKROCK()", 0.05).spread.error < -0.2
    assert all(trial.spread is None for trial in report.trials)
    assert "spread" not in str(report) and "every mean within 20%" in report.advice
    assert report.plot(Figure().subplots()).get_ylabel() == "Worst error of a mean"


def test_means_alone_still_see_a_variance_that_feeds_a_mean():
    report = calibrate(weight=1.0, spreads=False, rtol=0.3)
    plain = trial_of(report, "SKROCK()", 0.05)
    assert (plain.verdict, plain.mean.observable) == ("wrong", "realized")
    assert type(report.solver) is sk.BalancedSKROCK


def test_fast_feedback_is_right_with_the_budget_that_the_advice_names():
    # The fast eigenvalues are −10 ± 25i.
    model = dict(rate=10.0, feedback=25.0)
    options = model | dict(dt0=1 / 80, rtol=0.3, solvers=[sk.SKROCK()])
    short = calibrate(max_evals=2e5, **options)
    assert short.solver is None and short.num_evals <= 2e5
    budget = float(re.search(r"`max_evals` to about (\S+)\.$", short.advice)[1])
    report = calibrate(max_evals=budget, **options)
    assert report.solver is not None, str(report)
    assert budget < 10 * report.num_evals

    saveat = diffrax.SaveAt(t1=True)
    problem = checked_problem(terms, 0, 1, 0.05, Y0, observe, args_of(model), saveat)
    run = lambda keys: candidate_batch(
        problem, report.solver, jnp.asarray(report.dt, float), keys
    )
    batches = map(run, jr.split(jr.key(1), (4, 256)))
    fast = np.concatenate([batch.observables["x"][:, 1:] for batch in batches])
    jacobian, noise = np.array([[-10, -25], [25, -10]]), np.diag([20, 0])
    truth = np.diag(scipy.linalg.solve_continuous_lyapunov(jacobian, -noise)) ** 0.5
    assert abs(fast.std(0) / truth - 1).max() < 0.3 + 3 / math.sqrt(2 * len(fast))


def test_a_small_budget_is_refused_with_one_that_would_do():
    with pytest.raises(ValueError, match="interval shorter than") as refusal:
        calibrate(max_evals=5e5)
    least = float(str(refusal.value).split()[-1].rstrip("."))
    report = calibrate(max_evals=least)
    assert report.num_evals <= least
    # Too few paths to be sure of anything, which it says.
    assert (report.solver, report.dt) == (None, None)
    assert "`max_evals` to about" in report.advice


def test_a_model_that_always_fails_says_why():
    with pytest.raises(RuntimeError, match="Every path failed.*not finite"):
        calibrate(root=-1.0, max_evals=1e6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(terms=diffrax.ODETerm(drift)), "`terms` must be a function"),
        (dict(terms=lambda key, dt: drift), "must return one Diffrax term"),
        (dict(terms=lambda key, dt: terms(jr.key(0), dt)), "same Brownian path"),
        (dict(observe={}), "`observe` must be a function"),
        (dict(t1=0), "`t1`"),
        (dict(dt0=-0.1), "`dt0`"),
        (dict(dt0=2), "`dt0`"),
        (dict(y0=None), "`y0` must be a PyTree"),
        (dict(y0=jnp.nan), "`y0` must be finite"),
        (dict(key=0), "`key`"),
        (dict(rtol=0), "`rtol`"),
        (dict(atol=-1), "`atol`"),
        (dict(spreads="no"), "`spreads`"),
        (dict(max_evals=0), "`max_evals`"),
        (dict(batch_size=0), "`batch_size`"),
        (dict(progress="yes"), "`progress`"),
        (dict(saveat=diffrax.SaveAt(steps=True)), "`saveat`"),
        (dict(solvers=[]), "`solvers`"),
        (dict(solvers=sk.SKROCK()), "`solvers`"),
        (dict(solvers=[diffrax.Euler()]), "`solvers`"),
        (dict(solvers=[sk.SKROCK(), sk.StratonovichSROCK()]), "Stratonovich"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(**options)


def test_refuses_to_be_traced():
    with pytest.raises(ValueError, match="outside `jit`"):
        jax.jit(lambda key: calibrate(key=key))(jr.key(0))


@pytest.mark.extended
def test_the_reference_resolves_the_radius_that_paths_meet_and_not_the_planned_one():
    # The solver plans for twice this peak, and for 64 steps.
    def terms(key, dt):
        drift = lambda t, y, args: -jnp.where((t > 0.3) & (t < 0.6), RATE, 1) * y
        path = sk.GridBrownianPath(0, 1, dt, (), key)
        return sk.SDETerm(drift, lambda t, y, args: 1.0, path)

    problem = terms, 0, 1, 0.125, 1.0, lambda sol: {"y": sol.ys[0]}
    report = sk.calibrate(*problem, key=jr.key(0), rtol=0.5, solvers=[sk.SKROCK()])
    assert RATE <= report.spectral_radius < 1.2 * RATE


# No noise, a `SlowTerm`, float32, and time that runs backwards.
TS = np.array([-0.5, -1], np.float32)
LIMITED = sk.SKROCK(stages=sk.StageController(max_stages=4))


def backward_terms(key, dt):
    return diffrax.MultiTerm(
        sk.SlowTerm(lambda t, y, args: y.at[1].set(0)),
        diffrax.ODETerm(lambda t, y, args: (args * (y - 1)).at[0].set(0)),
    )


def observe_backward(sol):
    assert sol.ys.dtype == jnp.float32
    return {"slow": sol.ys[:, 0], "offset": sol.ys[-1, 1] - 1}


def calibrate_backward(offset=0.0, rate=100, **options):
    return sk.calibrate(
        backward_terms,
        *np.array([0, -1, -0.5], np.float32),
        jnp.array([1, 1 + offset], jnp.float32),
        observe_backward,
        key=jr.key(0),
        args=jnp.float32(rate),
        saveat=diffrax.SaveAt(ts=TS),
        solvers=[LIMITED],
        progress=False,
        **options,
    )


@pytest.mark.extended
def test_without_noise_the_errors_are_exact():
    report = calibrate_backward(rtol=0.02)
    # The slow term is evaluated once a step, which is Euler's method.
    euler = lambda h: (1 - h) ** (1 / h) * math.e - 1
    assert abs(euler(1 / 32)) < 0.02 < abs(euler(1 / 16))
    assert report.dt == -1 / 32
    for trial in report.trials:
        if not trial.failed:
            assert trial.mean.observable == "slow[1]"
            assert trial.mean.error == pytest.approx(euler(-trial.dt), abs=1e-3)
            assert (trial.spread.error, trial.spread.standard_error) == (0, 0)


def test_goes_on_below_the_references_step_while_the_error_falls(monkeypatch):
    monkeypatch.setattr(search, "_FINEST", 1 / 2)
    report = calibrate_backward(rate=1, rtol=0.02, max_evals=1e6)
    # Euler's relative error is h/2.
    assert report.dt in (-1 / 32, -1 / 64)
    assert report.dt / report.reference_dt < 1 / 2


def test_the_reference_is_checked_even_if_every_step_is_saved():
    # Nothing is stiff, and `dt0` is the distance between the saved times.
    report = calibrate_backward(rate=1, rtol=0.02)
    for trial in report.trials:
        euler = (1 + trial.dt) ** (-1 / trial.dt) * math.e - 1
        assert abs(trial.mean.error - euler) <= 2 * trial.mean.standard_error


def test_steps_that_are_all_too_stiff_end_with_a_budget():
    with pytest.raises(RuntimeError, match="`max_stages`.* raise `max_evals` to at"):
        calibrate_backward(rate=1e9, max_evals=1e7)


def test_failed_paths_make_a_choice_wrong_and_are_reported():
    report = calibrate_backward()
    first = next(trial for trial in report.trials if trial.dt == -0.5)
    assert (first.verdict, first.failed) == ("wrong", first.paths)
    assert first.label == "SKROCK(stages=StageController(max_stages=4))"
    assert "100%" in str(report) and "needs more than `max_stages`" in str(report)


def test_atol_allows_for_an_observable_that_decays_to_zero():
    report = calibrate_backward(offset=1.0, atol=0.05)
    best = next(trial for trial in report.trials if trial.dt == report.dt)
    # Every mean is under atol / rtol or near it, so each is within about `atol`.
    euler = (1 + best.dt) ** (-1 / best.dt)
    assert best.verdict == "right" and abs(euler - 1 / math.e) < 0.05
    assert abs(best.mean.error) * 0.5 >= abs(euler - 1 / math.e) - 1e-3
