"""Compares a cycle with what the controller holds: the band, its mean, and the limits at meters."""

from typing import NamedTuple

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats, all_of
from edge_ctrl.control.signals import Doubt
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.tables.measurement import Phase, Quantity

# Feedback overshoots a limit briefly whenever the sun rises fast. An excursion is serious once it is larger
# than this, or has lasted longer than the loop needs to end it.
_LARGE_EXCESS_PU = 0.005
_LARGE_EXCESS_SHARE = 0.05
_LAGS_TO_END_AN_EXCURSION = 2


class MeterLimit(NamedTuple):
    meter: str
    key: str
    """The key of the site file, which ends in the unit of `limit` and `actual`."""
    limit: float
    actual: float
    """NaN without a believed reading. A current is that of the highest phase."""


def believed_values(record: CycleRecord) -> Floats:
    """Per measurement, with NaN for a bad reading, for one that is stuck, and for a reversed meter's flow."""
    snapshot, decision = record.snapshot, record.decision
    if all_of(is_good := decision.is_good) and not decision.suspects and decision.is_reversed is None:
        return snapshot.values
    measurements = snapshot.measurements
    is_believed = is_good[measurements.device]
    if decision.is_reversed is not None:
        is_believed &= ~decision.is_reversed
    for each in decision.suspects:
        is_believed[measurements.rows.index(each.measurement)] &= each.doubt is not Doubt.STUCK
    return np.where(is_believed, snapshot.values, np.nan)


def feeder_voltages_pu(record: CycleRecord) -> Floats:
    """Per measurement: the believed voltages that the site file does not ignore, and otherwise NaN."""
    v_pu, ignored = record.snapshot.measurements.voltages(believed_values(record)), record.snapshot.ignored
    return v_pu if ignored is None else np.where(ignored, np.nan, v_pu)


def mean_voltages_pu(record: CycleRecord) -> tuple[Floats, Floats]:
    """Per device: the sliding mean of its highest and of its lowest phase. NaN without `average_s`."""
    measurements, means = record.snapshot.measurements, record.decision.mean_values
    if means is None:
        return (np.full(len(record.devices), np.nan),) * 2
    means = measurements.voltages(means)
    return np.fmax.reduceat(means, measurements.first), np.fmin.reduceat(means, measurements.first)


def voltage_doubts(record: CycleRecord) -> dict[int, str]:
    """By the device's index: "stuck", "immovable" or "biased" as the controller finds, or "ignored"."""
    measurements, ignored = record.snapshot.measurements, record.snapshot.ignored
    doubts = {
        measurements.device_names.index(each.measurement.device): each.doubt.name.lower()
        for each in record.decision.suspects
        if each.measurement.is_voltage
    }
    if ignored is not None:
        doubts |= dict.fromkeys(measurements.device[ignored & measurements.is_voltage].tolist(), "ignored")
    return doubts


def above_and_below_pu(record: CycleRecord) -> tuple[Floats, Floats]:
    """Per measurement: how far one of `feeder_voltages_pu`, or its mean, lies beyond each of its bounds."""
    control, v_pu = record.site.control, feeder_voltages_pu(record)
    lowest_pu, highest_pu = control.peak_band_pu
    above_pu, below_pu = v_pu - highest_pu, lowest_pu - v_pu
    if (means := record.decision.mean_values) is None:
        return above_pu, below_pu
    means = np.where(np.isnan(v_pu), np.nan, means)
    return np.fmax(above_pu, means - control.v_max_pu), np.fmax(below_pu, control.v_min_pu - means)


def voltage_excess_pu(record: CycleRecord) -> Floats:
    """Per device: the largest of `above_and_below_pu`. It is negative inside, and NaN if nothing counts."""
    return np.fmax.reduceat(np.maximum(*above_and_below_pu(record)), record.snapshot.measurements.first)


def meter_limits(record: CycleRecord) -> list[MeterLimit]:
    site, snapshot, limits = record.site, record.snapshot, []
    if not any(meter.has_limit for meter in site.meters):
        return []
    believed = believed_values(record)
    for device, meter in enumerate(site.meters, start=len(site.inverters)):
        if not meter.has_limit:
            continue
        rows = np.flatnonzero(snapshot.measurements.device == device)
        values = {snapshot.measurements.rows[row][1:]: believed[row] for row in rows}
        export_kw = values.get((Quantity.POWER_KW, Phase.ALL), np.nan)
        currents_a = [value for (quantity, _), value in values.items() if quantity is Quantity.CURRENT_A]
        for key, limit, actual in (
            ("export_max_kw", meter.export_max_kw, export_kw),
            ("import_max_kw", meter.import_max_kw, -export_kw),
            ("current_max_a", meter.current_max_a, np.max(currents_a or np.nan)),
        ):
            if limit is not None:
                limits.append(MeterLimit(meter.name, key, limit, float(actual)))
    return limits


class Excursion:
    """Tells a brief, small excursion from a serious one, so that the verdict does not flash.

    Time beyond the limit adds up, and time inside takes it off again. An excursion that keeps coming back
    therefore becomes serious too, and stays so until that time has been made up.
    """

    def __init__(self) -> None:
        self.is_serious = False
        self._beyond_s = 0.0

    def add(self, span_s: float, allowed_s: float, *, is_beyond: bool, is_large: bool) -> None:
        self._beyond_s = min(max(self._beyond_s + (span_s if is_beyond else -span_s), 0.0), allowed_s)
        self.is_serious = is_large or self._beyond_s >= allowed_s or (self.is_serious and self._beyond_s > 0)


class Excursions:
    def __init__(self) -> None:
        self.of_band, self.of_meters = Excursion(), Excursion()

    def add(self, record: CycleRecord) -> None:
        span_s, allowed_s = record.site.control.period_s, _allowed_s(record.site)
        excess_pu = np.fmax.reduce(voltage_excess_pu(record))
        self.of_band.add(
            span_s, allowed_s, is_beyond=excess_pu > 0, is_large=bool(excess_pu > _LARGE_EXCESS_PU)
        )
        beyond = [each for each in meter_limits(record) if each.actual > each.limit]
        # A limit of zero has no share, so only the time counts there.
        is_large = any(each.actual > (1 + _LARGE_EXCESS_SHARE) * each.limit > 0 for each in beyond)
        self.of_meters.add(span_s, allowed_s, is_beyond=bool(beyond), is_large=is_large)


def _allowed_s(site: Site) -> float:
    return _LAGS_TO_END_AN_EXCURSION * (site.control.response_time_s + site.control.period_s)
