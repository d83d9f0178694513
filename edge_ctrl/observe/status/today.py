"""Totals since the gateway's local midnight."""

from collections.abc import Sequence
from datetime import datetime, time

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.observe.history.aggregation import energies, known_loss_kwh
from edge_ctrl.observe.history.device_list import DeviceList, by_name
from edge_ctrl.observe.history.intervals import Intervals
from edge_ctrl.observe.status.document import Json, numbers

_TIMES = ("recorded_s", "site_good_s", "site_outside_s", "site_beyond_limit_s")
_OF_INVERTERS = ("produced_kwh", "lost_kwh", "would_lose_kwh", "loss_unknown_s")


def midnight_before(wall_time_s: float) -> float:
    return datetime.combine(datetime.fromtimestamp(wall_time_s), time()).timestamp()


class Today:
    """An inverter that has left today stays in the site's totals, and finds its own if it returns."""

    def __init__(self, device_list: DeviceList) -> None:
        self._device_list = device_list
        self._begin(0.0)

    def _begin(self, midnight_s: float) -> None:
        self._midnight_s = midnight_s
        self._times_s = np.zeros(len(_TIMES))
        self._names: tuple[str, ...] = ()
        self._of_inverters: Floats = np.zeros((len(_OF_INVERTERS), 0))

    def add(self, table: Intervals) -> None:
        """The table's times must be by the wall clock, and its devices those last given to `follow`."""
        midnight_s = midnight_before(table["start_s"][-1])
        if midnight_s != self._midnight_s:
            self._begin(midnight_s)
        rows = table["start_s"] >= midnight_s
        # Release 0.1.0 judged single readings only, and stored no other time.
        table = {"site_beyond_limit_s": table["site_outside_s"]} | table
        columns = energies(table, self._device_list)
        gains = np.array([columns[name][rows].sum(axis=0) for name in _OF_INVERTERS])
        self._gain(gains, self._device_list.inverters)
        self._times_s += [table[name][rows].sum() for name in _TIMES]

    def _gain(self, gains: Floats, names: tuple[str, ...]) -> None:
        known, self._names = self._names, tuple(dict.fromkeys(self._names + names))
        earlier = by_name(self._of_inverters, known, self._names, 0.0)
        self._of_inverters = earlier + by_name(gains, names, self._names, 0.0)

    def follow(self, device_list: DeviceList) -> None:
        self._device_list = device_list

    def prepend(self, earlier: "Today") -> None:
        if earlier._midnight_s == self._midnight_s:
            self._times_s += earlier._times_s
            self._gain(earlier._of_inverters, earlier._names)

    def of_site(self) -> Json:
        keys = ("recorded_s", "good_s", "outside_s", "beyond_limit_s")
        times = dict(zip(keys, numbers(self._times_s, 4), strict=True))
        return times | _energies(numbers(self._of_inverters.sum(axis=1), 4))

    def of_inverters(self) -> list[Json]:
        present = by_name(self._of_inverters, self._names, self._device_list.inverters, 0.0)
        return list(map(_energies, zip(*(numbers(column, 4) for column in present), strict=True)))


def _energies(values: Sequence[float | None]) -> Json:
    totals = dict(zip(_OF_INVERTERS, values, strict=True))
    return totals | {"lost_kwh": known_loss_kwh(totals["lost_kwh"], totals["loss_unknown_s"])}
