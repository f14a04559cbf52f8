"""Explicit stabilized solvers for stiff SDEs, as a plugin for Diffrax."""

from ._adjoint import ReversibleAdjoint
from ._brownian import GridBrownianPath
from ._chain import Chain
from ._sample import sample
from ._solver.milstein import SKROCKMilstein
from ._solver.pskrock import PSKROCK
from ._solver.skrock import SKROCK
from ._solver.srock import SROCK
from ._solver.srock2 import SROCK2
from ._solver.stratonovich import StratonovichSROCK
from ._spectral_radius import PowerIteration
from ._stability import mean_square_gain, stability_length
from ._stage_controller import StageController
from ._state import FAILURES
from ._step_size import StableStepSize
from ._term import SDETerm

__all__ = [
    "FAILURES",
    "PSKROCK",
    "SKROCK",
    "SROCK",
    "SROCK2",
    "Chain",
    "GridBrownianPath",
    "PowerIteration",
    "ReversibleAdjoint",
    "SDETerm",
    "SKROCKMilstein",
    "StableStepSize",
    "StageController",
    "StratonovichSROCK",
    "mean_square_gain",
    "sample",
    "stability_length",
]
