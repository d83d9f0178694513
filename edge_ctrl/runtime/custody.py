"""Holding a site: its lock, its journal, and watching its release latch."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.folder_watch import FolderWatch
from edge_ctrl.runtime.journal import DamagedJournalError, Journal, read_claims, set_aside
from edge_ctrl.runtime.state_dir import StateDir

_LATCH_POLL_S = 0.2
# Where the kernel reports changes at once, looking is only for those that it misses.
_LATCH_BACKSTOP_S = 2.0
# Claims that have ended are dropped in batches, to spare an SD card.
_JOURNAL_SWEEP_S = 60.0


class Custody:
    """Holds nothing for a shadow site without a state_dir."""

    def __init__(self, site: Site, alarms: AlarmBoard, on_latch: Callable[[], None]) -> None:
        self.journal: Journal | None = None
        self.is_released = False
        self._site = site
        self._alarms = alarms
        self._on_latch = on_latch
        self._state = StateDir(site.state_dir) if site.state_dir else None
        self._watcher: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        if self._state is None:
            yield
            return
        async with self._state.locked(), AsyncExitStack() as exits:
            folder = exits.enter_context(FolderWatch(self._state.path))
            journal = self.journal = self._open_journal(self._state)
            await self.prepare_for(self._site)
            self._set_released(released=self._state.is_released())
            self._watcher = asyncio.create_task(self._watch(self._state, journal, folder))
            try:
                yield
            finally:
                self._watcher.cancel()
                await asyncio.wait([self._watcher])
                await _sweep(journal)

    async def prepare_for(self, site: Site) -> None:
        if self._state and self.journal and site.mode == "active":
            try:
                await self.journal.reserve(len(site.inverters))
            except OSError as error:
                if not self._state.journal.exists():
                    raise self._state.unusable(error) from None
                # Inverters that the journal names must still be handed back.
                self._alarms.set("journal", f"the journal cannot be written ({error.strerror})")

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

    def _open_journal(self, state: StateDir) -> Journal:
        try:
            try:
                return Journal(state.journal, read_claims(state.journal))
            except DamagedJournalError:
                kept = set_aside(state.journal)
        except OSError as error:
            raise state.unusable(error) from None
        text = f"the journal was damaged and is kept as {kept.name}. Check the inverters' Volt-VAR curves"
        self._alarms.set("journal_damaged", text)
        return Journal(state.journal, {})

    async def _watch(self, state: StateDir, journal: Journal, folder: FolderWatch) -> None:
        loop = asyncio.get_running_loop()
        swept_at_s = loop.time()
        while True:
            await asyncio.sleep(_LATCH_POLL_S)
            if not self.is_released:
                await folder.wait(_LATCH_BACKSTOP_S)
            self._set_released(released=await loop.run_in_executor(None, state.is_released))
            # `edge-ctrl release` learns from the journal that the inverters are back.
            if self.is_released or loop.time() - swept_at_s >= _JOURNAL_SWEEP_S:
                swept_at_s = loop.time()
                await _sweep(journal)

    def _set_released(self, *, released: bool) -> None:
        if released == self.is_released:
            return
        self.is_released = released
        if released:
            self._alarms.set(
                "released", "released by an operator: nothing is commanded until `edge-ctrl resume`"
            )
        else:
            self._alarms.clear("released", "resumed by an operator")
        self._on_latch()


async def _sweep(journal: Journal) -> None:
    # A claim that stays on disk too long costs only a needless release at the next start.
    with suppress(OSError):
        await journal.flush()
