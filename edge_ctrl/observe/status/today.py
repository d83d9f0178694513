"""Totals since the gateway's local midnight."""

from datetime import datetime, time

import numpy as np

from edge_ctrl.observe.history.aggregation import loss_unknown_s, lost_kwh, produced_kwh
from edge_ctrl.observe.history.device_list import DeviceList, by_name
from edge_ctrl.observe.history.intervals import Intervals
from edge_ctrl.observe.status.document import Json, numbers

_TIMES = ("recorded_s", "site_good_s", "site_outside_s", "site_beyond_limit_s")
_OF_INVERTERS = ("produced_kwh", "lost_kwh", "would_lose_kwh", "loss_unknown_s")


def midnight_before(wall_time_s: float) -> float:
    return datetime.combine(datetime.fromtimestamp(wall_time_s), time()).timestamp()


class Today:
    """The site's totals include the inverters that have left it since midnight."""

    def __init__(self, device_list: DeviceList) -> None:
        self._device_list = device_list
        self._begin(0.0)

    def _begin(self, midnight_s: float) -> None:
        self._midnight_s = midnight_s
        self._of_site = np.zeros(len(_TIMES) + len(_OF_INVERTERS))
        self._of_inverters = np.zeros((len(_OF_INVERTERS), len(self._device_list.inverters)))

    def add(self, table: Intervals) -> None:
        """The table's times must be by the wall clock, and its devices those last given to `follow`."""
        midnight_s = midnight_before(table["start_s"][-1])
        if midnight_s != self._midnight_s:
            self._begin(midnight_s)
        rows = table["start_s"] >= midnight_s
        # Release 0.1.0 judged single readings only, and stored no other time.
        table = {"site_beyond_limit_s": table["site_outside_s"]} | table
        lost, active = lost_kwh(table), np.array(self._device_list.active)
        columns = (produced_kwh(table), lost * active, lost * ~active, loss_unknown_s(table))
        gains = np.array([column[rows].sum(axis=0) for column in columns])
        self._of_inverters += gains
        self._of_site += [*(table[name][rows].sum() for name in _TIMES), *gains.sum(axis=1)]

    def follow(self, device_list: DeviceList) -> None:
        old, self._device_list = self._device_list, device_list
        self._of_inverters = by_name(self._of_inverters, old.inverters, device_list.inverters, 0.0)

    def prepend(self, earlier: "Today") -> None:
        if earlier._midnight_s == self._midnight_s:
            earlier.follow(self._device_list)
            self._of_site += earlier._of_site
            self._of_inverters += earlier._of_inverters

    def of_site(self) -> Json:
        keys = ("recorded_s", "good_s", "outside_s", "beyond_limit_s", *_OF_INVERTERS)
        return dict(zip(keys, numbers(self._of_site, 4), strict=True))

    def of_inverters(self) -> list[Json]:
        columns = [numbers(column, 4) for column in self._of_inverters]
        return [dict(zip(_OF_INVERTERS, row, strict=True)) for row in zip(*columns, strict=True)]
