"""Turns a measurement model's raw points into a Reading. This runs for every poll.

Each decoder takes the points in the order of their offsets.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress, product
from typing import Any

from device_drivers.contract import OperatingState, Reading
from device_drivers.modbus.sunspec.models import FACTORS
from device_drivers.terminals import RESIDUAL_V, live_voltages, with_meter_flows

Decoder = Callable[[tuple[Any, ...], int, float], Reading]
"""From the points, the model's id and the time."""
_Flow = list[float | None]
"""The total, and then phases a, b and c."""

_NO_INT16, _NO_UINT16, _NO_UINT32 = -0x8000, 0xFFFF, 0xFFFF_FFFF
_RUNNING, _ASLEEP, _FAULT = OperatingState.RUNNING, OperatingState.ASLEEP, OperatingState.FAULT
_STATES = {1: _ASLEEP, 2: _ASLEEP, 3: _ASLEEP, 4: _RUNNING, 5: _RUNNING, 6: _ASLEEP, 7: _FAULT, 8: _ASLEEP}

# Line to neutral over line to line: for one phase, split phase, and three phases as wye and as delta.
LINE_TO_NEUTRAL = {1: 1.0, 2: 0.5, 3: 1 / math.sqrt(3), 4: 1 / math.sqrt(3)}
_DELTA = 4
_LETTERS = {is_live: "".join(compress("abc", is_live)) for is_live in product((False, True), repeat=3)}


def _volts(raws: tuple[float, ...], factor: float, no_value: float) -> tuple[float, ...]:
    """The comparison also drops NaN."""
    return tuple([raw * factor for raw in raws if 0 < raw < no_value]) if factor else ()


def _by_phase(a: float, b: float, c: float, factor: float, no_value: float) -> tuple[tuple[float, ...], str]:
    """The voltages of the terminals that are live, and their names."""
    if not factor:
        return (), ""
    residual = RESIDUAL_V / factor
    is_live = residual < a < no_value, residual < b < no_value, residual < c < no_value
    if letters := _LETTERS[is_live]:
        return tuple(compress((a * factor, b * factor, c * factor), is_live)), letters
    live = live_voltages([raw * factor if raw < no_value else None for raw in (a, b, c)])
    return tuple(live.values()), "".join(live)


def _from_lines(lines: tuple[float, ...], mean: float, factor: float, no_value: float) -> tuple[float, ...]:
    """One voltage for each of three pairs of lines, or else one that stands for all."""
    volts = _volts(lines, factor, no_value)
    return volts if len(volts) == len(lines) else _volts((mean,), factor, no_value) or volts[:1]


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
    volts, phases = _by_phase(a, b, c, factor, _NO_UINT16)
    volts = volts or _volts((ab, bc, ca), factor * LINE_TO_NEUTRAL[model_id % 10], _NO_UINT16)
    p_kw, q_kvar, frequency_hz = _kilo(w, w_sf), _kilo(var, var_sf), _hertz(hz, hz_sf, _NO_UINT16)
    return Reading(now_s, volts, p_kw, q_kvar, None, _state(state, volts), frequency_hz, phases=phases)


