"""The read-only SunSpec models: 1 (identity), 701 (measurements) and 702 (ratings).

Each table gives a point's offset from its model's ID register. A point that is not filled in reads as
"not implemented".
"""

import math
import struct
from collections.abc import Iterable, Mapping
from importlib.metadata import version

import numpy as np

from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.observe.limits import above_and_below_pu
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.severity import SEVERITIES
from edge_ctrl.observe.status.address import site_id
from edge_ctrl.runtime.orders.totals import likely_ratings_kw, summed_ratings_kw, totals_of

_VERSION = version("edge-ctrl")
_NO_UNSIGNED, _NO_SIGNED = 0xFFFF, 0x8000
_THREE_PHASE = 2
_SLEEPING, _RUNNING, _THROTTLED = 1, 3, 4
_OVER_VOLTAGE_BIT, _UNDER_VOLTAGE_BIT, _OTHER_ALARM_BIT = 10, 11, 16
_MAX_W_BIT, _VOLT_WATT_BIT = 0, 10
# The signed points of model 701: the totals, the temperatures, each phase's five, and the scale factors.
_SIGNED_IN_701 = [*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)]


def model(number: int, length: int, signed: Iterable[int], points: Mapping[int, list[int]]) -> list[int]:
    """A model's registers, with its header. `signed` lists where a signed point begins."""
    registers = [number, length] + [_NO_UNSIGNED] * length
    for offset in signed:
        registers[offset] = _NO_SIGNED
    for offset, words in points.items():
        registers[offset : offset + len(words)] = [word & 0xFFFF for word in words]
    return registers


def two_words(number: int) -> list[int]:
    return [number >> 16, number & 0xFFFF]


def identity(record: CycleRecord, unit: int) -> list[int]:
    points = {
        2: _text("edge-ctrl", 16),  # Mn
        18: _text("site", 16),  # Md
        34: _text(record.site.mode, 8),  # Opt
        42: _text(_VERSION, 8),  # Vr
        50: _text(site_id(record.site), 16),  # SN
        66: [unit],  # DA
    }
    return model(1, 66, [67], points)


def measurements(record: CycleRecord) -> list[int]:
    totals, decision = totals_of(record), record.decision
    power_sf, (nominal_v, voltage_sf) = _power_sf(record), _voltage_base(record)
    p_kw, q_kvar = totals.production_kw, totals.reactive_power_kvar
    kva = None if p_kw is None or q_kvar is None else math.hypot(p_kw, q_kvar)
    is_limited = np.array([each.commanded.p_limit_kw for each in record.devices], float) >= 0
    is_limited = is_limited[: len(decision.reason)] | (decision.reason == Reason.FOREIGN_LIMIT)
    reasons = set(decision.reason[is_limited].tolist())
    withheld_pct = None
    if totals.available_kw is not None and p_kw is not None:
        withheld_pct = 100 * max(totals.available_kw - p_kw, 0) / (totals.rated_kw or math.inf)
    state = _THROTTLED if reasons else _RUNNING
    if (decision.quality[: len(decision.reason)] == Quality.ASLEEP).all():
        state = _SLEEPING
    alarm = max(
        (each for each in record.alarms if each.severity != "info"),
        key=lambda each: (each.kind == "order_unmet", SEVERITIES.index(each.severity)),
        default=None,
    )
    is_above, is_below = (bool((each > 0).any()) for each in above_and_below_pu(record))
    alarm_bits = (
        is_above << _OVER_VOLTAGE_BIT
        | is_below << _UNDER_VOLTAGE_BIT
        | (alarm is not None) << _OTHER_ALARM_BIT
    )
    throttle_bits = (
        bool(reasons - {Reason.OVERVOLTAGE}) << _MAX_W_BIT | (Reason.OVERVOLTAGE in reasons) << _VOLT_WATT_BIT
    )
    frequencies_hz = [
        hz for each in record.devices if each.online and each.reading and (hz := each.reading.frequency_hz)
    ]
    points = {
        2: [_THREE_PHASE],  # ACType
        3: [int(p_kw is not None)],  # St
        4: [state],  # InvSt
        5: [int(p_kw is not None)],  # ConnSt
        6: two_words(alarm_bits),  # Alrm
        8: two_words(1),  # DERMode: grid following
        10: _signed(p_kw, power_sf - 3),  # W
        11: _signed(kva, power_sf - 3),  # VA
        12: _signed(q_kvar, power_sf - 3),  # Var
        13: _signed(p_kw / kva if kva and p_kw is not None else None, -3),  # PF
        16: _unsigned(totals.v_high_pu and totals.v_high_pu * nominal_v, voltage_sf),  # LNV
        17: [0, *_unsigned(float(np.median(frequencies_hz)), -2)] if frequencies_hz else [],  # Hz
        110: _unsigned(withheld_pct, 0),  # ThrotPct
        111: two_words(throttle_bits),  # ThrotSrc
        114: [voltage_sf, -2, power_sf, -3, power_sf, power_sf],  # V_SF, Hz_SF, W_SF, PF_SF, VA_SF, Var_SF
        123: _text(f"{alarm.kind}: {alarm.device or alarm.text.rpartition('): ')[2]}" if alarm else "", 32),
    }
    return model(701, 153, _SIGNED_IN_701, points)


