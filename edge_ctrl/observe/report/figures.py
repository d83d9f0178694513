"""Reduces any length of history to a report's figures, in one pass and in bounded memory."""

import math
from collections import defaultdict
from dataclasses import dataclass

from edge_ctrl.observe.history.aggregation import LOST_FOR, SECONDS_FOR, by_reason, produced_kwh, site_figures
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, coarsen, join, row_count, total
from edge_ctrl.observe.history.reader import History
from edge_ctrl.observe.history.time_range import TimeRange
from edge_ctrl.observe.report.episodes import Episodes
from edge_ctrl.observe.status.document import Json, event_status

REPORT_FORMAT = 1
_MOST_CHART_POINTS = 1500
_MOST_EVENTS = 200
_OF_THE_SITE = ("start_s", "end_s", "recorded_s")
_OF_EVERY_DEVICE = ("answering_s", "good_s", "outside_s", "v_high_pu", "v_low_pu", "writes", "errors")


@dataclass(frozen=True, slots=True, eq=False)
class Report:
    figures: Json
    trend: Intervals
    """The site's figures over time, in the order of recording."""


def build_report(history: History, period: TimeRange) -> Report:
    history.require_records(period)
    by_device_list: dict[DeviceList, Intervals] = {}
    episodes = [Episodes("active"), Episodes("shadow")]
    trend: Intervals = {}
    step_s = 0.01
    for device_list, table in history.intervals(period, history.device_lists(period)):
        # The entry is removed and inserted again, so that the dict ends with the most recent device list.
        by_device_list[device_list] = total(join([by_device_list.pop(device_list, {}), total(table)]))
        for finder in episodes:
            finder.add(device_list, table)
        trend = coarsen(join([trend, site_figures(table, device_list)]), step_s)
        while row_count(trend) > _MOST_CHART_POINTS and step_s < 1e10:
            trend = coarsen(trend, step_s := 2 * step_s)
    if not by_device_list:
        raise history.nothing_readable()

    events, event_count = history.events(period, _MOST_EVENTS)
    devices = _devices(by_device_list)
    figures = {
        "format": REPORT_FORMAT,
        **_site(total(trend), devices),
        "bands_pu": list(dict.fromkeys((each.v_min_pu, each.v_max_pu) for each in reversed(by_device_list))),
        "inverters": [device for device in devices if device["mode"] != "meter"],
        "meters": [device for device in devices if device["mode"] == "meter"],
        "episodes": sorted((e for finder in episodes for e in finder.found()), key=lambda e: e["from_s"]),
        "events": [event_status(event) for event in events],
        "event_count": event_count,
        "damaged_blocks": history.damaged_blocks,
    }
    return Report(figures, trend)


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
        "lost_kwh": lost,
        "curtailed_pct": _pct(lost, produced + lost),
        "would_lose_kwh": site["would_lose_kwh"],
        "availability_pct": _pct(
            sum(d["answering_s"] for d in devices), sum(d["recorded_s"] for d in devices)
        ),
        "writes": sum(device["writes"] for device in devices),
        "errors": sum(device["errors"] for device in devices),
    }


def _devices(by_device_list: dict[DeviceList, Intervals]) -> list[Json]:
    """The figures of each device.

    An inverter that changed its mode is listed once for each mode, because its setpoints were sent in only
    one of them.
    """
    parts: dict[tuple[str, str], list[Intervals]] = defaultdict(list)
    for device_list, whole in reversed(by_device_list.items()):
        modes = ["active" if active else "shadow" for active in device_list.active] + ["meter"] * len(
            device_list.meters
        )
        for index, key in enumerate(zip(device_list.devices, modes, strict=True)):
            own = {
                name: column[:, index : index + 1]
                for name, column in whole.items()
                if column.ndim == 2 and (key[1] != "meter" or name in _OF_EVERY_DEVICE)
            }
            parts[key].append(own | {name: whole[name] for name in _OF_THE_SITE})
    return [_device(name, mode, total(join(tables))) for (name, mode), tables in parts.items()]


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
        "writes": round(own["writes"]),
        "errors": round(own["errors"]),
    }
    return figures if mode == "meter" else figures | _inverter(mode, whole)


def _inverter(mode: str, whole: Intervals) -> Json:
    own, produced = _values(whole), produced_kwh(whole).item()
    lost_by_reason = _largest_first(by_reason(whole, LOST_FOR))
    lost = math.fsum(lost_by_reason.values())
    # In shadow mode nothing was held back, so what was produced is all that was available.
    available = produced + lost if mode == "active" else produced
    return {
        "produced_kwh": produced,
        "lost_kwh": lost,
        "curtailed_pct": _pct(lost, available),
        "lost_kwh_by_reason": lost_by_reason,
        "seconds_by_reason": _largest_first(by_reason(whole, SECONDS_FOR)),
        "p_limited_s": own["p_limited_s"],
        "p_limit_low_kw": _known(own["p_limit_low_kw"]),
        "q_set_s": own["q_set_s"],
        "q_set_low_kvar": _known(own["q_set_low_kvar"]),
        "q_set_high_kvar": _known(own["q_set_high_kvar"]),
    }


def _values(single: Intervals) -> dict[str, float]:
    return {name: column.item() for name, column in single.items()}


def _largest_first(single: Intervals) -> dict[str, float]:
    ranked = sorted(_values(single).items(), key=lambda item: -item[1])
    return {name: value for name, value in ranked if value > 0}


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _pct(part: float, whole: float) -> float | None:
    return min(round(100 * part / whole, 4), 100.0) if whole > 0 else None
