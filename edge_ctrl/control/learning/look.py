"""What has happened in the last lag."""

from typing import NamedTuple

from edge_ctrl.control.arrays import Floats, Mask


class Look(NamedTuple):
    """Per measurement. In p.u., a power counts by its share of the fleet, and a current is left out."""

    values: Floats
    """NaN is unknown. If it is so now or was at the last look, the next three are zero."""
    move_pu: Floats
    modelled_pu: Floats
    """The move that the model predicts from the outputs' change, before its gain."""
    own_pu: Floats
    """The part of that which the controller caused, and not the sun."""
    expected_pu: Floats
    """The predicted move with the gain."""
    per_unit: Floats
    has_varied: Mask
    """Some reading in between differed from the one at the last look."""
    change: Floats
    """Per actuator: how far its output has moved."""
    is_guessed: bool
    """Some of that move was not measured, so it is no evidence against a meter."""
    lag_s: float
