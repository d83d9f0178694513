"""Everything that the controller remembers."""

from typing import NamedTuple

from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.estimates import Estimates
from edge_ctrl.control.learning.looks import Learned
from edge_ctrl.control.optimisation.objective import Solution
from edge_ctrl.control.setpoints.bumpless_transfer import Commands
from edge_ctrl.control.validation.bad_data import Screening
from edge_ctrl.control.validation.fallback import Watch
from edge_ctrl.control.validation.lost_meters import Meters


class ControllerState(NamedTuple):
    """Callers only hand it back. It is never changed: each step returns a new one."""

    last: Cycle | None
    screening: Screening
    meters: Meters
    watch: Watch
    estimates: Estimates
    solution: Solution
    commands: Commands
    learned: Learned
    is_prepared: bool = True
    """`last` was made by the same controller, so its gains and bounds still hold."""
