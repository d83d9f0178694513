"""The history as CSV: the log that `identify` reads, or every setpoint with its reason."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.history.aggregation import SECONDS_FOR, by_reason, lost_kwh
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, row_count, select
from edge_ctrl.observe.history.reader import History
from edge_ctrl.observe.history.time_range import TimeRange, local_time
from edge_ctrl.observe.status.document import Json
from edge_ctrl.tables.log.reading import LogRow, log_lines
from edge_ctrl.tables.names import to_cell

_DECISION_COLUMNS = (
    "v_high_pu",
    "v_low_pu",
    "p_kw",
    "q_kvar",
    "p_available_kw",
    "p_limit_kw",
    "q_set_kvar",
    "lost_kwh",
    "writes",
)


class Export:
    """Generates the CSV lines as they are consumed. `summary` describes the lines generated so far."""

    def __init__(self, history: History, period: TimeRange, now: DeviceList) -> None:
        history.require_records(period)
        self._history, self._period = history, period
        self._device_lists = history.device_lists(period)
        # Devices that have left the site keep their columns, after those of the present devices.
        device_lists = [now, *self._device_lists.values()]
        self._inverters = list(
            dict.fromkeys(chain.from_iterable(device_list.inverters for device_list in device_lists))
        )
        devices = dict.fromkeys(chain(self._inverters, *(device_list.meters for device_list in device_lists)))
        self._meters = list(devices)[len(self._inverters) :]
        self._intervals, self._from_s, self._to_s = 0, math.inf, -math.inf

    def log_lines(self) -> Iterator[str]:
        return log_lines(self._inverters, self._meters, self._log_rows())

    def decision_lines(self) -> Iterator[str]:
        yield ",".join(["time", "duration_s", "inverter", "mode", "reason", *_DECISION_COLUMNS]) + "\n"
        for device_list, table in self._tables():
            yield from _decision_lines(device_list, table | {"lost_kwh": lost_kwh(table)})

    def summary(self) -> Json:
        return {
            "intervals": self._intervals,
            "from_s": self._from_s,
            "to_s": self._to_s,
            "inverters": self._inverters,
            "meters": self._meters,
            "damaged_blocks": self._history.damaged_blocks,
        }

    def _tables(self) -> Iterator[tuple[DeviceList, Intervals]]:
        for device_list, stored in self._history.intervals(self._period, self._device_lists):
            if count := row_count(table := select(stored, stored["recorded_s"] > 0)):
                self._intervals += count
                self._from_s = min(self._from_s, float(table["start_s"].min()))
                self._to_s = max(self._to_s, float(table["end_s"].max()))
                yield device_list, table
        if not self._intervals:
            raise self._history.nothing_readable()

    def _log_rows(self) -> Iterator[LogRow]:
        for device_list, table in self._tables():
            v_pu = _rearranged(table["v_pu"], device_list.devices, self._inverters + self._meters)
            p_kw = _rearranged(table["p_kw"], device_list.inverters, self._inverters)
            q_kvar = _rearranged(table["q_kvar"], device_list.inverters, self._inverters)
            yield from zip(table["start_s"].tolist(), v_pu, p_kw, q_kvar, strict=True)


def _rearranged(values: Floats, names: Sequence[str], wanted: Sequence[str]) -> Floats:
    position = {name: index for index, name in enumerate(wanted)}
    result = np.full((len(values), len(wanted)), np.nan)
    result[:, [position[name] for name in names]] = values
    return result


def _decision_lines(device_list: DeviceList, table: Intervals) -> Iterator[str]:
    count = len(device_list.inverters)
    pairs = zip(device_list.inverters, device_list.active, strict=True)
    labels = [f"{to_cell(name)},{'active' if active else 'shadow'}" for name, active in pairs]
    values = np.stack([table[name][:, :count] for name in _DECISION_COLUMNS], axis=-1)
    reasons = by_reason(table, SECONDS_FOR)
    reason_s = np.stack(list(reasons.values()), axis=-1)
    template = ",".join(["%.6g"] * len(_DECISION_COLUMNS))
    for row, (start_s, duration_s) in enumerate(zip(table["start_s"], table["recorded_s"], strict=True)):
        when = f"{local_time(start_s).isoformat(timespec='milliseconds')},{duration_s:.3f}"
        for label, seconds, numbers in zip(labels, reason_s[row].tolist(), values[row].tolist(), strict=True):
            cells = (template % tuple(numbers)).replace("nan", "")
            yield f"{when},{label},{_longest_first(reasons, seconds)},{cells}\n"


def _longest_first(reasons: Iterable[str], seconds: list[float]) -> str:
    ranked = sorted(zip(seconds, reasons, strict=True), reverse=True)
    return " ".join(reason for spent_s, reason in ranked if spent_s > 0)
