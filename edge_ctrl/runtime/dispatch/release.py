"""Handing inverters back from outside the service: after a crash, or on an operator's word."""

import asyncio
import logging
import os
import stat
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.site_draft import SiteDraft
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.problems import InputError, Problem, RunError
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.devices.factory import DriverFactory
from edge_ctrl.runtime.dispatch.confirmation import LONGEST_SETTLING_S
from edge_ctrl.runtime.state.journal import Claim
from edge_ctrl.runtime.state.journal_copies import latest_claims
from edge_ctrl.runtime.state.last_run import LastRun, find_every_run, find_last_run
from edge_ctrl.runtime.state.run_folder import make_run_folders
from edge_ctrl.runtime.state.state_dir import SiteBusyError, modified_at_ns

log = logging.getLogger("edge_ctrl")

# How long a running service may show no sign of working on a release.
_PATIENCE_S = 10.0
_LOOK_INTERVAL_S = 0.1


async def apply_fallback(site_path: Path) -> list[str]:
    """Do what a clean stop would have done, and name the inverters that did not confirm it."""
    run = find_last_run(site_path)
    site = run.site()
    if site.mode == "shadow":
        return _names(latest_claims(run.folders) or {})
    run.check_access()
    unreturned: list[str] = []
    served: set[str] = set()
    if site.watchdog.fallback == "fixed" and not run.is_released:
        served = {inverter.address() for inverter in site.inverters if site.is_active(inverter)}
        unreturned = await _connect_and_hand_back(run, served, leaves_fallback=True)
    return unreturned + await _release_unattended(run, served)


async def release(site_path: Path) -> list[str]:
    """Set the latch, see that the inverters are released, and name those that did not confirm it."""
    failure = None
    try:
        _set_latch(site_path)
    except RunError as error:
        failure = error
    runs = _runs_with_state(site_path)
    if failure and runs[0].is_running:
        raise RunError(f"Nothing is released. Stop the service to hand the inverters back.\n{failure}")
    try:
        unreturned = [name for run in runs for name in await _await_release(run)]
    except InputError as error:
        raise RunError(f"The release could not be confirmed:\n{error}") from None
    if failure:
        outcome = f"{', '.join(unreturned)} did not confirm" if unreturned else "The inverters are released"
        raise RunError(f"{outcome}, and the next start will take control again:\n{failure}")
    return unreturned


def resume(site_path: Path) -> bool:
    """Remove the latch, and return whether it was set."""
    folders = [folder for run in _runs_with_state(site_path) for folder in run.folders]
    latched = [folder for folder in folders if folder.is_released()]
    for folder in latched:
        folder.set_released(released=False)
    return bool(latched)


def _runs_with_state(site_path: Path) -> list[LastRun]:
    runs = find_every_run(site_path)
    if not runs[0].folders:
        # If the file cannot be read at all, this reports why.
        SiteDraft(site_path)
        cause = "has no state_dir, so it is a shadow site and commands nothing"
        raise InputError(Problem(site_path, "", cause, "Name the site file that the service runs."))
    runs[0].check_access()
    return runs


def _set_latch(site_path: Path) -> None:
    """One folder that takes the latch is enough. If none does, a run folder is made for it."""
    for _ in range(2):
        runs = _runs_with_state(site_path)
        problems: list[Problem] = []
        for folder in (folder for run in runs for folder in run.folders):
            try:
                folder.set_released(released=True)
            except InputError as error:
                problems += error.problems
        if runs[0].is_released:
            for problem in problems:
                log.warning("the release may not outlast a reboot: %s", problem)
            return
        if runs[0].is_running:
            # A service looks only into the folders that were there when it started.
            break
        make_run_folders(site_path)
    raise RunError(str(InputError(*problems)))


