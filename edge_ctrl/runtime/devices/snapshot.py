"""Gathers the devices' latest readings, and what is in force on them, into the controller's snapshot."""

import math
from collections.abc import Sequence

import numpy as np

from device_drivers.contract import OperatingState, Reading
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.runtime.devices.poller import Poller
from edge_ctrl.runtime.dispatch.actuator_lease import LeaseState
from edge_ctrl.runtime.dispatch.write_gate import WriteGate

_NOT_READ_YET = Reading(-math.inf, ())
# With less reactive power than this share of its rating, an earlier run's setpoint has lapsed.
_LAPSED_Q_SHARE = 0.005


def take_snapshot(
    pollers: Sequence[Poller], measurements: Measurements, fleet: Fleet, now_s: float, *, in_shadow: bool
) -> Snapshot:
    """The snapshot has arrays of its own, so a reading that arrives later cannot change it in mid-cycle."""
    readings = [poller.status.reading or _NOT_READ_YET for poller in pollers]
    gates = [poller.gate for poller in pollers if poller.gate]
    of_inverters = readings[: len(gates)]
    nominal_v = _array([poller.config.v_nominal_v for poller in pollers])[measurements.device]
    step_v = _array([poller.gives_whole_volts for poller in pollers])[measurements.device]
    interval_s = _array([reading.interval_s or 0.0 for reading in readings])
    in_force = _array(
        [_in_force(gate, reading, now_s) for gate, reading in zip(gates, readings, strict=False)]
    )
    return Snapshot(
        now_s=now_s,
        fleet=fleet,
        measurements=measurements,
        values=_array([_extreme_voltages_v(reading) for reading in readings]).ravel() / nominal_v,
        resolution=step_v / nominal_v if step_v.any() else None,
        sampled_at_s=_array([reading.sampled_at_s for reading in readings]),
        interval_s=interval_s if interval_s.any() else None,
        frequency_hz=_array([reading.frequency_hz for reading in readings]),
        p_kw=_array([reading.p_kw for reading in of_inverters]),
        q_kvar=_array([reading.q_kvar for reading in of_inverters]),
        p_available_kw=_array([reading.p_available_kw for reading in of_inverters]),
        says_asleep=np.array(
            [reading.state is OperatingState.ASLEEP for reading in of_inverters], dtype=bool
        ),
        p_limit_in_force_kw=in_force.ravel()[0::2],
        q_in_force_kvar=in_force.ravel()[1::2],
        in_shadow=in_shadow,
    )


def _extreme_voltages_v(reading: Reading) -> tuple[float, float]:
    """The highest phase and the lowest, as `measurements.extreme_voltages` lists them."""
    if reading.phase_voltages_v and reading.state is OperatingState.RUNNING:
        return max(reading.phase_voltages_v), min(reading.phase_voltages_v)
    return math.nan, math.nan


def _in_force(gate: WriteGate, reading: Reading, now_s: float) -> tuple[float | None, float | None]:
    """Not every make reads a setpoint back, so the output stands in for one whose value we do not know."""
    p_limit_kw, q_kvar = gate.in_force_or_coming(now_s)
    if p_limit_kw is None and gate.p.state is LeaseState.UNKNOWN:
        p_limit_kw = min(
            (kw for kw in (reading.p_kw, gate.sent_limits.shown_kw) if kw is not None), default=None
        )
    if q_kvar is None and gate.q.state is LeaseState.UNKNOWN:
        q_kvar = reading.q_kvar if abs(reading.q_kvar or 0) > _LAPSED_Q_SHARE * gate.q.deadband.size else None
    return p_limit_kw, q_kvar


def _array(values: Sequence[object]) -> Floats:
    """None becomes NaN."""
    return np.array(values, dtype=float)
