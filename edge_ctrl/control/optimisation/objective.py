"""What the two objectives, band.py and reference.py, are given each step, and what they answer."""

import math
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.actuators import Range
from edge_ctrl.control.arrays import Floats, Mask
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.estimation.estimates import Estimates
from edge_ctrl.control.estimation.margin import Effort
from edge_ctrl.control.setpoints.bumpless_transfer import Commands
from edge_ctrl.control.validation.bad_data import Readings
from edge_ctrl.control.validation.fallback import Roles


class Situation(NamedTuple):
    readings: Readings
    roles: Roles
    commands: Commands
    estimates: Estimates
    released: Mask
    is_free: Mask
    """Per actuator: it is released, or is a P that follows the sun."""
    start: Floats
    """Where this step moves it from: its last target, or its output if it is free."""
    reach: Range
    """Where its bounds and its ramp let it go."""


def situation_of(
    now: Cycle, readings: Readings, roles: Roles, commands: Commands, found: Estimates
) -> Situation:
    released = np.isnan(commands.setpoint)
    is_free = released | found.response.uncurtailed
    # A limit that only waits has no target, and yet an unseen inverter may be taken to stand at it.
    start = np.where(is_free | np.isnan(commands.target), found.response.output, commands.target)
    reach = now.actuators.reach(start, now.ramp_s)
    return Situation(readings, roles, commands, found, released, is_free, start, reach)


class Solution(NamedTuple):
    """The first four arrays are per actuator, and mean nothing for one that is not steered."""

    target: Floats
    at_rest: Mask
    """It is not needed: a P may have all of the sun, and a Q is not wanted."""
    pull: Floats
    """What lowering it is worth to the constraints, where a curtailed kW costs 1."""
    usual_pull: Floats
    """The pull averaged over a few lags, for the choices that should not follow noise."""
    multipliers: Floats
    """Per bound: how many kW of curtailment one more p.u. of room would save."""
    usual_multipliers: Floats
    bound_at_s: Floats
    """Per bound: when it was last fed back to the actuators."""
    effort: Effort = Effort.NONE
    reachable_at_s: float = 0.0
    alarm_until_s: float = -math.inf
    """Until then, the alarm says that a constraint cannot be met."""

    def is_out_of_reach(self, now: Cycle) -> bool:
        return now.clock_s < self.alarm_until_s


def initial_solution(actuators: int, bounds: int, clock_s: float) -> Solution:
    still, zeros = np.zeros(actuators), np.zeros(bounds)
    never = zeros - np.inf
    return Solution(still, still == 0, still, still, zeros, zeros, never, reachable_at_s=clock_s)