def _float_inverter(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    ab, bc, ca, a, b, c, w, hz, var, state = points
    volts, phases = _by_phase(a, b, c, 1.0, math.inf)
    volts = volts or _volts((ab, bc, ca), LINE_TO_NEUTRAL[model_id % 10], math.inf)
    p_kw, q_kvar, frequency_hz = _float_kilo(w), _float_kilo(var), _hertz(hz, 0, math.inf)
    return Reading(now_s, volts, p_kw, q_kvar, None, _state(state, volts), frequency_hz, phases=phases)


def _der(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    wiring, on, state, connected, w, var, _, line, mean, hz = points[:10]
    (a, b, c), (v_sf, hz_sf, w_sf, var_sf) = points[14:25:5], points[26:]
    factor = FACTORS.get(v_sf, 0.0)
    volts, phases = _by_phase(a, b, c, factor, _NO_UINT16)
    volts = (
        volts
        or _volts((mean,), factor, _NO_UINT16)
        or _from_lines(points[13:25:5], line, factor * LINE_TO_NEUTRAL.get(wiring + 1, 0.0), _NO_UINT16)
    )
    # InvSt lists the states of the older models, but from 0.
    operating = _ASLEEP if state == _NO_UINT16 and 0 in (on, connected) else _state(state + 1, volts)
    p_kw, q_kvar, frequency_hz = _kilo(w, w_sf), _kilo(var, var_sf), _hertz(hz, hz_sf, _NO_UINT32)
    return Reading(now_s, volts, p_kw, q_kvar, None, operating, frequency_hz, phases=phases)


def _meter_volts(points: tuple[Any, ...], factor: float, model_id: int, now_s: float) -> Reading:
    mean, a, b, c, line = points[:5]
    between_lines = _from_lines(points[5:], line, factor * LINE_TO_NEUTRAL[model_id % 10], math.inf)
    if between_lines and model_id % 10 == _DELTA:
        # A delta has no neutral. Its other voltages are to earth, where one of its corners may lie.
        return Reading(now_s, between_lines)
    volts, phases = _by_phase(a, b, c, factor, math.inf)
    return Reading(now_s, volts or _volts((mean,), factor, math.inf) or between_lines, phases=phases)


def _scaled(raws: Sequence[int], exponent: int, unit: float = 1.0) -> _Flow:
    factor = FACTORS.get(exponent)
    return [None if factor is None or raw == _NO_INT16 else raw * factor / unit for raw in raws]


def _finite(values: Sequence[float], unit: float = 1.0) -> _Flow:
    return [value / unit if math.isfinite(value) else None for value in values]


def _with_flows(reading: Reading, amps: _Flow, p_kw: _Flow, q_kvar: _Flow, phase_count: int) -> Reading:
    """`phase_count` is what the model says of the wiring."""
    if phase_count == 1:
        # The total of a one-phase meter is that of its phase, whose own points it may leave empty.
        own = 1 + "abc".index(reading.phases[:1] or "a")
        for flow in (amps, p_kw, q_kvar):
            flow[own] = flow[0] if flow[own] is None else flow[own]
    phases, volts = reading.phases, reading.phase_voltages_v
    if volts and not phases:
        # Without a neutral the flows show which phases exist, and one voltage may stand for them all.
        flows = zip("abc"[:phase_count], amps[1:], p_kw[1:], strict=False)
        phases = "".join(name for name, current_a, kw in flows if (current_a, kw) != (None, None))
        volts = tuple(volts["abc".index(name) % len(volts)] for name in phases) or volts
    return with_meter_flows(
        replace(reading, phase_voltages_v=volts, phases=phases, p_kw=p_kw[0], q_kvar=q_kvar[0]),
        amps[1:],
        p_kw[1:],
        q_kvar[1:],
    )


def _meter(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    v_sf, hz, hz_sf = points[13:16]
    reading = _meter_volts(points[5:13], FACTORS.get(v_sf, 0.0), model_id, now_s)
    return _with_flows(
        replace(reading, frequency_hz=_hertz(hz, hz_sf, math.inf)),
        _scaled(points[0:4], points[4]),
        _scaled(points[16:20], points[20], 1000),
        _scaled(points[21:25], points[25], 1000),
        model_id % 10,
    )


def _float_meter(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    reading = _meter_volts(points[4:12], 1.0, model_id, now_s)
    return _with_flows(
        replace(reading, frequency_hz=_hertz(points[12], 0, math.inf)),
        _finite(points[0:4]),
        _finite(points[13:17], 1000),
        _finite(points[17:21], 1000),
        model_id % 10,
    )


def _der_as_meter(points: tuple[Any, ...], model_id: int, now_s: float) -> Reading:
    wiring, (w, var, amps), a_sf, (w_sf, var_sf) = points[0], points[4:7], points[25], points[28:]
    return _with_flows(
        _der(points, model_id, now_s),
        _scaled((amps, *points[12:25:5]), a_sf),
        _scaled((w, *points[10:25:5]), w_sf, 1000),
        _scaled((var, *points[11:25:5]), var_sf, 1000),
        wiring + 1,
    )


_DECODERS: dict[int, Decoder] = {
    **dict.fromkeys((101, 102, 103), _inverter),
    **dict.fromkeys((111, 112, 113), _float_inverter),
    **dict.fromkeys((201, 202, 203, 204), _meter),
    **dict.fromkeys((211, 212, 213, 214), _float_meter),
    701: _der,
}


def decoder_for(model_id: int, *, is_meter: bool) -> Decoder:
    """Nothing uses an inverter's flows by phase, so they are decoded only for a meter."""
    return _der_as_meter if is_meter and model_id == 701 else _DECODERS[model_id]
