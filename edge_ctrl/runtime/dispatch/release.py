"""Handing inverters back from outside the service: after a crash, or on an operator's word."""

import asyncio
import logging
import os
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.site_draft import SiteDraft
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.problems import InputError, Problem, Problems, RunError, first_few, suggest
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.devices.factory import DriverFactory
from edge_ctrl.runtime.dispatch.confirmation import LONGEST_SETTLING_S
from edge_ctrl.runtime.state.journal import Claim
from edge_ctrl.runtime.state.journal_copies import latest_claims
from edge_ctrl.runtime.state.last_run import LastRun, find_every_run, find_last_run
from edge_ctrl.runtime.state.run_folder import make_run_folders
from edge_ctrl.runtime.state.state_dir import SITE_LATCH, SiteBusyError, latch_of, modified_at_ns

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
    if served:
        return unreturned + await release_claimed(run, lambda address: address not in served)
    return await _release_unattended(run, lambda _: True)


async def release(site_path: Path, only: Sequence[str] = ()) -> list[str]:
    """Set the latch, see that the inverters are released, and name those that did not confirm it.

    With names in `only`, the other inverters stay under control.
    """
    chosen = _inverters_named(_runs_with_state(site_path)[0], only)
    addresses = {inverter.address() for inverter in chosen}
    failure = None
    try:
        for latch in {latch_of(inverter.name) for inverter in chosen} or {SITE_LATCH}:
            _set_latch(site_path, latch)
    except RunError as error:
        failure = error
    runs = _runs_with_state(site_path)
    if failure and runs[0].is_running:
        raise RunError(f"Nothing is released. Stop the service to hand the inverters back.\n{failure}")
    try:
        unreturned = [
            name
            for run in runs
            for name in await _await_release(run, lambda address: not only or address in addresses)
        ]
    except InputError as error:
        raise RunError(f"The release could not be confirmed:\n{error}") from None
    if failure:
        outcome = f"{', '.join(unreturned)} did not confirm" if unreturned else "The inverters are released"
        raise RunError(f"{outcome}, and the next start will take control again:\n{failure}")
    return unreturned


def resume(site_path: Path, only: Sequence[str] = ()) -> bool:
    """Remove every latch, or those of the inverters named in `only`, and return whether one was set."""
    runs = _runs_with_state(site_path)
    latched = [(folder, latch) for run in runs for folder in run.folders for latch in folder.latches()]
    if only:
        chosen = {latch_of(inverter.name) for inverter in _inverters_named(runs[0], only)}
        if any(latch == SITE_LATCH for _, latch in latched):
            raise RunError(
                "Nothing is resumed, because the whole site is released. Resume it without --only."
            )
        latched = [(folder, latch) for folder, latch in latched if latch in chosen]
    for folder, latch in latched:
        folder.set_released(latch, released=False)
    return bool(latched)


def _inverters_named(run: LastRun, names: Sequence[str]) -> list[InverterConfig]:
    """Look in the record and in the site file, so that an inverter can be released before its first use."""
    if not names:
        return []
    site = run.site_file()
    known, problems = [*run.site().inverters, *(site.inverters if site else [])], Problems()
    known_names = list(dict.fromkeys(inverter.name for inverter in known))
    for name in names:
        if name.casefold() not in map(str.casefold, known_names):
            mend = suggest(name, known_names, f"Name one of {first_few(known_names)}.")
            problems.add("--only", "", f'the site has no inverter "{name}"', mend)
    problems.raise_any()
    return [inverter for inverter in known if inverter.name.casefold() in map(str.casefold, names)]


def _runs_with_state(site_path: Path) -> list[LastRun]:
    runs = find_every_run(site_path)
    if not runs[0].folders:
        # If the file cannot be read at all, this reports why.
        SiteDraft(site_path)
        cause = "has no state_dir, so it is a shadow site and commands nothing"
        raise InputError(Problem(site_path, "", cause, "Name the site file that the service runs."))
    runs[0].check_access()
    return runs


def _set_latch(site_path: Path, latch: str) -> None:
    """One folder that takes the latch is enough. If none does, a run folder is made for it."""
    for _ in range(2):
        runs = _runs_with_state(site_path)
        problems: list[Problem] = []
        for folder in (folder for run in runs for folder in run.folders):
            try:
                folder.set_released(latch, released=True)
            except InputError as error:
                problems += error.problems
        if any(latch in folder.latches() for folder in runs[0].folders):
            for problem in problems:
                log.warning("the release may not outlast a reboot: %s", problem)
            return
        if runs[0].is_running:
            # A service looks only into the folders that were there when it started.
            break
        make_run_folders(site_path)
    raise RunError(str(InputError(*problems)))


async def _await_release(run: LastRun, is_chosen: Callable[[str], bool]) -> list[str]:
    """A running service does the releasing itself, since some devices take one client only."""
    loop = asyncio.get_running_loop()
    claims, touched, claims_changed_s, alive_s = None, None, loop.time(), loop.time()
    while True:
        if not run.is_running:
            with suppress(SiteBusyError):
                return await _release_unattended(run, is_chosen)
        before = claims, touched
        claims, touched = latest_claims(run.folders), [modified_at_ns(each.lock) for each in run.folders]
        claims = claims and {address: claim for address, claim in claims.items() if is_chosen(address)}
        if not claims and (claims is not None or run.site().mode == "shadow"):
            return []
        now_s = loop.time()
        claims_changed_s = now_s if claims != before[0] else claims_changed_s
        alive_s = now_s if (claims, touched) != before else alive_s
        if now_s - alive_s > _PATIENCE_S or now_s - claims_changed_s > LONGEST_SETTLING_S:
            chosen = [inverter.name for inverter in run.site().inverters if is_chosen(inverter.address())]
            return _names(claims) if claims else chosen
        await asyncio.sleep(_LOOK_INTERVAL_S)


async def _release_unattended(run: LastRun, is_chosen: Callable[[str], bool]) -> list[str]:
    if latest_claims(run.folders) is not None:
        return await release_claimed(run, is_chosen)
    site = run.site()
    if site.mode == "shadow":
        return []
    log.warning("no journal says what was commanded, so the inverters are asked, and nothing is written")
    inverters = [inverter for inverter in site.inverters if is_chosen(inverter.address())]
    site = site.model_copy(update={"mode": "shadow", "inverters": inverters, "meters": []})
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
