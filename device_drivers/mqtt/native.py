"""The device's side of the native form. presets/native.toml is the controller's side."""

import json
from dataclasses import asdict
from typing import NamedTuple

from device_drivers.contract import RELEASE, OperatingState, Ratings, Reading, Setpoint
from device_drivers.mqtt.payloads import decode, number


class Order(NamedTuple):
    setpoint: Setpoint
    valid_for_s: float


def encode_state(reading: Reading, ratings: Ratings) -> bytes:
    volts = reading.phase_voltages_v
    has_phases = (
        len(volts) > 1 or reading.phases not in ("", "a") or reading.phase_currents_a or reading.phase_p_kw
    )
    required = {"v_v": max(volts, default=None), "p_kw": reading.p_kw, "q_kvar": reading.q_kvar}
    optional = {
        "p_available_kw": reading.p_available_kw,
        "frequency_hz": reading.frequency_hz,
        "phases_v": _by_terminal(volts, reading.phases) if has_phases else None,
        "phases_current_a": _by_terminal(reading.phase_currents_a, reading.phases),
        "phases_p_kw": _by_terminal(reading.phase_p_kw, reading.phases),
        "phases_q_kvar": _by_terminal(reading.phase_q_kvar, reading.phases),
        "state": None if reading.state is OperatingState.RUNNING else reading.state.value,
        **asdict(ratings),
    }
    if reading.state is not OperatingState.RUNNING:
        # A reader that knows only the required fields must not take a sleeping inverter's voltage.
        required["v_v"] = optional["phases_v"] = None
    state = required | {name: value for name, value in optional.items() if value is not None}
    rounded = {name: round(value, 6) if isinstance(value, float) else value for name, value in state.items()}
    return json.dumps(rounded, separators=(",", ":"), allow_nan=False).encode()


def _by_terminal(values: tuple[float, ...], phases: str) -> list[float | None] | None:
    """A list's places are terminals a, b and c, so one that is skipped holds null."""
    if not values:
        return None
    found = dict(zip(phases or "abc", (round(value, 6) for value in values), strict=False))
    return [found.get(name) for name in "abc" if name <= max(found)]


def decode_order(payload: bytes) -> Order:
    """Raises ValueError for anything that is not wholly a command."""
    document = decode(payload)
    if not isinstance(document, dict) or not document.keys() & {"p_limit_kw", "q_kvar"}:
        raise ValueError("it is not a JSON object with p_limit_kw or q_kvar")
    setpoint = Setpoint(_field(document, "p_limit_kw"), _field(document, "q_kvar"))
    valid_for_s = _field(document, "valid_for_s") or 0.0
    if valid_for_s <= 0 and setpoint != RELEASE:
        raise ValueError("it needs a valid_for_s above 0")
    return Order(setpoint, valid_for_s)


def _field(document: dict[str, object], name: str) -> float | None:
    value = document.get(name)
    if value is not None and (isinstance(value, str) or number(value) is None):
        raise ValueError(f"its {name} is neither a finite number nor null")
    return number(value)
