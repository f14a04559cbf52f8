"""The names that `StageController(safeguards=...)` takes."""

from .._control.safeguard import AbstractSafeguard
from .oscillation import Oscillation
from .poles import Poles
from .transients import Transients
from .walls import Walls

# In the order in which they are asked, and so in which their failures count.
SAFEGUARDS: dict[str, type[AbstractSafeguard]] = {
    "oscillation": Oscillation,
    "transients": Transients,
    "walls": Walls,
    "poles": Poles,
}
