"""Works out what each inverter may be told, and gives each write gate the terms that follow from it."""

import math
from collections.abc import Sequence

import numpy as np

from device_drivers.contract import RELEASE, Description, Lease, Setpoint
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.fleet import Fleet, build_fleet
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.devices.capabilities import ability_of, obstacle, trusting_doubted_rating
from edge_ctrl.runtime.dispatch.confirmation import Inverters


def fleet_basis(inverters: Inverters) -> object:
    """All that `fleet_of` reads from the pollers and gates, so that a change of it can be seen."""
    return [
        (
            poller.status.description,
            gate.p.is_foreign,
            gate.q.is_foreign,
            gate.q_delay.is_running,
            gate.serial_check.is_another,
        )
        for poller, gate in inverters
    ]


def fleet_of(
    site: Site,
    inverters: Inverters,
    withheld: Sequence[bool],
    alarms: AlarmBoard,
    *,
    leaves_fixed_fallback: bool,
) -> Fleet:
    """`withheld` marks the inverters that an operator or a reload is releasing."""
    abilities = []
    for config, (poller, gate), is_withheld in zip(site.inverters, inverters, withheld, strict=True):
        description, is_available = poller.status.description, config.mode != "shadow" and not is_withheld
        is_available &= not gate.serial_check.is_another
        may_p, may_q = (is_available and not each.is_foreign for each in (gate.p, gate.q))
        has_q_fallback = _has_q_fallback(site, config)
        if gate.q_delay.is_running and not has_q_fallback:
            may_q = False
        if description and leaves_fixed_fallback:
            description = trusting_doubted_rating(config, description, has_q_fallback=has_q_fallback)
        abilities.append(ability_of(config, description, may_p=may_p, may_q=may_q) if description else None)
        if description:
            _report_fail_safety(site, config, description, alarms)
        if description and config.mode != "shadow" and (text := obstacle(config, description)):
            alarms.set("not_controllable", text, config.name)
        else:
            alarms.clear("not_controllable", "nothing keeps it from being commanded now", config.name)
    return build_fleet(site.inverters, abilities, site.watchdog)


def configure_gates(
    site: Site,
    inverters: Inverters,
    fleet: Fleet,
    *,
    leaves_fallback: bool,
    leaves_fixed_fallback: bool,
    smooths: bool,
) -> None:
    """The keywords are as in `DevicePool`. A released site leaves no fixed fallback."""
    lease_s = site.timeouts.revert_after_s
    response_time_s = site.control.response_time_s if smooths else 0.0
    # A stored fallback follows only a lease, so under a meter's limit even a slack P limit is sent.
    keeps_lease = leaves_fallback and any(meter.has_limit for meter in site.meters)
    free_kw = np.where(keeps_lease | fleet.is_capped, np.inf, fleet.rated_kw).tolist()
    fallbacks = list(map(Setpoint, *map(values_or_release, (fleet.fallback_p_kw, fleet.fallback_q_kvar))))
    for index, (config, (poller, gate)) in enumerate(zip(site.inverters, inverters, strict=True)):
        description = poller.status.description
        duration_s = description.lease_s(lease_s) if description else lease_s
        lease = Lease(duration_s, fallbacks[index] if leaves_fallback else RELEASE)
        # A fixed fallback cannot be sent without a rating, and a release must not take its place.
        gets_fixed_fallback = leaves_fixed_fallback and not poller.status.is_released
        is_left_alone = gets_fixed_fallback and not fleet.rated_kw[index]
        may_write = site.is_active(config) and not (is_left_alone and gate.p.control)
        if fleet.controls_p[index]:
            gate.p.allow(fleet.p_min_kw.item(index), fleet.p_max_kw.item(index))
        if fleet.controls_q[index]:
            gate.q.allow(fleet.q_min_kvar.item(index), fleet.q_max_kvar.item(index))
        gate.configure(lease, free_kw[index], response_time_s, may_write=may_write)


def values_or_release(numbers: Floats) -> list[float | None]:
    """The controller releases with NaN, and a driver with None."""
    return [None if math.isnan(number) else number for number in numbers.tolist()]


def _has_q_fallback(site: Site, config: InverterConfig) -> bool:
    is_given = config.fallback_q_kvar is not None or site.watchdog.fallback_q_pct is not None
    return is_given and site.watchdog.fallback == "fixed"


def _report_fail_safety(
    site: Site, config: InverterConfig, description: Description, alarms: AlarmBoard
) -> None:
    is_limited = site.is_active(config) and any(meter.has_limit for meter in site.meters)
    control = description.p_control
    if is_limited and control and not control.stores_revert_value:
        text = "cannot store its fallback, so the meter's limit is not kept if the gateway dies"
        alarms.set("no_stored_fallback", text, config.name)
    else:
        alarms.clear("no_stored_fallback", "needs no stored fallback, or has one", config.name)
