"""The history as CSV: the log that `identify` reads, or every setpoint with its reason."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.history.aggregation import SECONDS_FOR, by_reason, loss_unknown_s, lost_kwh
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, column_of, row_count, select
from edge_ctrl.observe.history.phases import OF_METERS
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
    "loss_unknown_s",
)
# For each of the history's columns by phase or at a meter, what follows the device's name in the log.
_DETAILS = {
    f"{prefix}{quantity}.{letter}": f"{letter}.{quantity}"
    for prefix, quantity in (("", "v_pu"), *((OF_METERS, flow) for flow in ("current_a", "p_kw", "q_kvar")))
    for letter in "abc"
} | {f"{OF_METERS}p_kw": "p_kw"}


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
        details = self._details()
        headings = [
            f"{device}.{_DETAILS[column]}" for column, devices in details.items() for device in devices
        ]
        return log_lines(self._inverters, self._meters, self._log_rows(details), headings)

    def decision_lines(self) -> Iterator[str]:
        yield ",".join(["time", "duration_s", "inverter", "mode", "reason", *_DECISION_COLUMNS]) + "\n"
        for device_list, table in self._tables():
            known_kwh, unknown_s = lost_kwh(table), loss_unknown_s(table)
            losses = {"lost_kwh": np.where((known_kwh == 0) & (unknown_s > 0), np.nan, known_kwh)}
            yield from _decision_lines(device_list, table | losses | {"loss_unknown_s": unknown_s})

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

    def _details(self) -> dict[str, list[str]]:
        """For each column of `_DETAILS`, the devices that have a value in it at some time in the period."""
        found: set[tuple[str, str]] = set()
        for device_list, table in self._history.intervals(self._period, self._device_lists):
            for column in _DETAILS.keys() & table.keys():
                having = np.flatnonzero(np.isfinite(table[column]).any(axis=0))
                found.update((column, _owners(device_list, column)[index]) for index in having)
        devices = self._inverters + self._meters
        return {column: [each for each in devices if (column, each) in found] for column in _DETAILS}

    def _log_rows(self, details: dict[str, list[str]]) -> Iterator[LogRow]:
        for device_list, table in self._tables():
            v_pu = _rearranged(table["v_pu"], device_list.devices, self._inverters + self._meters)
            p_kw = _rearranged(table["p_kw"], device_list.inverters, self._inverters)
            q_kvar = _rearranged(table["q_kvar"], device_list.inverters, self._inverters)
            values = [v_pu]
            for column, devices in details.items():
                owners = _owners(device_list, column)
                values.append(_rearranged(column_of(table, column, (len(owners),)), owners, devices))
            yield from zip(table["start_s"].tolist(), np.hstack(values), p_kw, q_kvar, strict=True)


def _owners(device_list: DeviceList, column: str) -> tuple[str, ...]:
    return device_list.meters if column.startswith(OF_METERS) else device_list.devices


def _rearranged(values: Floats, names: Sequence[str], wanted: Sequence[str]) -> Floats:
    position = {name: index for index, name in enumerate(names)}
    padded = np.column_stack([values, np.full(len(values), np.nan)])
    return padded[:, [position.get(name, -1) for name in wanted]]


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
