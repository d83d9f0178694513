"""What has happened in the last lag."""

from typing import NamedTuple

from edge_ctrl.control.arrays import Floats


class Look(NamedTuple):
    """Per measurement, in p.u. A power counts by its share of the fleet, and a current is left out."""

    values_pu: Floats
    """NaN is unknown. The three moves are then zero."""
    move_pu: Floats
    modelled_pu: Floats
    """The move that the model predicts from the outputs' change, before its gain."""
    own_pu: Floats
    """The part of that which the controller caused, and not the sun."""
    change: Floats
    """Per actuator: how far its output has moved."""
