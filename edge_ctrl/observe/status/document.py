"""One cycle as JSON: what /api/status serves, and what `edge-ctrl status` prints."""

import io
import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from device_drivers.contract import OperatingState
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.observe.alarms import Event
from edge_ctrl.observe.history.aggregation import ABSURD
from edge_ctrl.observe.limits import mean_voltages_pu, meter_limits, voltage_doubts, voltage_excess_pu
from edge_ctrl.observe.reasons import REASON_WORDS, RELEASED, phrase_for, phrase_in_shadow
from edge_ctrl.observe.record import CycleRecord, DeviceStatus
from edge_ctrl.tables.measurement import Phase, Quantity

Json = dict[str, Any]

STATUS_FORMAT = 1
_QUALITY_WORDS = {quality.value: quality.name.lower() for quality in Quality}
_PHASE_KEYS = {
    Quantity.VOLTAGE_PU: "phase_v_pu",
    Quantity.CURRENT_A: "phase_current_a",
    Quantity.POWER_KW: "phase_export_kw",
    Quantity.REACTIVE_POWER_KVAR: "phase_export_kvar",
}


def status_of(record: CycleRecord) -> Json:
    """The status after one cycle, as plain JSON values. A value that is unknown or released is None.

    It loops over the devices in Python, so avoid calling it in every cycle.
    """
    site, control = record.site, record.site.control
    devices = _devices(record)
    _add_phases(devices, record)
    inverters, meters = devices[: len(site.inverters)], devices[len(site.inverters) :]
    for inverter, more in zip(inverters, _powers(record), strict=True):
        inverter |= more
    return {
        "format": STATUS_FORMAT,
        "mode": site.mode,
        "released": record.released,
        "wall_time_s": round(record.wall_time_s, 3),
        "cycle": record.cycle,
        "missed_cycles": record.missed_cycles,
        "cycle_duration_s": round(record.duration_s, 6),
        "period_s": control.period_s,
        "v_min_pu": control.v_min_pu,
        "v_max_pu": control.v_max_pu,
        "average_s": control.average_s,
        "v_peak_pu": round(control.peak_band_pu[1], 6) if control.average_s else None,
        "summary": _summary(inverters, meters),
        "limits": _limits(record),
        "alarms": [event_status(alarm) for alarm in record.alarms],
        "orders": [asdict(order) for order in record.orders],
        "deaf": [inverter["name"] for inverter in inverters if inverter["deaf"]],
        "inverters": inverters,
        "meters": meters,
    }


def encoded(document: Json, *, allow_nan: bool = False) -> bytes:
    """Compact JSON. Each device is encoded by itself, since the encoder keeps every token until it ends."""
    encode = json.JSONEncoder(separators=(",", ":"), allow_nan=allow_nan).encode
    text = io.BytesIO()
    text.write(b"{")
    for at, (key, value) in enumerate(document.items()):
        text.write(f"{',' if at else ''}{encode(key)}:".encode())
        if key in ("inverters", "meters") and value:
            text.writelines(
                f"{',' if index else '['}{encode(each)}".encode() for index, each in enumerate(value)
            )
            text.write(b"]")
        else:
            text.write(encode(value).encode())
    text.write(b"}")
    return text.getvalue()


def event_status(event: Event) -> Json:
    return {
        "wall_time_s": round(event.wall_time_s, 3),
        "change": event.change,
        "kind": event.kind,
        "severity": event.severity,
        "device": event.device,
        "text": event.text,
    }


def numbers(values: Floats, decimals: int) -> list[float | None]:
    rounded = np.where(np.abs(values) < ABSURD, values, np.nan).round(decimals) + 0.0
    return [value if math.isfinite(value) else None for value in rounded.tolist()]


def _rows(columns: dict[str, list[Any]]) -> list[Json]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _devices(record: CycleRecord) -> list[Json]:
    snapshot, control, devices = record.snapshot, record.site.control, record.devices
    outside = (snapshot.v_high_pu > control.v_max_pu) | (snapshot.v_low_pu < control.v_min_pu)
    mean_high_pu, mean_low_pu = mean_voltages_pu(record)
    doubts = voltage_doubts(record)
    stuck = {each.measurement.device for each in record.decision.suspects if not each.measurement.is_voltage}
    return _rows(
        {
            "name": [device.name for device in devices],
            "state": [_state(device) for device in devices],
            "quality": [_QUALITY_WORDS[code] for code in record.decision.quality.tolist()],
            "reading_age_s": numbers(np.maximum(snapshot.now_s - snapshot.sampled_at_s, 0), 2),
            "v_high_pu": numbers(snapshot.v_high_pu, 5),
            "v_low_pu": numbers(snapshot.v_low_pu, 5),
            "outside": (outside & (record.decision.quality == Quality.GOOD)).tolist(),
            "v_mean_high_pu": numbers(mean_high_pu, 5),
            "v_mean_low_pu": numbers(mean_low_pu, 5),
            "beyond_limit": (voltage_excess_pu(record) > 0).tolist(),
            "voltage_doubt": [doubts.get(index) for index in range(len(devices))],
            "power_is_stuck": [device.name in stuck for device in devices],
            "v_nominal_v": [config.v_nominal_v for config in record.site.devices],
            "manufacturer": [device.description and device.description.manufacturer for device in devices],
            "model": [device.description and device.description.model for device in devices],
            "reads": [device.reads for device in devices],
            "writes": [device.writes for device in devices],
            "errors": [device.errors for device in devices],
        }
    )


