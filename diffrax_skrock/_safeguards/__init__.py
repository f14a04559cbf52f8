"""The safeguards of stage control, each of which can only object to a piece.

None imports another. What several of them read is in `measures`.
"""

from .oscillation import Oscillation
from .poles import Poles
from .transients import Transients
from .walls import Walls

# In the order in which they are asked, and so in which their failures count.
SAFEGUARDS = dict(
    oscillation=Oscillation, transients=Transients, walls=Walls, poles=Poles
)
