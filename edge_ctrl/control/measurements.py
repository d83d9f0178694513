"""What is measured. A measurement is one quantity of one device on one phase."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Floats

Quantity = Enum("Quantity", "VOLTAGE_PU CURRENT_A POWER_KW REACTIVE_POWER_KVAR")
Phase = Enum("Phase", "A B C TOTAL HIGHEST LOWEST")
"""HIGHEST and LOWEST are for a model that does not tell a device's phases apart."""


class Measurement(NamedTuple):
    device: str
    quantity: Quantity
    phase: Phase


class Measurements:
    """The order of every array "per measurement". Arrays "per device" list the inverters, then the meters."""

    def __init__(self, rows: Sequence[Measurement]) -> None:
        self.rows = tuple(rows)
        place = {name: index for index, name in enumerate(dict.fromkeys(row.device for row in rows))}
        self.device_names = tuple(place)
        self.device = np.array([place[row.device] for row in rows], dtype=np.intp)
        self.is_voltage = np.array([row.quantity is Quantity.VOLTAGE_PU for row in rows], dtype=bool)
        # Per device: the index of its first measurement.
        self.first = np.flatnonzero(np.diff(self.device, prepend=-1))
        if len(self.first) != len(place) or not self.is_voltage[self.first].all():
            raise ValueError("list each device's measurements together, beginning with a voltage")

    def voltages(self, values: Floats) -> Floats:
        """The same values, with NaN for every measurement that is not a voltage."""
        return np.where(self.is_voltage, values, np.nan)


def extreme_voltages(devices: Sequence[str]) -> Measurements:
    """For each device, the voltage of its highest phase and then that of its lowest."""
    phases = (Phase.HIGHEST, Phase.LOWEST)
    return Measurements([Measurement(name, Quantity.VOLTAGE_PU, at) for name in devices for at in phases])
