"""The noise that `BalancedSKROCK` draws itself, whatever the path is made of."""

import diffrax
import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest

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
