"""Gathers the devices' latest readings, and what is in force on them, into the controller's snapshot."""

import math
from collections.abc import Sequence

import numpy as np

from device_drivers.contract import Description, OperatingState, Reading
from edge_ctrl.config.devices import MeterConfig
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, Mask
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.control.measurements import Measurements, device_rows
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.runtime.devices.meter_flows import flows_of
from edge_ctrl.runtime.devices.poller import Poller
from edge_ctrl.runtime.dispatch.actuator_lease import LeaseState
from edge_ctrl.runtime.dispatch.write_gate import WriteGate

_NOT_READ_YET = Reading(-math.inf, ())
# With less reactive power than this share of its rating, an earlier run's setpoint has lapsed.
_LAPSED_Q_SHARE = 0.005
# These are needed for every device in every cycle, and Python 3.11 is slow to look up a member of an enum.
_RUNNING, _ASLEEP, _UNKNOWN = OperatingState.RUNNING, OperatingState.ASLEEP, LeaseState.UNKNOWN


class SnapshotTaker:
    """Each phase that a device has ever reported is a measurement, so `measurements` grows at a start."""

    def __init__(self, site: Site, pollers: Sequence[Poller]) -> None:
        self._pollers = pollers
        self._flow_meters = {meter.name for meter in site.flow_meters}
        by_name = {meter.name: meter for meter in site.meters if meter.name in self._flow_meters}
        self._flow_meter_of = [by_name.get(poller.config.name) for poller in pollers]
        self._lay_out()

    def take(self, fleet: Fleet, now_s: float, *, in_shadow: bool) -> Snapshot:
        """The snapshot has arrays of its own, so a reading that arrives later cannot change it."""
        pollers = self._pollers
        if self._phases != [poller.phases for poller in pollers]:
            self._lay_out()
        values: list[float] = []
        for poller, flow_meter in zip(pollers, self._flow_meter_of, strict=True):
            values += _voltages_v(poller)
            if flow_meter is not None:
                sign = export_sign(flow_meter, poller.status.description)
                values += flows_of(poller.status.reading, poller.phases, sign)
        resolution = None
        if any(whole_volts := [poller.gives_whole_volts for poller in pollers]):
            resolution = (
                _array(whole_volts)[self.measurements.device] * self.measurements.is_voltage / self._unit
            )
        measured = self.measurements, _array(values) / self._unit + self._offset, resolution, self._ignored
        return _snapshot(pollers, measured, fleet, now_s, in_shadow=in_shadow)

    def _lay_out(self) -> None:
        self._phases = [poller.phases for poller in self._pollers]
        rows = []
        for poller in self._pollers:
            name = poller.config.name
            rows += device_rows(name, poller.phases, has_flows=name in self._flow_meters)
        self.measurements = Measurements(rows)
        nominal_v = _array([poller.config.v_nominal_v for poller in self._pollers])
        self._unit = np.where(self.measurements.is_voltage, nominal_v[self.measurements.device], 1.0)
        configs = [self._pollers[device].config for device in self.measurements.device]
        self._offset = _array([each.v_offset_pu for each in configs]) * self.measurements.is_voltage
        ignored = (
            np.array([each.ignore_voltage for each in configs], dtype=bool) & self.measurements.is_voltage
        )
        self._ignored = ignored if ignored.any() else None


def export_sign(config: MeterConfig, description: Description | None) -> float:
    """The factor that makes a meter's power positive towards the grid."""
    positive = config.positive or (description and description.positive)
    return 1.0 if positive == "export" else -1.0


def _snapshot(
    pollers: Sequence[Poller],
    measured: tuple[Measurements, Floats, Floats | None, Mask | None],
    fleet: Fleet,
    now_s: float,
    *,
    in_shadow: bool,
) -> Snapshot:
    measurements, values, resolution, ignored = measured
    readings = [poller.status.reading or _NOT_READ_YET for poller in pollers]
    gates = [poller.gate for poller in pollers if poller.gate]
    of_inverters = readings[: len(gates)]
    intervals_s = [reading.interval_s or 0.0 for reading in readings]
    in_force = _array(
        [kw for gate, reading in zip(gates, readings, strict=False) for kw in _in_force(gate, reading, now_s)]
    )
    return Snapshot(
        now_s=now_s,
        fleet=fleet,
        measurements=measurements,
        values=values,
        resolution=resolution,
        ignored=ignored,
        sampled_at_s=_array([reading.sampled_at_s for reading in readings]),
        interval_s=_array(intervals_s) if any(intervals_s) else None,
        frequency_hz=_array([reading.frequency_hz for reading in readings]),
        p_kw=_array([reading.p_kw for reading in of_inverters]),
        q_kvar=_array([reading.q_kvar for reading in of_inverters]),
        p_available_kw=_array([reading.p_available_kw for reading in of_inverters]),
        says_asleep=np.array([reading.state is _ASLEEP for reading in of_inverters], dtype=bool),
        p_limit_in_force_kw=in_force[0::2],
        q_in_force_kvar=in_force[1::2],
        written=_array([gate.p.value for gate in gates] + [gate.q.value for gate in gates]),
        in_shadow=in_shadow,
    )


def _voltages_v(poller: Poller) -> Sequence[float]:
    reading, phases = poller.status.reading, poller.phases
    if not (reading and reading.phase_voltages_v and reading.state is _RUNNING):
        return [math.nan] * (len(phases) or 1)
    if len(reading.phase_voltages_v) == len(phases):
        return reading.phase_voltages_v
    given = dict(zip(reading.phase_letters, reading.phase_voltages_v, strict=False))
    return [given.get(letter, math.nan) for letter in phases]


def _in_force(gate: WriteGate, reading: Reading, now_s: float) -> tuple[float | None, float | None]:
    """Not every make reads a setpoint back, so the output stands in for one whose value we do not know."""
    p_limit_kw, q_kvar = gate.in_force_or_coming(now_s)
    if p_limit_kw is None and gate.p.state is _UNKNOWN:
        p_limit_kw = min(
            (kw for kw in (reading.p_kw, gate.sent_limits.shown_kw) if kw is not None), default=None
        )
    if q_kvar is None and gate.q.state is _UNKNOWN:
        q_kvar = reading.q_kvar if abs(reading.q_kvar or 0) > _LAPSED_Q_SHARE * gate.q.deadband.size else None
    return p_limit_kw, q_kvar


def _array(values: Sequence[object]) -> Floats:
    """None becomes NaN."""
    return np.fromiter(values, float, len(values))
