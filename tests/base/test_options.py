import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import pytest

import diffrax_skrock as sk

KEY = jr.key(0)
DECAY = diffrax.ODETerm(lambda t, y, args: -y)


def solve(terms=DECAY, solver=None, dt0=0.1, **options):
    return diffrax.diffeqsolve(terms, solver or sk.SKROCK(), 0, 1, dt0, 1.0, **options)


def controlled(**options):
    return solve(solver=sk.SKROCK(stages=sk.StageController(**options)))


def noise(path):
    return diffrax.ControlTerm(lambda t, y, args: y, path)


def sample(logdensity=lambda y: -(y**2), y0=0.0, key=KEY, **options):
    return sk.sample(logdensity, y0, key, **{"dt": 0.1, "num_samples": 1, **options})


BAD = {
    "`damping`.*at least 0": lambda: sk.SKROCK(damping=-0.1),
    "`damping`.*nan": lambda: sk.SROCK(damping=float("nan")),
    "`damping`.*'high'": lambda: sk.PSKROCK(damping="high"),
    "`damping`.*at least 1": lambda: sk.SKROCKMilstein(damping=0.05),
    "`taper`.*above 1": lambda: sk.BalancedSKROCK(taper=1),
    "too many pieces": lambda: sk.BalancedSKROCK(taper=1.0001),
    "`stages`.*at least 1": lambda: sk.SKROCK(stages=0),
    "`stages`.*2.5": lambda: sk.SKROCK(stages=2.5),
    "StageController.spectral_radius": lambda: sk.SKROCK(stages=sk.PowerIteration()),
    "from 3 to 200": lambda: sk.SROCK2(stages=201),
    "from 2 to": lambda: sk.StratonovichSROCK(stages=1),
    "`max_stages` of at least 3": lambda: sk.SROCK2(sk.StageController(max_stages=2)),
    "`spectral_radius`.*-1": lambda: sk.StageController(-1),
    "`spectral_radius`.*nan": lambda: sk.StageController(jnp.array(jnp.nan)),
    "`max_stages`": lambda: sk.StageController(max_stages=0),
    "one scalar that bounds": lambda: solve(
        solver=sk.SKROCK(stages=sk.StageController(lambda t, y, args: jnp.ones(2)))
    ),
    "`rtol`.*at least 0": lambda: sk.StageController(rtol=-1),
    "`atol`.*nan": lambda: sk.StageController(atol={"a": float("nan")}),
    "entry of `atol`": lambda: sk.StageController(atol=jnp.array([1, -1.0])),
    "both zero": lambda: sk.StageController(rtol=0, atol=0),
    "prefix of `y0`": lambda: controlled(atol=jnp.ones(2)),
    "`domain` must be a function": lambda: sk.StageController(domain=(0, 1)),
    "must return booleans": lambda: controlled(domain=lambda t, y, args: y),
    "`max_pieces` must be at most": lambda: sk.StageController(max_pieces=10**9),
    "`max_pieces`": lambda: sk.StageController(max_pieces=0),
    "`safeguards`.*'wall'": lambda: sk.StageController(safeguards=["wall"]),
    "collection of names.*Got 'walls'": lambda: sk.StageController(safeguards="walls"),
    "collection of names.*Got None": lambda: sk.StageController(safeguards=None),
    "`rtol`.*transients": lambda: sk.StageController(rtol=0.1, safeguards=["walls"]),
    "`atol`.*transients": lambda: sk.StageController(atol=0.1, safeguards=()),
    "`statistics`": lambda: sk.StageController(statistics="yes"),
    "`shared`": lambda: sk.StageController(shared=1.5),
    "counts its steps in 32 bits": lambda: sample(num_samples=2**16, thin=2**15),
    "`safety`": lambda: sk.PowerIteration(safety=0.9),
    "`max_iterations`": lambda: sk.PowerIteration(max_iterations=0),
    "`drift` must be a function": lambda: sk.SDETerm(DECAY, DECAY, None),
    "`path` must be": lambda: sk.SDETerm(print, print, KEY),
    "`dt`.*other than 0": lambda: sk.GridBrownianPath(0, 1, 0, (), KEY),
    "`shape`": lambda: sk.GridBrownianPath(0, 1, 0.1, 3, KEY),
    "`key`": lambda: sk.GridBrownianPath(0, 1, 0.1, (), 0),
    "`increments`": lambda: sk.GridBrownianPath(0, 1, 1, (), KEY, increments="two"),
    "needs `dt0`": lambda: solve(dt0=None, stepsize_controller=sk.StableStepSize()),
    "solver that has stages": lambda: solve(
        solver=diffrax.Euler(), stepsize_controller=sk.StableStepSize()
    ),
    "cannot reverse `Euler`": lambda: solve(
        solver=diffrax.Euler(), adjoint=sk.ReversibleAdjoint()
    ),
    "cannot reverse `HalfSolver`": lambda: solve(
        solver=diffrax.HalfSolver(sk.SKROCK()), adjoint=sk.ReversibleAdjoint()
    ),
    "max_steps=": lambda: solve(adjoint=sk.ReversibleAdjoint(), max_steps=None),
    "UnsafeBrownianPath": lambda: solve(
        diffrax.MultiTerm(DECAY, noise(diffrax.UnsafeBrownianPath((), KEY))),
        adjoint=sk.ReversibleAdjoint(),
    ),
    "`checkpoint_every`": lambda: sk.ReversibleAdjoint(0),
    "fixed number of stages": lambda: sk.mean_square_gain(sk.SKROCK(), -1.0),
    "only with `damping=None`": lambda: sk.stability_length(sk.SROCK(1.0, 5)),
    "`dt`.*above 0": lambda: sample(dt=-0.1),
    "`num_samples`": lambda: sample(num_samples=0),
    "`thin`": lambda: sample(thin=0),
    "`burn_in`": lambda: sample(burn_in=-1),
    "`postprocessor`": lambda: sample(postprocessor="best"),
    "must return one scalar": lambda: sample(y0=jnp.zeros(2)),
    "must be a real array": lambda: sample(y0=[0.0, print]),
    "`Score` takes a function": lambda: sk.Score(1.0),
    "must return a gradient": lambda: sample(sk.Score(jnp.sum), jnp.zeros(2)),
    "`prox` must be": lambda: sk.moreau_yosida(1.0, 0.1),
    "`smoothing`.*above 0": lambda: sk.moreau_yosida(print, 0),
    "cholesky": lambda: sample(preconditioner=jnp.eye(2)),
    "finite and above 0": lambda: sample(preconditioner=0.0),
    "operator must return": lambda: sample(
        preconditioner=lx.MatrixLinearOperator(jnp.eye(2))
    ),
    "use `jax.vmap`": lambda: sample(key=jr.split(KEY)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def test_a_step_that_the_dtype_cannot_hold_is_named():
    with jax.enable_x64(False), pytest.raises(ValueError, match="`dt`.*float32"):
        sample(dt=1e-50)


def test_a_shape_may_hold_numpy_integers():
    path = sk.GridBrownianPath(0, 1, 0.5, (np.int64(3),), KEY)
    assert path.shape.shape == (3,)


def test_traced_options_are_checked_at_run_time():
    with pytest.raises(Exception, match="`damping` must be"):
        jax.block_until_ready(jax.jit(lambda d: sk.SKROCK(d).damping)(-1.0))


def test_import_leaves_the_jax_config_alone():
    script = (
        "import diffrax, jax; before = dict(jax.config.values); import diffrax_skrock; "
        "print(before == jax.config.values)"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert out.stdout.strip() == "True"


def test_a_traced_bound_needs_no_callback_and_still_fails_if_negative():
    def failure(bound):
        solver = sk.SKROCK(stages=sk.StageController(bound, safeguards=()))
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        return solve(solver=solver, saveat=saveat, throw=False).solver_state.failure

    lowered = jax.jit(failure).lower(1.0)
    assert "callback" not in lowered.as_text()
    assert lowered.compile()(-1.0) == sk.FAILURES.invalid_bound
