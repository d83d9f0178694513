"""What the two objectives are given each step, and what they answer."""

from typing import NamedTuple

from edge_ctrl.control.gains import Gains
from edge_ctrl.control.guard import GuardState
from edge_ctrl.control.limits import Limits
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Floats, Mask
from edge_ctrl.control.tracking import Tracking


class Situation(NamedTuple):
    """Arrays are per input, in kW and kvar."""

    clock_s: float
    limits: Limits
    gains: Gains
    readings: Readings
    tracking: Tracking
    guard: GuardState
    steered: Mask
    released: Mask
    start: Floats
    """The last target, or the output of an input that has none."""
    box: tuple[Floats, Floats]
    """What the ratings and the ramps allow from `start`."""


class Proposal(NamedTuple):
    """Arrays are per input. They mean nothing for an input that is not steered."""

    target: Floats
    at_rest: Mask
    """The input need not move: P may have all of the sun, and Q is not wanted."""
    pull: Floats
    """Positive where the upper limit pulls on the input, and negative where the lower one does."""
    is_out_of_reach: bool = False
