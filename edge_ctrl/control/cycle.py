"""What every part of a step may consult."""

from typing import NamedTuple

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import Timeouts, WatchdogConfig
from edge_ctrl.control.actuators import Actuators, Range
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.constraints import Bounds, Jacobian
from edge_ctrl.control.limits import Demands
from edge_ctrl.control.model import Model
from edge_ctrl.control.optimisation.gains import Gains
from edge_ctrl.control.signals import Snapshot


class Cycle(NamedTuple):
    snapshot: Snapshot
    clock_s: float
    """The time since the first step. Unlike the snapshot's time, it can only go forward."""
    ramp_s: float
    """The time that ramps count for this step. A late step gets no more than one period."""
    model: Model
    jacobian: Jacobian
    ringing_slowdown: float
    """By what factor the loop has been slowed because it rang."""
    limit_boost_pu: Floats
    """Per bound: what is added to the margin of a limit that was lately broken."""
    probe_room_pu: float
    """What is added to the band's margin, to make room for probes."""
    probe: Range | None
    """The range that a probe asks each actuator to keep."""
    limit_share: Floats | None
    """Per actuator: the share of its setpoint that it gives. None if all give the whole."""
    held_kw: Floats | None
    """The limits that are held for a trial of their share, and NaN for the others."""
    actuators: Actuators
    gains: Gains
    demands: Demands
    bounds: Bounds
    control: ControlConfig
    watchdog: WatchdogConfig
    timeouts: Timeouts
    lag_s: float
    lags: float
    """The length of one step, in lags."""
    correction: float
    """The share of a voltage error that one step acts on."""

    def delivered(self, setpoint: Floats) -> Floats:
        """The outputs that these setpoints allow."""
        return setpoint if self.limit_share is None else setpoint * self.limit_share

    def setpoint_for(self, output: Floats) -> Floats:
        return output if self.limit_share is None else output / self.limit_share

    def has_passed(self, duration_s: float, since_s: float) -> bool:
        """A step that comes a hair early still counts, so that a lag does not grow by a period."""
        return self.clock_s - since_s >= 0.99 * duration_s
