"""The sliding means of the true readings in shadow mode.

The controller's own means then include the effect of setpoints that were never sent. They stay in the band
whatever the feeder does, so they must not be shown or judged as measurements.
"""

from dataclasses import replace

import numpy as np

from edge_ctrl.control.tuning import MEAN_BLOCKS
from edge_ctrl.observe.limits import believed_values
from edge_ctrl.observe.record import CycleRecord


class MeasuredMeans:
    def __init__(self) -> None:
        self._window: object = None
        """The measurements and the `average_s` that the sums belong to."""
        self._block = 0
        self._sums = np.zeros((MEAN_BLOCKS, 2, 0))
        """A ring of equal blocks of time, with the sum and the number of each measurement's readings."""

    def put_into(self, record: CycleRecord) -> CycleRecord:
        """Call this with every record. One of an active site, or of a site without a mean, stays as it is."""
        snapshot, average_s = record.snapshot, record.site.control.average_s
        if not (snapshot.in_shadow and average_s):
            self._window = None
            return record
        block = int(snapshot.now_s * MEAN_BLOCKS // average_s)
        if self._window != (window := (snapshot.measurements.rows, average_s)):
            self._window, self._block = window, block
            self._sums = np.zeros((MEAN_BLOCKS, 2, len(snapshot.values)))
        self._sums[np.arange(max(self._block, block - MEAN_BLOCKS) + 1, block + 1) % MEAN_BLOCKS] = 0
        self._block, values = block, believed_values(record)
        is_known = np.isfinite(values)
        self._sums[block % MEAN_BLOCKS] += np.where(is_known, values, 0.0), is_known
        total, count = self._sums.sum(axis=0)
        means = total / np.where(count, count, np.nan)
        return replace(record, decision=replace(record.decision, mean_values=means))
