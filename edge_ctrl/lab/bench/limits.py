"""The keys that a site file needs for the limits at a scenario's meters."""

import math

from edge_ctrl.config.limits import LIMIT_KEYS, LIMIT_RESPONSE_S
from edge_ctrl.config.toml.writer import Keys
from simulators.devices.device import reported_nominal_v
from simulators.plant.setup import Meter, PlantSetup


def limits_of(meter: Meter) -> Keys:
    return {key: getattr(meter, key) for key in LIMIT_KEYS if getattr(meter, key) is not None}


def fail_safe_watchdog(setup: PlantSetup, period_s: float, response_time_s: float) -> Keys:
    """The highest fallback that keeps the limits with no load, and times that restore them soon enough."""
    lease_s = min(LIMIT_RESPONSE_S - response_time_s, max(12 * response_time_s, 5))
    stale_s = min(LIMIT_RESPONSE_S - response_time_s - period_s, max(2 * response_time_s, 1))
    return {
        "fallback_p_pct": math.floor(1000 * min(_safe_share(setup, each) for each in setup.meters)) / 10,
        "revert_after_s": max(math.floor(lease_s), math.ceil(3 * period_s)),
        "stale_after_s": round(max(stale_s, 3 * period_s), 3),
    }


def _safe_share(setup: PlantSetup, meter: Meter) -> float:
    """Of every inverter's rating, as if all of them were behind this meter."""
    share = 1.0
    if meter.export_max_kw is not None:
        share = min(share, meter.export_max_kw / sum(each.rated_kw for each in setup.inverters))
    if meter.current_max_a is not None:
        busiest_kw = max(
            sum(each.rated_kw / len(each.phases) for each in setup.inverters if phase in each.phases)
            for phase in "abc"
        )
        nominal_v = reported_nominal_v(setup, setup.devices.index(meter))
        share = min(share, meter.current_max_a * nominal_v * setup.v_min_pu / 1e3 / busiest_kw)
    return share
