"""What a probe has seen, step by step. A device that was mostly away is left out only at the end."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edge_ctrl.commission.movements import Movements
from edge_ctrl.commission.rig import PLAUSIBLE_PU, mean
from edge_ctrl.control.arrays import Floats, Mask, places
from edge_ctrl.tables.measurement import Measurement, Quantity

# A step counts only if it has every device that is kept, so one that misses more than this costs too many.
_MOST_MISSED_SHARE = 0.3


class Usable(NamedTuple):
    movements: Movements
    moved: Mask
    """For each P and then each Q of the inverters that are kept, like the next."""
    unresponsive: Mask


class ProbeRecord:
    def __init__(self, inverter_names: Sequence[str]) -> None:
        self._inverter_names = inverter_names
        self._layouts: list[tuple[Measurement, ...]] = [()]
        self._steps: list[tuple[int, Floats]] = []
        """Each step's values, with the number of their layout. That grows when a device is first read."""
        self._inputs_kw: list[Floats] = []
        self._planned_kw: list[Floats] = []

    def add(
        self, cycles: Sequence[Mapping[Measurement, float]], inputs_kw: Floats, planned_kw: Floats
    ) -> None:
        layout = tuple(row for row in cycles[-1] if row.quantity is not Quantity.CURRENT_A)
        if layout != self._layouts[-1]:
            self._layouts.append(layout)
        values = mean([np.array([cycle.get(row, math.nan) for row in layout]) for cycle in cycles])
        self._steps.append((len(self._layouts) - 1, values))
        self._inputs_kw.append(inputs_kw)
        self._planned_kw.append(planned_kw)

    def usable(self) -> Usable:
        rows, values = self._layouts[-1], self._values()
        is_known = np.isnan(values).mean(axis=0) <= _MOST_MISSED_SHARE
        seen = {row.device for row, known in zip(rows, is_known, strict=True) if known and row.is_voltage}
        kept = [at for at, row in enumerate(rows) if is_known[at] and row.device in seen]
        columns = np.tile([name in seen for name in self._inverter_names], 2)
        values, is_voltage = values[:, kept], [rows[at].is_voltage for at in kept]
        inputs_kw, planned_kw = (np.array(each)[:, columns] for each in (self._inputs_kw, self._planned_kw))
        is_whole = np.isfinite(np.hstack([values[:, is_voltage], inputs_kw])).all(axis=1)
        moved: Mask = np.count_nonzero(planned_kw, axis=0) > 0
        inputs_kw, planned_kw = inputs_kw[is_whole], planned_kw[is_whole]

        names = [name for name in self._inverter_names if name in seen]
        movements = Movements(names, [rows[at] for at in kept], int(moved.sum()))
        if moved.any():
            movements.add(values[is_whole], np.hstack([inputs_kw, planned_kw[:, moved]]))
            movements.end_stretch()
        asked_kw, given_kw = np.diff(planned_kw, axis=0), np.diff(inputs_kw, axis=0)
        return Usable(movements, moved, (asked_kw * given_kw).sum(axis=0) < 0.5 * (asked_kw**2).sum(axis=0))

    def _values(self) -> Floats:
        """A row for each step, in the last layout. An implausible voltage is NaN."""
        rows = self._layouts[-1]
        sources = [places(rows, layout) for layout in self._layouts]
        # A place of -1 picks the NaN at the end.
        values = np.array([np.append(each, math.nan)[sources[layout]] for layout, each in self._steps])
        is_plausible = (values > PLAUSIBLE_PU[0]) & (values < PLAUSIBLE_PU[1])
        return np.where(is_plausible | [not row.is_voltage for row in rows], values, np.nan)
