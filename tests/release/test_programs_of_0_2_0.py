"""Kinds of program that version 0.2.0 ran, and that every later release must run."""

import concurrent.futures
import os
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from support import succeeded

import diffrax_skrock as sk

N = 4000
KEYS = jr.split(jr.key(0), N)
DECAY = diffrax.ODETerm(lambda t, y, args: 200 * (1 - y))


class OwnNoise(diffrax.AbstractTerm):
    path: diffrax.AbstractPath

    def vf(self, t, y, args):
        return 20.0

    def contr(self, t0, t1, **kwargs):
        return self.path.evaluate(t0, t1)

    def prod(self, vf, control):
        return vf * control


def _function(path):
    return diffrax.ControlTerm(lambda *_: 20.0, lambda a, b: path.evaluate(a, b))


def _callback(path):
    def control(t0, t1):
        w = path.evaluate(t0, t1)
        return jax.pure_callback(np.asarray, w, w, vmap_method="expand_dims")

    return diffrax.ControlTerm(lambda *_: 20.0, control)


@pytest.mark.parametrize("stages", [9, sk.StageController()], ids=["9", "controller"])
@pytest.mark.parametrize("noise", [OwnNoise, _function, _callback])
@pytest.mark.by_default(stages=[9], noise=[OwnNoise])
def test_noise_of_the_users_own_making_is_taken_for_brownian(noise, stages):
    def end(key):
        path = sk.GridBrownianPath(0, 1, 0.125, (), key)
        terms, solver = diffrax.MultiTerm(DECAY, noise(path)), sk.BalancedSKROCK(stages)
        return diffrax.diffeqsolve(terms, solver, 0, 1, 0.125, 1.0).ys[0]

    with pytest.warns(UserWarning, match="standard Brownian.*SDETerm"):
        ys = jax.vmap(end)(KEYS)
    assert abs(ys.mean() - 1) < 4 / N**0.5 and abs(ys.var() - 1) < 4 * (2 / N) ** 0.5


@jax.jit
@jax.value_and_grad
def _saved_loss(k, starts, cubic):
    def solve(y0):
        drift = lambda t, y, args: k * jnp.where(cubic, -(y**3), y * (y - 1))
        path = sk.GridBrownianPath(0, 1, 0.1, (), jr.key(0))
        terms, saveat = (
            sk.SDETerm(drift, lambda *_: 0.1, path),
            diffrax.SaveAt(ts=jnp.linspace(0, 1, 8)),
        )
        options = dict(saveat=saveat, throw=False, max_steps=10)
        return diffrax.diffeqsolve(terms, sk.BalancedSKROCK(), 0, 1, 0.1, y0, **options)

    sol = jax.vmap(solve)(starts)
    good = sol.result == diffrax.RESULTS.successful
    return jnp.where(good[:, None], sol.ys, 0).sum()


@pytest.mark.parametrize(
    "starts, cubic", [([8, 0.2], True), ([0.2, 30], False)], ids=["far", "failed lane"]
)
@pytest.mark.extended
def test_gradient_through_saved_values(starts, cubic):
    loss = lambda k: _saved_loss(k, np.array(starts, float), np.array(cubic))
    change = (loss(10 + 1e-6)[0] - loss(10 - 1e-6)[0]) / 2e-6
    assert change != 0
    np.testing.assert_allclose(loss(10.0)[1], change, rtol=1e-4)


@eqx.filter_jit
def _legs(t0, ys):
    def leg(key, y):
        path = sk.GridBrownianPath(0, 8, 0.25, (), key)
        terms = sk.SDETerm(DECAY.vector_field, lambda *_: 20.0, path)
        return diffrax.diffeqsolve(terms, sk.BalancedSKROCK(), t0, 2 * t0, t0 / 4, y)

    return jax.vmap(leg)(KEYS, ys).ys[:, 0]


@pytest.mark.extended
def test_solves_along_one_path_have_independent_draws():
    ends = [np.zeros(N)]
    for t0 in np.array([1.0, 2, 4]):
        ends.append(np.asarray(_legs(np.array(t0), ends[-1])))
    assert np.abs(np.corrcoef(ends[1:]) - np.eye(3)).max() < 4 / N**0.5


class OwnTree(diffrax.VirtualBrownianTree):
    pass


@pytest.mark.extended
def test_a_subclass_of_a_path_gives_the_same_values_in_a_batch():
    def end(key):
        noise = diffrax.ControlTerm(lambda *_: 20.0, OwnTree(0, 4, 1e-2, (), key))
        terms, solver = diffrax.MultiTerm(DECAY, noise), sk.BalancedSKROCK(9)
        return diffrax.diffeqsolve(terms, solver, 0, 4, 0.07, 0.0).ys[0]

    keys = KEYS[:200]
    np.testing.assert_allclose(jax.vmap(end)(keys), jax.lax.map(end, keys), atol=1e-6)


WITHOUT_ERRORS = """
import diffrax, jax, jax.numpy as jnp, diffrax_skrock as sk

term = diffrax.ODETerm(lambda t, y, args: -y)
solve = lambda y0: diffrax.diffeqsolve(term, sk.SKROCK(), 0, 1, 0.05, y0)
jax.export.export(jax.jit(lambda y0: solve(y0).ys))(1.0)
sol = jax.vmap(solve)(jnp.array([1.0, jnp.nan]))
assert jnp.isnan(sol.ys[1, 0])
print(sol.ys[0, 0])
"""


@pytest.mark.extended
def test_with_errors_off_a_failed_lane_spares_the_others_and_a_solve_exports():
    env = os.environ | {"EQX_ON_ERROR": "nan"}
    command = [sys.executable, "-c", WITHOUT_ERRORS]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert float(done.stdout) == pytest.approx(0.95**20, rel=1e-4)


def _rate(t, y, k):
    return -jnp.where(t < k[0], 1, k[1]) * y


def _solve(k, **options):
    term, solver = (
        diffrax.ODETerm(_rate),
        sk.SKROCK(0.05, sk.StageController(max_stages=3)),
    )
    return diffrax.diffeqsolve(term, solver, 0, 1, 0.125, 1.0, k, **options)


@pytest.mark.extended
def test_an_error_names_its_cause_under_the_reversible_adjoint():
    loss = lambda k: _solve(k, adjoint=sk.ReversibleAdjoint()).ys[0]
    with pytest.raises(Exception, match="max_stages"):
        jax.block_until_ready(jax.grad(loss)(jnp.array([0, 1e4])))


@pytest.mark.extended
def test_an_error_names_its_cause_under_stable_step_size():
    with pytest.raises(Exception, match="not finite"):
        _solve(jnp.array([0.3, jnp.nan]), stepsize_controller=sk.StableStepSize())


def test_threads_get_their_own_messages():
    def message(when):
        try:
            return succeeded(jax.jit(_solve)(jnp.array([when, 1e4])))
        except Exception as error:
            return str(error)

    times = [0.25, 0.5, 0.75] * 20
    message(0.25)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for when, found in zip(times, pool.map(message, times)):
            assert f"t = {when} failed" in found
