"""What the inverters are connected to: the feeder, its loads and the sun, as they change with time."""

from collections import deque

import numpy as np

from simulators.network.feeder import Feeder
from simulators.network.powerflow import Floats, PowerFlow, PowerFlowError
from simulators.plant.setup import GridEvent, PlantSetup

# A clock that adds up steps of 0.1 s must not miss a time by a rounding error.
TIME_TOLERANCE_S = 1e-6


class Grid:
    """An array of powers has one entry per inverter. One of voltages has the inverters, then the meters."""

    def __init__(self, setup: PlantSetup) -> None:
        buses, inverters = setup.feeder.buses, setup.inverters
        index = {bus.number: position for position, bus in enumerate(buses)}
        self._watched_buses = [each.bus for each in inverters] + [each.bus for each in setup.meters]
        self._watched = np.array([index[bus] for bus in self._watched_buses], dtype=np.intp)
        self._feeding = self._watched[: len(inverters)]
        self._rated_kw = np.array([each.rated_kw for each in inverters], dtype=float)
        self._load_kw = np.array([bus.load_kw for bus in buses], dtype=float)
        self._load_kvar = np.array([bus.load_kvar for bus in buses], dtype=float)

        self._pv, self._load = setup.pv, setup.load
        self._pv_columns = setup.pv.positions([each.pv for each in inverters])
        varying = {int(name): name for name in setup.load.names}
        self._load_columns = setup.load.positions([varying.get(bus.number) for bus in buses])
        self._pv_scale = self._load_scale = 1.0
        self._coming = deque(sorted(setup.events, key=lambda event: event.at_s))
        self.time_s = 0.0
        self._connect(setup.feeder)
        self.move_to(0.0)

    def move_to(self, time_s: float) -> None:
        """Go forward to `time_s`, through every event up to it."""
        self.time_s = time_s
        while self._coming and self._coming[0].at_s <= time_s + TIME_TOLERANCE_S:
            self.apply(self._coming.popleft())
        sun = self._pv.at(time_s)[self._pv_columns] * self._pv_scale
        self.p_available_kw: Floats = np.minimum(np.maximum(sun, 0.0), 1.0) * self._connected_kw
        self._load_share = self._load.at(time_s)[self._load_columns] * self._load_scale

    def apply(self, event: GridEvent) -> None:
        """Make `event` happen now, whatever its time. Sun and load follow at the next `move_to`."""
        feeder = event.switched(self.feeder)
        if feeder is not self.feeder:
            self._connect(feeder)
        if event.load_scale is not None:
            self._load_scale = event.load_scale
        if event.pv_scale is not None:
            self._pv_scale = event.pv_scale

    def voltages(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        try:
            return self._flow.solve(*self._net(p_kw, q_kvar))[self._watched]
        except PowerFlowError as error:
            raise self._explained(p_kw) from error

    def sensitivity(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """Return a row per voltage, with all P columns and then all Q columns, in p.u. per MW or Mvar."""
        try:
            return self._flow.sensitivity(*self._net(p_kw, q_kvar), self._watched, self._feeding)
        except PowerFlowError as error:
            raise self._explained(p_kw) from error

    def _connect(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self._flow = PowerFlow(feeder)
        live = feeder.energised_buses()
        self.energised = np.array([bus in live for bus in self._watched_buses])
        self._connected_kw = self._rated_kw * self.energised[: len(self._rated_kw)]

    def _net(self, p_kw: Floats, q_kvar: Floats) -> tuple[Floats, Floats]:
        count = len(self._load_kw)
        return (
            np.bincount(self._feeding, p_kw, count) - self._load_kw * self._load_share,
            np.bincount(self._feeding, q_kvar, count) - self._load_kvar * self._load_share,
        )

    def _explained(self, p_kw: Floats) -> PowerFlowError:
        return PowerFlowError(
            f"the power flow has no solution at {self.time_s:g} s: the feeder cannot carry "
            f"{self._load_kw @ self._load_share:,.0f} kW of load with {p_kw.sum():,.0f} kW of PV"
        )
