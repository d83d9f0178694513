"""Finds each episode of curtailment, with the energy lost, the reasons and the inverters affected."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from edge_ctrl.control.arrays import Mask
from edge_ctrl.observe.history.aggregation import (
    LOST_FOR,
    by_reason,
    known_loss_kwh,
    loss_unknown_s,
    lost_kwh,
)
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, select, total
from edge_ctrl.observe.status.document import Json

LONGEST_PAUSE_S = 300.0
_MOST_NAMED = 5


@dataclass(slots=True)
class _Episode:
    from_s: float
    to_s: float
    v_high_pu: float = 0.0
    v_high_at: str | None = None
    loss_unknown_s: float = 0.0
    by_inverter: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    by_reason: Counter[str] = field(default_factory=Counter)


class Episodes:
    """Finds the episodes of the active inverters, or those of the inverters in shadow mode.

    The intervals must be added in the order of recording.
    """

    def __init__(self, mode: str) -> None:
        self._mode = mode
        self._ended: list[Json] = []
        self._open: _Episode | None = None

    def add(self, device_list: DeviceList, table: Intervals) -> None:
        ours = np.array(device_list.active) == (self._mode == "active")
        rows = np.flatnonzero((lost_kwh(table) + loss_unknown_s(table))[:, ours].any(axis=1))
        if not len(rows):
            return
        pauses_s = table["start_s"][rows[1:]] - table["end_s"][rows[:-1]]
        for run in np.split(rows, np.flatnonzero(np.abs(pauses_s) > LONGEST_PAUSE_S) + 1):
            self._extend(device_list, ours, total(select(table, run)))

    def found(self) -> list[Json]:
        return [*self._ended, self._describe(self._open)] if self._open else self._ended

    def _extend(self, device_list: DeviceList, ours: Mask, run: Intervals) -> None:
        from_s, to_s = float(run["start_s"][0]), float(run["end_s"][0])
        if self._open is None or abs(from_s - self._open.to_s) > LONGEST_PAUSE_S:
            if self._open:
                self._ended.append(self._describe(self._open))
            self._open = _Episode(from_s, to_s)
        episode = self._open
        episode.to_s = max(episode.to_s, to_s)
        v_high_pu = np.nan_to_num(run["v_high_pu"][0])
        if v_high_pu.max() > episode.v_high_pu:
            episode.v_high_pu, episode.v_high_at = (
                float(v_high_pu.max()),
                device_list.devices[v_high_pu.argmax()],
            )
        kwh, unknown_s = lost_kwh(run)[0], loss_unknown_s(run)[0] * ours
        episode.loss_unknown_s += float(unknown_s.sum())
        for at in np.flatnonzero((kwh + unknown_s) * ours).tolist():
            episode.by_inverter[device_list.inverters[at]] += float(kwh[at])
        lost = by_reason(run, LOST_FOR)
        episode.by_reason += Counter({reason: float(each[0] @ ours) for reason, each in lost.items()})

    def _describe(self, episode: _Episode) -> Json:
        return {
            "mode": self._mode,
            "from_s": episode.from_s,
            "to_s": episode.to_s,
            "lost_kwh": known_loss_kwh(episode.by_reason.total(), episode.loss_unknown_s),
            "loss_unknown_s": episode.loss_unknown_s,
            "lost_kwh_by_reason": dict(episode.by_reason.most_common()),
            "inverters": len(episode.by_inverter),
            "most_affected": [name for name, _ in Counter(episode.by_inverter).most_common(_MOST_NAMED)],
            "v_high_pu": episode.v_high_pu or None,
            "v_high_at": episode.v_high_at,
        }
