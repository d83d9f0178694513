"""What the two objectives are given each step, and what they answer."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from edge_ctrl.control.gains import Gains
from edge_ctrl.control.guard import GuardState
from edge_ctrl.control.limits import Limits
from edge_ctrl.control.screening import Readings
from edge_ctrl.control.signals import Floats, Mask
from edge_ctrl.control.supervision import Roles
from edge_ctrl.control.tracking import Tracking

_LATE_ANSWER_LAGS = 20.0
_State = TypeVar("_State")


class Situation(NamedTuple):
    """Arrays are per input, in kW and kvar."""

    clock_s: float
    limits: Limits
    gains: Gains
    readings: Readings
    tracking: Tracking
    guard: GuardState
    roles: Roles
    target: Floats
    """The last one; NaN where there was none."""
    needed_at_s: Floats
    """When the input was last away from rest."""
    released: Mask
    is_free: Mask
    """Released, or a P that follows the sun."""
    start: Floats
    """The last target, or the output of a free input."""
    box: tuple[Floats, Floats]
    """What the ratings and the ramps allow from `start`."""


def own_change(now: Situation, lag_s: float) -> Floats:
    """The part of the outputs' last change that was the law's doing, and not the sun's."""
    # Soon after a limit is lifted, a rise may be a slow inverter's answer.
    most_sun = np.where(now.needed_at_s > now.clock_s - _LATE_ANSWER_LAGS * lag_s, 0.0, np.inf)
    return now.tracking.change - np.minimum(now.tracking.loose_change, most_sun)


class Proposal(NamedTuple):
    """Arrays are per input. They mean nothing for an input that is not steered."""

    target: Floats
    at_rest: Mask
    """The input need not move: P may have all of the sun, and Q is not wanted."""
    pull: Floats
    """Positive where the upper limit pulls on the input, and negative where the lower one does."""
    own_change: Floats
    price: Floats | None = None
    """For each upper limit and then each lower one. None when every voltage counts."""
    is_out_of_reach: bool = False


class Law(Protocol[_State]):
    def initial_state(self) -> _State: ...

    def step(self, state: _State, now: Situation) -> tuple[_State, Proposal]: ...
