"""The site's powers as a whole, which is how orders and a control room see it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from device_drivers.contract import OperatingState
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.control.signals import Quality, Snapshot
from edge_ctrl.control.validation.bad_data import are_fresh
from edge_ctrl.observe.limits import feeder_voltages_pu
from edge_ctrl.observe.record import CycleRecord, DeviceStatus
from edge_ctrl.runtime.devices.snapshot import export_sign


@dataclass(frozen=True, slots=True)
class Totals:
    """The sums are over the good readings, and None stands for a figure that nothing measures."""

    rated_kw: float
    """As `summed_ratings_kw`."""
    production_kw: float | None
    reactive_power_kvar: float | None
    available_kw: float | None
    unmeasured_kw: float
    """What the inverters without a good reading are likely to add to the production."""
    export_kw: float | None
    v_high_pu: float | None
    v_low_pu: float | None


def totals_of(record: CycleRecord) -> Totals:
    snapshot, decision = record.snapshot, record.decision
    ratings_kw = likely_ratings_kw(record.site, snapshot.fleet, record.devices)
    count, is_good = len(ratings_kw), decision.quality == Quality.GOOD
    is_asleep = decision.quality[:count] == Quality.ASLEEP

    def known(values: Floats) -> Floats:
        return np.where(is_asleep, 0.0, np.where(is_good[:count], values, np.nan))

    p_kw, available_kw = known(snapshot.p_kw), known(record.losses.p_available_kw)
    unmeasured_kw = 0.0
    if (is_unmeasured := np.isnan(p_kw)).any():
        # They are taken to have as much sun as the others. Where a limit hides that, it may be full sun.
        guess_kw = np.where(np.isnan(available_kw), ratings_kw, available_kw)
        sunshine = guess_kw[~is_unmeasured].sum() / (ratings_kw[~is_unmeasured].sum() or np.inf)
        limits_kw = ceilings_kw(record.site, snapshot, record.devices)
        unmeasured_kw = float(np.fmin(sunshine * ratings_kw, limits_kw)[is_unmeasured].sum())
    v_pu = (all_pu := feeder_voltages_pu(record))[~np.isnan(all_pu)]
    return Totals(
        rated_kw=float(ratings_kw.sum()),
        production_kw=_sum(p_kw),
        reactive_power_kvar=_sum(known(snapshot.q_kvar)),
        available_kw=None if np.isnan(available_kw[~is_unmeasured]).any() else _sum(available_kw),
        unmeasured_kw=unmeasured_kw,
        export_kw=_export_kw(record),
        v_high_pu=float(v_pu.max()) if len(v_pu) else None,
        v_low_pu=float(v_pu.min()) if len(v_pu) else None,
    )


def ceilings_kw(site: Site, snapshot: Snapshot, devices: Sequence[DeviceStatus]) -> Floats:
    """As `Snapshot.p_ceiling_kw`."""

    def ceiling_kw(inverter: DeviceStatus, is_fresh: bool) -> float | None:
        reading = inverter.reading if inverter.online else None
        if reading and not is_fresh and inverter.description and inverter.description.is_behind_broker:
            return None
        is_idle = reading and reading.state is not OperatingState.RUNNING and (reading.p_kw or 0) <= 0
        return 0.0 if is_idle else inverter.commanded.p_limit_kw

    fresh = are_fresh(snapshot, site.timeouts, site.watchdog)
    return np.array(list(map(ceiling_kw, devices[: len(site.inverters)], fresh)), dtype=float)


def summed_ratings_kw(record: CycleRecord) -> float:
    """The base of an order in percent. It is zero while no rating at all is known."""
    return float(likely_ratings_kw(record.site, record.snapshot.fleet, record.devices).sum())


def likely_ratings_kw(site: Site, fleet: Fleet, devices: Sequence[DeviceStatus]) -> Floats:
    """An inverter that has given no rating has its last one or the site file's, or else the others' mean."""
    if fleet.rated_kw.all():
        return fleet.rated_kw
    other_kw = [
        min(filter(None, (config.rated_kw, status.last_rated_kw)), default=0.0)
        for config, status in zip(site.inverters, devices, strict=False)
    ]
    known_kw = np.where(fleet.rated_kw > 0, fleet.rated_kw, other_kw)
    return np.where(known_kw > 0, known_kw, known_kw.sum() / max(np.count_nonzero(known_kw), 1))


def _sum(values: Floats) -> float | None:
    return None if np.isnan(values).all() else float(np.nansum(values))


def _export_kw(record: CycleRecord) -> float | None:
    if (meter := record.site.export_meter) is None:
        return None
    index = len(record.site.inverters) + record.site.meters.index(meter)
    status, decision = record.devices[index], record.decision
    is_believed = decision.quality[index] == Quality.GOOD and decision.believes_export
    if not is_believed or not status.reading or status.reading.p_kw is None:
        return None
    return status.reading.p_kw * export_sign(meter, status.description)
