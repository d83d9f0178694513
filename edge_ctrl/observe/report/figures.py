"""Reduces any length of history to a report's figures, in one pass and in bounded memory."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from edge_ctrl.observe.history.aggregation import (
    LOST_FOR,
    SECONDS_FOR,
    by_reason,
    known_loss_kwh,
    loss_unknown_s,
    produced_kwh,
    really_lost_kwh,
    site_figures,
)
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, coarsen, join, row_count, total
from edge_ctrl.observe.history.one_device import one_device
from edge_ctrl.observe.history.phases import by_phase
from edge_ctrl.observe.history.reader import History
from edge_ctrl.observe.history.time_range import TimeRange
from edge_ctrl.observe.report.episodes import Episodes
from edge_ctrl.observe.report.orders import OrderPeriods
from edge_ctrl.observe.report.ten_minutes import TenMinuteVerdicts
from edge_ctrl.observe.status.document import Json, event_status
from edge_ctrl.problems import InputError, Problem, suggest

REPORT_FORMAT = 1
_MOST_CHART_POINTS = 1500
_MOST_EVENTS = 200


@dataclass(frozen=True, slots=True, eq=False)
class Report:
    figures: Json
    trend: Intervals
    """The site's figures over time, in the order of recording."""


def build_report(history: History, period: TimeRange, only: str | None = None) -> Report:
    """With `only`, the report is made from that one device's records, and has no events and no orders."""
    history.require_records(period)
    by_device_list: dict[DeviceList, Intervals] = {}
    episodes, verdicts, orders = [Episodes("active"), Episodes("shadow")], TenMinuteVerdicts(), OrderPeriods()
    trend: Intervals = {}
    step_s = 0.01
    for device_list, table in _intervals(history, period, only):
        # The entry is removed and inserted again, so that the dict ends with the most recent device list.
        by_device_list[device_list] = total(join([by_device_list.pop(device_list, {}), total(table)]))
        for finder in episodes:
            finder.add(device_list, table)
        verdicts.add(device_list, table)
        orders.add(table)
        trend = coarsen(join([trend, site_figures(table, device_list)]), step_s)
        while row_count(trend) > _MOST_CHART_POINTS and step_s < 1e10:
            trend = coarsen(trend, step_s := 2 * step_s)
    if not by_device_list:
        raise history.nothing_readable()

    # An event's text is written for the operator, and may name other devices.
    events, event_count = history.events(period, _MOST_EVENTS) if only is None else ([], 0)
    devices = _devices(by_device_list, verdicts)
    figures = {
        "format": REPORT_FORMAT,
        "only": only,
        **_site(total(trend), devices),
        **_ten_minutes(devices, next(reversed(by_device_list))),
        "bands_pu": list(dict.fromkeys((each.v_min_pu, each.v_max_pu) for each in reversed(by_device_list))),
        "inverters": [device for device in devices if device["mode"] != "meter"],
        "meters": [device for device in devices if device["mode"] == "meter"],
        "episodes": sorted((e for finder in episodes for e in finder.found()), key=lambda e: e["from_s"]),
        "orders": orders.found(),
        "events": [event_status(event) for event in events],
        "event_count": event_count,
        "damaged_blocks": history.damaged_blocks,
    }
    return Report(figures, trend)


def _intervals(
    history: History, period: TimeRange, only: str | None
) -> Iterator[tuple[DeviceList, Intervals]]:
    device_lists = history.device_lists(period)
    if only is None:
        return history.intervals(period, device_lists)
    its_lists = {key: each for key, each in device_lists.items() if only in each.inverters}
    if not its_lists:
        names = list(dict.fromkeys(name for each in device_lists.values() for name in each.inverters))
        mend = suggest(only, names, "Give an inverter's name as the site file has it.")
        raise InputError(Problem("--only", "", f'the history has no inverter "{only}" in that period', mend))
    return (one_device(*each, only) for each in history.intervals(period, its_lists))


def _site(whole: Intervals, devices: list[Json]) -> Json:
    site = _values(whole)
    from_s, to_s, produced, lost = site["start_s"], site["end_s"], site["produced_kwh"], site["lost_kwh"]
    return {
        "from_s": from_s,
        "to_s": to_s,
        "recorded_s": site["recorded_s"],
        "outside_s": site["site_outside_s"],
        "outside_pct": _pct(site["site_outside_s"], site["site_good_s"]),
        "v_high_pu": _known(site["v_high_pu"]),
        "v_low_pu": _known(site["v_low_pu"]),
        "produced_kwh": produced,
        **_loss(lost, produced + lost, site["loss_unknown_s"]),
        "would_lose_kwh": site["would_lose_kwh"],
        "availability_pct": _pct(
            sum(d["answering_s"] for d in devices), sum(d["recorded_s"] for d in devices)
        ),
        "writes": sum(device["writes"] for device in devices),
        "errors": sum(device["errors"] for device in devices),
    }


