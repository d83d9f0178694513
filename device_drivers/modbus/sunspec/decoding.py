"""Turns a measurement model's raw points into a Reading. This runs for every poll.

Each decoder takes the points in the order of their offsets.
"""

import math
from collections.abc import Callable
from typing import Any

from device_drivers.contract import OperatingState, Reading
from device_drivers.modbus.sunspec.models import FACTORS

Decoder = Callable[[tuple[Any, ...], int, float], Reading]
"""From the points, the model's id and the time."""

_NO_INT16, _NO_UINT16, _NO_UINT32 = -0x8000, 0xFFFF, 0xFFFF_FFFF
_RUNNING, _ASLEEP, _FAULT = OperatingState.RUNNING, OperatingState.ASLEEP, OperatingState.FAULT
_STATES = {1: _ASLEEP, 2: _ASLEEP, 3: _ASLEEP, 4: _RUNNING, 5: _RUNNING, 6: _ASLEEP, 7: _FAULT, 8: _ASLEEP}

# Line to neutral over line to line: for one phase, split phase, and three phases as wye and as delta.
LINE_TO_NEUTRAL = {1: 1.0, 2: 0.5, 3: 1 / math.sqrt(3), 4: 1 / math.sqrt(3)}


def _volts(raws: tuple[float, ...], factor: float, no_value: float) -> tuple[float, ...]:
    """The comparison also drops NaN."""
    return tuple([raw * factor for raw in raws if 0 < raw < no_value]) if factor else ()


def _kilo(raw: int, exponent: int) -> float | None:
    factor = FACTORS.get(exponent)
    return None if factor is None or raw == _NO_INT16 else raw * factor / 1000


def _float_kilo(value: float) -> float | None:
    return value / 1000 if math.isfinite(value) else None


def _hertz(raw: float, exponent: int, no_value: float) -> float | None:
    return raw * FACTORS[exponent] if 0 < raw < no_value and exponent in FACTORS else None


def _state(code: int, volts: tuple[float, ...]) -> OperatingState:
    """With no state, or a vendor's own, a device counts as running while it gives a voltage."""
    return _STATES.get(code) or (_RUNNING if volts else _ASLEEP)


def _inverter(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    ab, bc, ca, a, b, c, v_sf, w, w_sf, hz, hz_sf, var, var_sf, state = points
    factor = FACTORS.get(v_sf, 0.0)
    volts = _volts((a, b, c), factor, _NO_UINT16) or _volts(
        (ab, bc, ca), factor * LINE_TO_NEUTRAL[model_id % 10], _NO_UINT16
    )
    frequency_hz = _hertz(hz, hz_sf, _NO_UINT16)
    return Reading(now_s, volts, _kilo(w, w_sf), _kilo(var, var_sf), None, _state(state, volts), frequency_hz)


def _float_inverter(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    ab, bc, ca, a, b, c, w, hz, var, state = points
    volts = _volts((a, b, c), 1.0, math.inf) or _volts((ab, bc, ca), LINE_TO_NEUTRAL[model_id % 10], math.inf)
    frequency_hz = _hertz(hz, 0, math.inf)
    return Reading(now_s, volts, _float_kilo(w), _float_kilo(var), None, _state(state, volts), frequency_hz)


def _meter_volts(points: tuple[Any, ...], factor: float, model_id: int) -> tuple[float, ...]:
    mean, a, b, c, line = points[:5]
    return (
        _volts((a, b, c), factor, math.inf)
        or _volts((mean,), factor, math.inf)
        or _volts((line,), factor * LINE_TO_NEUTRAL[model_id % 10], math.inf)
    )


def _meter(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    v_sf, hz, hz_sf, w, w_sf, var, var_sf = points[5:]
    volts = _meter_volts(points, FACTORS.get(v_sf, 0.0), model_id)
    return Reading(now_s, volts, _kilo(w, w_sf), _kilo(var, var_sf), frequency_hz=_hertz(hz, hz_sf, math.inf))


def _float_meter(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    hz, w, var = points[5:]
    volts = _meter_volts(points, 1.0, model_id)
    return Reading(now_s, volts, _float_kilo(w), _float_kilo(var), frequency_hz=_hertz(hz, 0, math.inf))


def _der(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    wiring, on, state, connected, w, var, line, mean, hz, a, b, c, v_sf, hz_sf, w_sf, var_sf = points
    factor = FACTORS.get(v_sf, 0.0)
    volts = (
        _volts((a, b, c), factor, _NO_UINT16)
        or _volts((mean,), factor, _NO_UINT16)
        or _volts((line,), factor * LINE_TO_NEUTRAL.get(wiring + 1, 0.0), _NO_UINT16)
    )
    # InvSt lists the states of the older models, but from 0.
    operating = _ASLEEP if state == _NO_UINT16 and 0 in (on, connected) else _state(state + 1, volts)
    return Reading(
        now_s, volts, _kilo(w, w_sf), _kilo(var, var_sf), None, operating, _hertz(hz, hz_sf, _NO_UINT32)
    )


DECODERS: dict[int, Decoder] = {
    **dict.fromkeys((101, 102, 103), _inverter),
    **dict.fromkeys((111, 112, 113), _float_inverter),
    **dict.fromkeys((201, 202, 203, 204), _meter),
    **dict.fromkeys((211, 212, 213, 214), _float_meter),
    701: _der,
}
