"""Gives each inverter the last setpoint of a run, and names those that did not confirm it."""

import logging
from collections.abc import Callable

from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.devices.poller import Poller
from edge_ctrl.runtime.devices.poller_set import PollerSet
from edge_ctrl.runtime.dispatch.confirmation import settle

log = logging.getLogger("edge_ctrl")


async def hand_back(
    devices: PollerSet, offer: Callable[[], list[Poller]], is_fixed: Callable[[], bool], alarms: AlarmBoard
) -> list[str]:
    """`offer` offers the last setpoints, and returns the pollers that have work to do.

    `is_fixed` says whether those are a fixed fallback. An operator's release may change that meanwhile.
    """
    site = devices.site
    pairs = zip(site.inverters, devices.inverters, strict=True)
    active = dict(inverter for config, inverter in pairs if site.is_active(config))

    def offer_or_await_discovery() -> list[Poller]:
        # An inverter has to be discovered before its fixed fallback is known.
        unknown = [poller for poller in active if not poller.status.description] if is_fixed() else []
        return unknown + offer()

    for _, gate in devices.inverters:
        gate.leave()
    for poller in active if is_fixed() else ():
        # The fallback needs a rating, and one that was in doubt may be believed by now.
        if poller.status.online and (reading := poller.status.reading):
            poller.wants_discovery |= poller.rediscovery.doubts_rating(reading)
    devices.start()
    failed = await settle(devices.inverters, offer_or_await_discovery)
    unreturned = [each.status.name for each, gate in active.items() if each in failed or gate.falls_short]
    for name in unreturned:
        alarms.set("unreturned", "could not be handed back, so its last command may stand", name)
    if unreturned:
        log.error("not every inverter confirmed being handed back: %s", ", ".join(unreturned))
    return unreturned