def _ten_minutes(devices: list[Json], latest: DeviceList) -> Json:
    """The site is not called within the band while one of its present devices has no verdict."""
    counted = [each for each in devices if each["name"] not in latest.ignored]
    judged = {each["name"] for each in counted if each["ten_minutes"]["blocks"]}
    unjudged = len({*latest.devices} - {*latest.ignored} - judged)
    is_outside = any(each["ten_minutes"]["blocks_outside"] for each in counted)
    is_known = is_outside or (judged and not unjudged)
    return {"ten_minutes_within": not is_outside if is_known else None, "devices_not_judged": unjudged}


def _devices(by_device_list: dict[DeviceList, Intervals], verdicts: TenMinuteVerdicts) -> list[Json]:
    """The figures of each device.

    An inverter that changed its mode is listed once for each mode, because its setpoints were sent in only
    one of them.
    """
    parts: dict[tuple[str, str], list[Intervals]] = defaultdict(list)
    nominal_v: dict[str, float] = {}
    for device_list, whole in reversed(by_device_list.items()):
        nominal_v = dict(zip(device_list.devices, device_list.v_nominal_v, strict=False)) | nominal_v
        for name, mode in zip(device_list.devices, device_list.modes, strict=True):
            parts[name, mode].append(one_device(device_list, whole, name)[1])
    return [
        _device(name, mode, total(join(tables)))
        | {"v_nominal_v": nominal_v.get(name), "ten_minutes": verdicts.of(name, mode)}
        for (name, mode), tables in parts.items()
    ]


def _device(name: str, mode: str, whole: Intervals) -> Json:
    own = _values(whole)
    figures = {
        "name": name,
        "mode": mode,
        "recorded_s": own["recorded_s"],
        "answering_s": own["answering_s"],
        "availability_pct": _pct(own["answering_s"], own["recorded_s"]),
        "good_s": own["good_s"],
        "outside_s": own["outside_s"],
        "v_high_pu": _known(own["v_high_pu"]),
        "v_low_pu": _known(own["v_low_pu"]),
        "v_mean_pu_by_phase": {
            letter: mean.item() for letter, mean in by_phase(whole, "v_pu").items() if mean.item() > 0
        },
        "writes": round(own["writes"]),
        "errors": round(own["errors"]),
    }
    return figures | (_meter(own) if mode == "meter" else _inverter(mode, whole))


def _meter(own: dict[str, float]) -> Json:
    """Power counts as positive towards the grid. A meter whose flows were never watched has None."""
    is_watched = own.get("meter_s", 0) > 0
    keys = ("p_high_kw", "p_low_kw", "current_high_a", "over_limit_s")
    flows = {key: _known(own[f"meter_{key}"]) if is_watched else None for key in keys}
    return flows | {"unchecked_s": own.get("meter_unchecked_s", 0.0)}


def _loss(lost_kwh: float, available_kwh: float, unknown_s: float) -> Json:
    known_kwh = known_loss_kwh(lost_kwh, unknown_s)
    return {
        "lost_kwh": known_kwh,
        "curtailed_pct": None if known_kwh is None else _pct(known_kwh, available_kwh),
        "loss_unknown_s": unknown_s,
    }


def _inverter(mode: str, whole: Intervals) -> Json:
    own, produced = _values(whole), produced_kwh(whole).item()
    lost_by_reason = _largest_first(by_reason(whole, LOST_FOR))
    lost = math.fsum(lost_by_reason.values())
    available = produced + really_lost_kwh(whole, [mode == "active"]).item()
    return {
        "produced_kwh": produced,
        **_loss(lost, available, loss_unknown_s(whole).item()),
        "lost_kwh_by_reason": lost_by_reason,
        "seconds_by_reason": _largest_first(by_reason(whole, SECONDS_FOR)),
        "p_limited_s": own["p_limited_s"],
        "p_limit_low_kw": _known(own["p_limit_low_kw"]),
        "q_set_s": own["q_set_s"],
        "q_set_low_kvar": _known(own["q_set_low_kvar"]),
        "q_set_high_kvar": _known(own["q_set_high_kvar"]),
    }


def _values(single: Intervals) -> dict[str, float]:
    return {name: column.item() for name, column in single.items() if column.size}


def _largest_first(single: Intervals) -> dict[str, float]:
    ranked = sorted(_values(single).items(), key=lambda item: -item[1])
    return {name: value for name, value in ranked if value > 0}


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _pct(part: float, whole: float) -> float | None:
    return min(round(100 * part / whole, 4), 100.0) if whole > 0 else None
