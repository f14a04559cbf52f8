"""The names that `StageController(safeguards=...)` takes."""

from .._control.safeguard import AbstractSafeguard
from .oscillation import Oscillation
from .poles import Poles
from .transients import Transients
from .walls import Walls

SAFEGUARDS: dict[str, type[AbstractSafeguard]] = {
    "transients": Transients,
    "oscillation": Oscillation,
    "walls": Walls,
    "poles": Poles,
}
