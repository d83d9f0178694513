"""Small moves made on purpose, to see what they do.

A probe only narrows the range of some actuators for a lag. The QP solves within that range, and drops the
probe if it would break a constraint.
"""

from typing import NamedTuple

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.actuators import Range
from edge_ctrl.control.arrays import Floats, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.optimisation.objective import Situation


class Probing(NamedTuple):
    probe: Range | None = None
    """Per actuator: the range that it is to keep until the next look."""
    wait_looks: int = 0
    """How long until the meters' direction may be tried again."""
    pause_looks: int = 1


def try_meters(now: Cycle, old: Probing, given: Situation, votes: Floats, *, is_held_back: bool) -> Probing:
    """Lower every inverter a little, ever more rarely, until each meter has shown which way it counts.

    While a limit holds the inverters back, that would only take them further from it.
    """
    actuators, output = now.actuators, given.estimates.response.output
    is_total = now.bounds.by_measurement(now.bounds.is_limit) & now.model.measurements.is_power
    is_undecided = any_of(is_total) and votes[is_total].max() < tuning.DECIDING_VOTES
    step = tuning.METER_PROBE_SHARE * actuators.rating
    moves = given.roles.steered & actuators.is_p & (output - step > actuators.lower)
    if old.wait_looks or is_held_back or not is_undecided or not any_of(moves):
        return old._replace(probe=None, wait_looks=max(old.wait_looks - 1, 0))
    probe = np.full(len(moves), -np.inf), np.where(moves, output - step, np.inf)
    return Probing(probe, old.pause_looks, 2 * old.pause_looks)
