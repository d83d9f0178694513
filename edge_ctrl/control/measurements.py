"""What is measured, and in which order."""

from collections.abc import Sequence

import numpy as np

from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats
from edge_ctrl.tables.measurement import Measurement, Phase, Quantity

_PER_PHASE = (Quantity.CURRENT_A, Quantity.POWER_KW, Quantity.REACTIVE_POWER_KVAR)


class Measurements:
    """The order of every array "per measurement". Arrays "per device" list the inverters, then the meters."""

    def __init__(self, rows: Sequence[Measurement]) -> None:
        self.rows = tuple(rows)
        place = {name: index for index, name in enumerate(dict.fromkeys(row.device for row in rows))}
        self.device_names = tuple(place)
        self.device = np.array([place[row.device] for row in rows], dtype=np.intp)
        self.is_voltage = np.array([row.is_voltage for row in rows], dtype=bool)
        self.is_power = np.array([row.quantity is Quantity.POWER_KW for row in rows], dtype=bool)
        self.is_total = self.is_power & np.array([row.phase is Phase.ALL for row in rows], dtype=bool)
        self.is_current = np.array([row.quantity is Quantity.CURRENT_A for row in rows], dtype=bool)
        # Per device: the index of its first measurement.
        self.first = np.flatnonzero(np.diff(self.device, prepend=-1))
        if len(self.first) != len(place) or not self.is_voltage[self.first].all():
            raise ValueError("list each device's measurements together, beginning with a voltage")
        # Per device. One that names no phase is taken to stand for all of them.
        self.has_three_phases = np.bincount(self.device, self.is_voltage) == 3
        names_none = np.array([row.phase is Phase.ALL for row in rows], dtype=bool)[self.first]
        self.spans_all_phases = self.has_three_phases | names_none

    def voltages(self, values: Floats) -> Floats:
        """The same values, with NaN for every measurement that is not a voltage."""
        return np.where(self.is_voltage, values, np.nan)

    def pu_per_unit(self, fleet_kw: float) -> Floats:
        """Per measurement: the factor that makes a power count like a voltage. It is NaN for a current."""
        per_kw = tuning.FLEET_RISE_PU / (fleet_kw or 1.0)
        return np.where(self.is_voltage, 1.0, np.where(self.is_current, np.nan, per_kw))


def device_rows(name: str, phases: str, *, has_flows: bool = False) -> list[Measurement]:
    """A device's voltages. With flows, its currents, its P, its Q and its summed P follow in that order.

    `phases` is such as "abc" or "b". With "" the device has one row of each kind for all its phases.
    """
    each = [Phase(letter) for letter in phases] or [Phase.ALL]
    rows = [Measurement(name, Quantity.VOLTAGE_PU, phase) for phase in each]
    if has_flows:
        rows += [Measurement(name, kind, Phase(letter)) for kind in _PER_PHASE for letter in phases]
        rows.append(Measurement(name, Quantity.POWER_KW))
    return rows


def voltages_of(devices: Sequence[str], phases: str = "") -> Measurements:
    """For devices that all measure the same phases, and no flows."""
    return Measurements([row for name in devices for row in device_rows(name, phases)])