async def _await_release(run: LastRun) -> list[str]:
    """A running service does the releasing itself, since some devices take one client only."""
    loop = asyncio.get_running_loop()
    claims, touched, claims_changed_s, alive_s = None, None, loop.time(), loop.time()
    while True:
        if not run.is_running:
            with suppress(SiteBusyError):
                return await _release_unattended(run)
        before = claims, touched
        claims, touched = latest_claims(run.folders), [modified_at_ns(each.lock) for each in run.folders]
        if not claims and (claims is not None or run.site().mode == "shadow"):
            return []
        now_s = loop.time()
        claims_changed_s = now_s if claims != before[0] else claims_changed_s
        alive_s = now_s if (claims, touched) != before else alive_s
        if now_s - alive_s > _PATIENCE_S or now_s - claims_changed_s > LONGEST_SETTLING_S:
            return _names(claims) if claims else [inverter.name for inverter in run.site().inverters]
        await asyncio.sleep(_LOOK_INTERVAL_S)


async def _release_unattended(run: LastRun, served: Collection[str] = ()) -> list[str]:
    if latest_claims(run.folders) is not None:
        return await release_claimed(run, lambda address: address not in served)
    site = run.site()
    if site.mode == "shadow" or served:
        return []
    log.warning("no journal says what was commanded, so the inverters are asked, and nothing is written")
    site = site.model_copy(update={"mode": "shadow", "meters": []})
    async with DevicePool(site, AlarmBoard(), folders=[]) as pool:
        await pool.wait_for_devices(LONGEST_SETTLING_S)
        return pool.not_seen_free()


async def release_claimed(run: LastRun, is_chosen: Callable[[str], bool]) -> list[str]:
    """Release what the journal claims at the chosen addresses, and name what did not confirm."""
    addresses = set(filter(is_chosen, latest_claims(run.folders) or {}))
    return await _connect_and_hand_back(run, addresses, leaves_fallback=False) if addresses else []


async def _connect_and_hand_back(run: LastRun, addresses: set[str], *, leaves_fallback: bool) -> list[str]:
    site, alarms = run.site(), AlarmBoard()
    claims = latest_claims(run.folders) or {}
    names = {each.address(): each.name for each in site.inverters}
    names |= {address: claim.name for address, claim in claims.items()}
    usable: dict[str, InverterConfig] = {}
    for inverter in _known_inverters(run):
        address = inverter.address()
        if address in addresses and address not in usable and _can_be_driven(inverter):
            usable[address] = inverter
    unreturned = sorted(names[address] for address in addresses - usable.keys())
    if not usable:
        log.error("to hand them back, list them as active inverters in a valid site file, and try again")
        return unreturned
    # A fixed fallback is journalled first, so the journal goes where it can be written.
    folders = sorted(run.folders, key=lambda folder: not os.access(folder.path, os.W_OK))
    site = site.model_copy(update={"mode": "active", "inverters": list(usable.values()), "meters": []})
    async with DevicePool(site, alarms, leaves_fallback=leaves_fallback, folders=folders) as pool:
        pass
    return unreturned + pool.unreturned


def _known_inverters(run: LastRun) -> list[InverterConfig]:
    """List the recorded inverters first. The site file may know others, or a password that has moved."""
    recorded = []
    if run.record and run.record.site.mode == "active":
        author = run.record.file
        recorded = [each for each in run.record.inverters if _may_use_secrets(each, author)]
    site = run.site_file()
    return recorded + (list(filter(site.is_active, site.inverters)) if site else [])


def _may_use_secrets(inverter: InverterConfig, author: os.stat_result) -> bool:
    """A record must not make root send a broker a file that the record's author cannot read."""
    for path in filter(None, (inverter.password_file, inverter.key_file)):
        with suppress(OSError):
            file = path.stat()
            readable = stat.S_IROTH | (stat.S_IRGRP if file.st_gid == author.st_gid else 0)
            if author.st_uid not in (0, os.geteuid(), file.st_uid) and not file.st_mode & readable:
                return False
    return True


def _can_be_driven(inverter: InverterConfig) -> bool:
    """One unreadable password or map must not keep the other inverters from being handed back."""
    try:
        DriverFactory().build(inverter)
    except InputError as error:
        log.error("%s: cannot be reached with these settings: %s", inverter.name, error)
        return False
    return True


def _names(claims: dict[str, Claim]) -> list[str]:
    return [claim.name for claim in claims.values()]