def _add_phases(devices: list[Json], record: CycleRecord) -> None:
    """Every device gets its voltages by phase, and a meter whose flows are watched gets those too."""
    measurements, values = record.snapshot.measurements, numbers(record.snapshot.values, 5)
    means = record.decision.mean_values
    means_pu = [None] * len(values) if means is None else numbers(means, 5)
    for device in devices:
        device["phase_v_pu"] = {}
    rows = zip(measurements.device.tolist(), measurements.rows, values, means_pu, strict=True)
    for index, row, value, mean_pu in rows:
        if row.phase is not Phase.ALL:
            devices[index].setdefault(_PHASE_KEYS[row.quantity], {})[row.phase.value] = value
            if row.is_voltage and means is not None:
                devices[index].setdefault("phase_v_mean_pu", {})[row.phase.value] = mean_pu
        elif row.quantity is Quantity.POWER_KW:
            devices[index]["export_kw"] = value


def _limits(record: CycleRecord) -> list[Json]:
    limits = meter_limits(record)
    actuals = numbers(np.array([each.actual for each in limits]), 3)
    return [
        each._asdict() | {"actual": actual, "exceeded": None if actual is None else each.actual > each.limit}
        for each, actual in zip(limits, actuals, strict=True)
    ]


def _state(device: DeviceStatus) -> str:
    if not device.online:
        return "offline"
    return (device.reading.state if device.reading else OperatingState.RUNNING).value


def _powers(record: CycleRecord) -> list[Json]:
    site, snapshot, decision = record.site, record.snapshot, record.decision
    count = len(site.inverters)
    active = [site.is_active(inverter) for inverter in site.inverters]
    p_limit_kw, q_set_kvar = decision.p_limit_kw, decision.q_kvar
    reasons = [REASON_WORDS[code] for code in decision.reason.tolist()]
    if record.released:
        p_limit_kw, q_set_kvar, reasons = np.full(count, np.nan), np.full(count, np.nan), [RELEASED] * count
    for index, device in enumerate(record.devices[:count]):
        reasons[index] = RELEASED if device.is_released else reasons[index]
    cases = list(zip(reasons, active, strict=True))
    phrases = {case: phrase_for(case[0]) if case[1] else phrase_in_shadow(case[0]) for case in set(cases)}
    commanded = [device.commanded for device in record.devices[:count]]
    return _rows(
        {
            "mode": ["active" if is_active else "shadow" for is_active in active],
            "p_kw": numbers(snapshot.p_kw, 3),
            "q_kvar": numbers(snapshot.q_kvar, 3),
            "p_available_kw": numbers(record.losses.p_available_kw, 3),
            "p_limit_kw": numbers(p_limit_kw, 3),
            "q_set_kvar": numbers(q_set_kvar, 3),
            "commanded_p_limit_kw": numbers(np.array([sent.p_limit_kw for sent in commanded], float), 3),
            "commanded_q_kvar": numbers(np.array([sent.q_kvar for sent in commanded], float), 3),
            "curtailed_kw": numbers(record.losses.lost_kw, 3),
            "reason": reasons,
            "why": [phrases[case] for case in cases],
            "deaf": decision.unresponsive.tolist(),
            "rated_kw": [rated_kw or None for rated_kw in numbers(snapshot.fleet.rated_kw, 3)],
            "p_max_kw": [inverter.p_max_kw for inverter in site.inverters],
            "model_known": [None] * count
            if decision.model_known is None
            else numbers(decision.model_known, 3),
        }
    )


def _mode_of_loss(inverter: Json) -> str:
    """Someone else's limit costs real energy, also in shadow mode."""
    return "active" if inverter["reason"] == REASON_WORDS[Reason.FOREIGN_LIMIT] else str(inverter["mode"])


def _summary(inverters: list[Json], meters: list[Json]) -> Json:
    good = [device for device in inverters + meters if device["quality"] == "good"]
    believed = [device for device in good if device["voltage_doubt"] not in ("stuck", "ignored")]
    good_inverters = [inverter for inverter in inverters if inverter["quality"] == "good"]

    def known(key: str, devices: list[Json]) -> list[float]:
        return [device[key] for device in devices if device[key] is not None]

    def added(key: str, devices: list[Json]) -> float:
        return round(math.fsum(known(key, devices)), 3)

    def output(key: str) -> float | None:
        """It is None if no inverter gives it, unless they all say that they are asleep."""
        is_dark = all(inverter["quality"] == "asleep" for inverter in inverters)
        return added(key, good_inverters) if is_dark or known(key, good_inverters) else None

    def lost_kw(mode: str) -> float | None:
        """The known part. It is None if that is nothing, while some inverter's loss is unknown."""
        in_mode = [inverter for inverter in inverters if _mode_of_loss(inverter) == mode]
        is_whole = all(inverter["curtailed_kw"] is not None for inverter in in_mode)
        return added("curtailed_kw", in_mode) or (0.0 if is_whole else None)

    return {
        "devices": len(inverters) + len(meters),
        "online": sum(device["state"] != "offline" for device in inverters + meters),
        "good_voltages": len(good),
        "outside": sum(device["outside"] for device in good),
        "v_high_pu": max(known("v_high_pu", believed), default=None),
        "v_low_pu": min(known("v_low_pu", believed), default=None),
        "beyond_limit": sum(device["beyond_limit"] for device in good),
        "v_mean_high_pu": max(known("v_mean_high_pu", believed), default=None),
        "v_mean_low_pu": min(known("v_mean_low_pu", believed), default=None),
        "p_kw": output("p_kw"),
        "q_kvar": output("q_kvar"),
        "curtailed_kw": lost_kw("active"),
        "would_curtail_kw": lost_kw("shadow"),
        "loss_unknown": sum(inverter["curtailed_kw"] is None for inverter in inverters),
    }
