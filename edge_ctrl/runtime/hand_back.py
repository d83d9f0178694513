"""Handing inverters back from outside the service: after a crash, or on an operator's word."""

import asyncio
from contextlib import suppress
from pathlib import Path

from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.site import Site, load_site
from edge_ctrl.config.site_draft import SiteDraft
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.problems import InputError, Problem, RunError
from edge_ctrl.runtime.drivers import Drivers
from edge_ctrl.runtime.journal import DamagedJournalError, read_claims
from edge_ctrl.runtime.state_dir import SiteBusyError, StateDir
from edge_ctrl.runtime.station import Station

# Each device has to be connected to and discovered first.
_PATIENCE_S = 10.0
_LOOK_INTERVAL_S = 0.1


async def apply_fallback(site: Site) -> list[str]:
    """Do what a clean stop would have done, and name the inverters that could not be reached."""
    if site.mode == "shadow" or site.state_dir is None:
        return []
    if site.watchdog.fallback == "release" and not _claimed(StateDir(site.state_dir)):
        return []
    return await _visit(site)


def state_dir_of(site_path: Path) -> StateDir:
    """Found even in a site file that has mistakes, so that they cannot stand in a release's way."""
    if folder := SiteDraft(site_path).state_dir:
        return StateDir(folder)
    cause = "has no state_dir, so it is a shadow site and commands nothing"
    raise InputError(Problem(site_path, "", cause, "Name the site file that the service runs."))


async def release(site_path: Path) -> list[str]:
    """Set the latch, see that the inverters are released, and name those that are not yet."""
    state = state_dir_of(site_path)
    state.set_released(released=True)
    try:
        return await _await_release(load_site(site_path), state)
    except InputError as error:
        outcome = "The release is in force, and a running service obeys it. It could not be confirmed"
        raise RunError(f"{outcome}:\n{error}") from None


async def _await_release(site: Site, state: StateDir) -> list[str]:
    loop = asyncio.get_running_loop()
    claimed, progress_at_s = _claimed(state), loop.time()
    while claimed and loop.time() - progress_at_s < _PATIENCE_S:
        # While the lock is held its holder does the releasing, since some devices take one client only.
        with suppress(SiteBusyError):
            await _visit(site)
            return _claimed(state)
        await asyncio.sleep(_LOOK_INTERVAL_S)
        if (remaining := _claimed(state)) != claimed:
            claimed, progress_at_s = remaining, loop.time()
    return claimed


async def _visit(site: Site) -> list[str]:
    alarms = AlarmBoard()
    broken = [inverter.name for inverter in site.inverters if not _can_be_driven(inverter, alarms)]
    usable = [inverter for inverter in site.inverters if inverter.name not in broken]
    if not usable:
        return broken
    site = site.model_copy(update={"inverters": usable, "meters": []})
    station = Station(site, alarms, leaves_fallback=True, patience_s=_PATIENCE_S)
    async with station:
        pass
    return broken + station.unreturned


def _can_be_driven(inverter: InverterConfig, alarms: AlarmBoard) -> bool:
    """One unreadable password or map must not keep the other inverters from being handed back."""
    try:
        Drivers().build(inverter)
    except InputError as error:
        alarms.set("unreturned", f"cannot be handed back: {error}", inverter.name)
        return False
    return True


def _claimed(state: StateDir) -> list[str]:
    try:
        return [claim.name for claim in read_claims(state.journal).values()]
    except DamagedJournalError:
        return ["(the journal is damaged)"]
    except OSError as error:
        raise state.unusable(error) from None
