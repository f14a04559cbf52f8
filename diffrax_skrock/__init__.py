"""Explicit stabilized solvers for stiff SDEs, as a plugin for Diffrax."""

from ._adjoint import ReversibleAdjoint
from ._calibration.calibrate import calibrate
from ._calibration.report import Calibration
from ._control.power_iteration import PowerIteration
from ._control.stage_controller import StageController
from ._control.state import FAILURES, SolverState
from ._equation.brownian import GridBrownianPath
from ._equation.term import SDETerm, SlowTerm
from ._sampling.chain import Chain, ChainState
from ._sampling.sample import sample
from ._sampling.targets import Score, moreau_yosida
from ._solvers.balanced import BalancedSKROCK
from ._solvers.milstein import SKROCKMilstein
from ._solvers.pskrock import PSKROCK
from ._solvers.skrock import SKROCK
from ._solvers.srock import SROCK
from ._solvers.srock2 import SROCK2
from ._solvers.stability import mean_square_gain, stability_length
from ._solvers.stratonovich import StratonovichSROCK
from ._step_size import StableStepSize

__version__ = "0.5.0"

__all__ = [
    "FAILURES",
    "PSKROCK",
    "SKROCK",
    "SROCK",
    "SROCK2",
    "BalancedSKROCK",
    "Calibration",
    "Chain",
    "ChainState",
    "GridBrownianPath",
    "PowerIteration",
    "ReversibleAdjoint",
    "SDETerm",
    "SKROCKMilstein",
    "Score",
    "SlowTerm",
    "SolverState",
    "StableStepSize",
    "StageController",
    "StratonovichSROCK",
    "calibrate",
    "mean_square_gain",
    "moreau_yosida",
    "sample",
    "stability_length",
]