def ratings(record: CycleRecord) -> list[int]:
    fleet, power_sf, (nominal_v, voltage_sf) = record.snapshot.fleet, _power_sf(record), _voltage_base(record)
    rated_kw = _unsigned(summed_ratings_kw(record) or None, power_sf - 3)
    points = {
        2: rated_kw,  # WMaxRtg
        7: _unsigned(_rated_kva(record) or None, power_sf - 3),  # VAMaxRtg
        8: _unsigned(fleet.q_max_kvar.sum(), power_sf - 3),  # VarMaxInjRtg
        9: _unsigned(-fleet.q_min_kvar.sum(), power_sf - 3),  # VarMaxAbsRtg
        14: _unsigned(nominal_v, voltage_sf),  # VNomRtg
        23: two_words(1 << _MAX_W_BIT),  # CtrlModes
        26: rated_kw,  # WMax, of which WMaxLimPct is a share
        45: [power_sf],  # W_SF
        47: [power_sf, power_sf, voltage_sf],  # VA_SF, Var_SF, V_SF
    }
    return model(702, 50, range(45, 52), points)


def _rated_kva(record: CycleRecord) -> float:
    fleet = record.snapshot.fleet
    ratings_kw = likely_ratings_kw(record.site, fleet, record.devices)
    return float(np.where(np.isfinite(fleet.rated_kva), fleet.rated_kva, ratings_kw).sum())


def _power_sf(record: CycleRecord) -> int:
    return _scale_factor(1000 * _rated_kva(record))


def _voltage_base(record: CycleRecord) -> tuple[float, int]:
    nominal_v = record.site.inverters[0].v_nominal_v
    return nominal_v, _scale_factor(nominal_v)


def _scale_factor(rating: float) -> int:
    """The finest power of ten at which a signed register holds half as much again as the rating."""
    return math.ceil(math.log10(1.5 * rating / 0x7FFF)) if rating > 0 else 0


def _signed(value: float | None, exponent: int) -> list[int]:
    """An empty list leaves the point as "not implemented", also for a value that does not fit."""
    return [round(value / 10**exponent)] if value is not None and abs(value / 10**exponent) < 0x7FFF else []


def _unsigned(value: float | None, exponent: int) -> list[int]:
    fits = value is not None and 0 <= value / 10**exponent < 0xFFFE
    return [round((value or 0) / 10**exponent)] if fits else [_NO_UNSIGNED]


def _text(text: str, registers: int) -> list[int]:
    encoded = text.encode("ascii", errors="replace")[: 2 * registers].ljust(2 * registers, b"\0")
    return list(struct.unpack(f">{registers}H", encoded))
