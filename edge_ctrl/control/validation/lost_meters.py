"""Decides whether the meters that limits and export orders rest on can still be believed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_ctrl.config.limits import LimitedMeter
from edge_ctrl.control import tuning
from edge_ctrl.control.arrays import Floats, Mask, any_of
from edge_ctrl.control.cycle import Cycle
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.signals import Alarm, Quality
from edge_ctrl.control.validation.bad_data import Readings
from edge_ctrl.tables.measurement import Phase


class Meters(NamedTuple):
    seen_at_s: Floats | float
    """Per measurement: when it last had a good value, or when it was first looked for."""
    first_values: Floats
    """Per measurement: its first good value after a start, plus the frequency, or NaN until then."""
    awaited_since_s: float | None
    """The time of the start, until every meter that is needed has shown that it is alive."""
    alarms: Alarm = Alarm(0)
    unguarded: bool = False
    """A limit of the site file has lost its meter."""
    has_export: bool = True
    """An export order can be held at its meter."""
    is_reversed: Mask | None = None


def initial_meters(measurements: int, clock_s: float) -> Meters:
    return Meters(np.full(measurements, clock_s), np.full(measurements, np.nan), clock_s)


class MeterWatch:
    def __init__(self, measurements: Measurements, meters: Sequence[LimitedMeter]) -> None:
        by_name, self._device = {meter.name: meter for meter in meters}, measurements.device
        self._for_limit, self._for_order = np.zeros((2, len(measurements.rows)), dtype=bool)
        for index, row in enumerate(measurements.rows):
            if not row.is_voltage and (meter := by_name.get(row.device)):
                limits, is_total = meter.limits, row.phase is Phase.ALL
                self._for_limit[index] = limits.has_limit if is_total else limits.current_max_a is not None
                self._for_order[index] = meter.takes_orders and is_total
        self._is_needed = any_of(self._for_limit | self._for_order)

    def step(self, now: Cycle, old: Meters, readings: Readings, votes: Floats) -> tuple[Meters, Readings]:
        """`votes` say which way each power counts. The flows of a reversed meter are left out."""
        if not self._is_needed:
            return Meters(old.seen_at_s, old.first_values, None, has_export=False), readings
        seen_at_s = np.where(np.isnan(readings.values), old.seen_at_s, now.clock_s)
        # A stale reading is old already. Any other gap may last as long before the meter counts as lost.
        seen_at_s[(readings.quality == Quality.STALE)[self._device]] = -np.inf
        is_lost = seen_at_s < now.clock_s - now.timeouts.stale_after_s
        # Only a reading brings a lost meter back, and not a reload that allows a longer gap.
        seen_at_s[is_lost] = -np.inf
        is_reversed = self._of_same_meter(votes <= -tuning.DECIDING_VOTES)
        alarms = Alarm.METER_LOST if any_of(is_lost & self._for_limit) else Alarm(0)
        if any_of(is_reversed := is_reversed & ~now.model.measurements.is_voltage):
            alarms |= Alarm.METER_REVERSED
            readings = readings._replace(values=np.where(is_reversed, np.nan, readings.values))
        is_useless = is_lost | is_reversed
        has_export = any_of(self._for_order & ~is_useless)
        unguarded = any_of(is_useless & self._for_limit)
        return Meters(
            seen_at_s,
            *self._awaited(now, old, readings.values),
            alarms,
            unguarded,
            has_export,
            is_reversed if any_of(is_reversed) else None,
        ), readings

    def _awaited(self, now: Cycle, old: Meters, values: Floats) -> tuple[Floats, float | None]:
        """To a new process, a frozen meter looks like a steady one until its reading should have changed."""
        if old.awaited_since_s is None or now.clock_s > old.awaited_since_s + now.timeouts.frozen_after_s:
            return old.first_values, None
        is_needed = self._for_limit | (self._for_order & (now.snapshot.export_max_kw < np.inf))
        if now.snapshot.frequency_hz is not None:
            # The grid's frequency never rests, so it shows life where the flows are steady.
            values = values + np.nan_to_num(now.snapshot.frequency_hz)[self._device]
        is_alive = self._of_same_meter(np.abs(values - old.first_values) > 0)
        first_values = np.where(np.isnan(old.first_values), values, old.first_values)
        return first_values, old.awaited_since_s if any_of(is_needed & ~is_alive) else None

    def _of_same_meter(self, chosen: Mask) -> Mask:
        return np.isin(self._device, self._device[chosen]) if any_of(chosen) else chosen
