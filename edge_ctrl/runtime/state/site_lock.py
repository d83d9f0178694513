"""Holds a site for one process: takes its locks, opens its journal, and watches its folders.

A release latch is a file that `edge-ctrl release` makes and `edge-ctrl resume` removes.
"""

import asyncio
import math
import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.state.folder_watch import FolderWatch
from edge_ctrl.runtime.state.journal import DamagedJournalError, Journal, read_claims, set_aside
from edge_ctrl.runtime.state.journal_copies import CopiedJournal, latest_claims
from edge_ctrl.runtime.state.state_dir import SITE_LATCH, StateDir, modified_at_ns

_LATCH_POLL_S = 0.2
# Where the kernel reports changes to the folders, they are still looked at this often, in case it misses one.
_LATCH_BACKSTOP_S = 2.0
# Claims that have ended are dropped in batches, to spare an SD card.
_JOURNAL_SWEEP_S = 60.0
# For this long after a latch has changed, `edge-ctrl release --only` may be waiting for the journal.
_RELEASE_WAIT_S = 60.0


class SiteLock:
    """The first folder has to be usable, and the others hold copies. With no folder, nothing is held."""

    def __init__(
        self,
        site: Site,
        folders: Sequence[StateDir],
        alarms: AlarmBoard,
        on_latch: Callable[[], None],
        is_writing: Callable[[], bool],
    ) -> None:
        self.journal: Journal | None = None
        self.latches: set[str] = set()
        self._latched_at_s = -math.inf
        self.folders = list(folders)
        self.repairs = 0
        """How often a lost folder has been made again."""
        self.on_look: list[Callable[[], None]] = []
        """Called after each look at the folders, for those that follow other files in them."""
        self._site = site
        self._alarms = alarms
        self._on_latch, self._is_writing = on_latch, is_writing
        self._locks: dict[StateDir, os.stat_result] = {}
        self._held: list[os.stat_result] = []
        """Every file that we have locked. One that was moved stays locked, to keep others from its folder."""
        self._exits = AsyncExitStack()
        self._looking = asyncio.Lock()
        self._watcher: asyncio.Task[None] | None = None

    @property
    def is_released(self) -> bool:
        return SITE_LATCH in self.latches

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        if not self.folders:
            yield
            return
        async with self._exits as exits:
            await self._lock(self.folders[0])
            for folder in self.folders[1:]:
                with suppress(InputError):
                    await self._lock(folder)
            self.folders = list(self._locks)
            watch = exits.enter_context(FolderWatch(*(folder.path for folder in self.folders)))
            self.journal = self._open_journal(self.folders[0])
            await self.prepare_for(self._site)
            self._set_latches(self._look()[0])
            self._copy_latches()
            self._watcher = asyncio.create_task(self._watch(watch))
            # `edge-ctrl release` sets its latch and then reads the journal. We go in the other order, so
            # either it sees a new claim and waits, or we see the latch before the command is sent.
            self.journal.after_save = self._follow_latches
            try:
                yield
            finally:
                self.journal.after_save = None
                self._watcher.cancel()
                await asyncio.wait([self._watcher])
                await self.sweep()

    async def prepare_for(self, site: Site) -> None:
        """Reserve the journal's disk space for this site's inverters."""
        if self.journal and site.mode == "active":
            try:
                await self.journal.reserve(len(site.inverters))
            except OSError as error:
                if not (self.journal.claims or modified_at_ns(self.folders[0].journal)):
                    raise self.folders[0].unusable(error) from None
                # Inverters that the journal names must still be handed back.
                self._alarms.set("journal", f"the journal cannot be written ({error.strerror})")
        self._site = site

    async def sweep(self) -> None:
        """Save the end of claims. If that fails, it costs only a needless release at the next start."""
        if self.journal:
            with suppress(OSError):
                await self.journal.flush()

    def report_orphans(self, site: Site) -> None:
        """Name inverters that may hold our settings but that this site file cannot write to."""
        writable = {inverter.address() for inverter in site.inverters if site.is_active(inverter)}
        claims = self.journal.claims if self.journal else {}
        self._alarms.clear("orphans", "the site file has changed, so the journal is looked at again")
        if names := [claim.name for address, claim in claims.items() if address not in writable]:
            text = f"{', '.join(names)} may still hold a setpoint or a switched-off curve from an earlier run"
            self._alarms.set(
                "orphans", f"{text}. List them as active inverters once, so they are handed back"
            )

    def raise_any_bug(self) -> None:
        if self._watcher and self._watcher.done():
            self._watcher.result()

    async def _lock(self, folder: StateDir) -> None:
        with suppress(OSError):
            file = folder.lock.stat()
            if any(os.path.samestat(file, each) for each in self._held):
                self._locks[folder] = file
                return
        self._locks[folder] = await self._exits.enter_async_context(folder.locked())
        self._held.append(self._locks[folder])

    def _open_journal(self, state: StateDir) -> Journal:
        try:
            try:
                read_claims(state.journal)
            except DamagedJournalError:
                kept = set_aside(state.journal)
                text = f"the journal was damaged and is kept as {kept.name}"
                self._alarms.set("journal_damaged", f"{text}. Check the inverters' Volt-VAR curves")
        except OSError as error:
            raise state.unusable(error) from None
        return CopiedJournal(self.folders, latest_claims(self.folders) or {})

    async def _watch(self, watch: FolderWatch) -> None:
        loop = asyncio.get_running_loop()
        swept_at_s = loop.time()
        while True:
            await asyncio.sleep(_LATCH_POLL_S)
            if not self._is_release_awaited:
                await watch.wait(_LATCH_BACKSTOP_S)
            if lost := await self._follow_latches():
                await self._repair(lost)
                watch.renew()
            # `edge-ctrl release` learns from the journal that the inverters are back.
            if self._is_release_awaited or loop.time() - swept_at_s >= _JOURNAL_SWEEP_S:
                swept_at_s = loop.time()
                await self.sweep()
            if self._is_release_awaited and self._is_writing():
                await loop.run_in_executor(None, self._show_progress)
            for follow in self.on_look:
                follow()

    async def _follow_latches(self) -> list[StateDir]:
        """Return the folders that are lost. Looks take turns, so that an older one cannot undo a newer."""
        async with self._looking:
            latches, lost = await asyncio.get_running_loop().run_in_executor(None, self._look)
            # A latch that has gone together with its folder is not a resume.
            self._set_latches(latches | self.latches if lost == self.folders else latches)
        return lost

    @property
    def _is_release_awaited(self) -> bool:
        return self.is_released or asyncio.get_running_loop().time() < self._latched_at_s + _RELEASE_WAIT_S

    def _look(self) -> tuple[set[str], list[StateDir]]:
        """Return the latches that are set, and the folders that no longer hold the file that we locked."""
        latches, lost = {latch for folder in self.folders for latch in folder.latches()}, list(self.folders)
        for folder, locked in list(self._locks.items()):
            with suppress(OSError):
                if os.path.samestat(locked, folder.lock.stat()):
                    lost.remove(folder)
        return latches, lost

    async def _repair(self, lost: list[StateDir]) -> None:
        """If another controller has taken a folder meanwhile, SiteBusyError ends this one."""
        text = f"{lost[0].path} was deleted, replaced or closed to the service, and what it held may be lost"
        self._alarms.set("state_dir", f"{text}. Control goes on, and the folder is made again if possible")
        # Whoever is deleting or replacing the folder gets the time to finish.
        await asyncio.sleep(_LATCH_POLL_S)
        # A look at a folder that is locked again but has no latches yet would pass for a resume.
        async with self._looking:
            for folder in lost:
                self._locks.pop(folder, None)
                with suppress(InputError):
                    await self._lock(folder)
            if is_repaired := any(folder in self._locks for folder in lost):
                self._copy_latches()
        if is_repaired:
            with suppress(InputError):
                await self.prepare_for(self._site)
            self.repairs += 1

    def _copy_latches(self) -> None:
        for folder in self._locks:
            for latch in self.latches:
                with suppress(InputError):
                    folder.set_released(latch, released=True)

    def _show_progress(self) -> None:
        """`edge-ctrl release` goes on waiting for slow inverters while the lock's time keeps changing."""
        for folder in self.folders:
            with suppress(OSError):
                os.utime(folder.lock)

    def _set_latches(self, latches: set[str]) -> None:
        if latches == self.latches:
            return
        if latches - self.latches - {SITE_LATCH}:
            self._latched_at_s = asyncio.get_running_loop().time()
        self.latches = latches
        if self.is_released:
            self._alarms.set(
                "released", "released by an operator: nothing is commanded until `edge-ctrl resume`"
            )
        else:
            self._alarms.clear("released", "resumed by an operator")
        self._on_latch()
