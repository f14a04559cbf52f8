"""A solver's label, run as Python, builds that solver again."""

import equinox as eqx
import jax.numpy as jnp
import pytest
from support import every_solver

import diffrax_skrock as sk
from diffrax_skrock._calibration.report import label


def bound(t, y, args):
    return 100.0


def rebuilt(text, **names):
    return eval(text, vars(sk) | {"jnp": jnp, "bound": bound} | names)


@every_solver
def test_defaults_are_left_out(cls):
    assert label(cls(), "solver") == f"{cls.__name__}()"


@pytest.mark.parametrize(
    "text",
    [
        "SKROCK(damping=0.05)",
        "PSKROCK(damping=0.05)",
        "SKROCK(stages=7)",
        "SKROCK(damping=0.05, stages=7)",
        "SROCK(damping=0.3333333333333333)",
        "SKROCKMilstein(damping=2.0)",
        "BalancedSKROCK(taper=None)",
        "SROCK2(stages=StageController(spectral_radius=400.0, max_stages=50))",
        "SKROCK(stages=StageController(spectral_radius=PowerIteration(safety=1.5)))",
        "SKROCK(stages=StageController(spectral_radius=bound))",
    ],
)
def test_a_label_is_the_call(text):
    assert label(rebuilt(text), "solver") == text


def test_a_scalar_array_is_written_as_a_number():
    assert label(sk.SKROCK(jnp.array(0.05)), "solver") == "SKROCK(damping=0.05)"


def test_a_lambda_is_taken_from_the_users_own_solver():
    solver = sk.SKROCK(stages=sk.StageController(lambda t, y, args: 100.0))
    text = label(solver, "solvers[0]")
    assert eqx.tree_equal(rebuilt(text, solvers=[solver]), solver)


class WithOptions(sk.StageController):
    """Its options are unknown to the labels."""

    scales: object
    flag: bool

    def __init__(self, scales=None, flag=False):
        super().__init__()
        self.scales, self.flag = scales, flag


def test_any_option_of_a_controller_is_written():
    scales = {"u": jnp.array([1e-3, 2.0]), "v": (0.5, None)}
    solver = sk.SKROCK(stages=WithOptions(scales, flag=True))
    text = label(solver, "solver")
    assert eqx.tree_equal(rebuilt(text, WithOptions=WithOptions), solver)


def test_a_large_array_is_not_written_out():
    solver = sk.SKROCK(stages=WithOptions(jnp.ones(100)))
    expected = "SKROCK(stages=WithOptions(scales=solver.stages.scales))"
    assert label(solver, "solver") == expected


class Forgetful(sk.StageController):
    def __init__(self, points):
        super().__init__(spectral_radius=4.0 * points**2)


def test_a_part_that_does_not_keep_its_arguments_is_taken_from_the_users_solver():
    solver = sk.SKROCK(stages=Forgetful(10))
    assert label(solver, "solver") == "SKROCK(stages=solver.stages)"
