"""The controller or the relay as a process: its record, signals, watchdogs, and how it ends."""

import asyncio
import logging
import os
import signal
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import ClassVar

from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.relay import RelayFile
from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.dispatch.release import release_claimed
from edge_ctrl.runtime.process.systemd import notify, notify_ready
from edge_ctrl.runtime.process.watchdog import LoopWatchdog
from edge_ctrl.runtime.state.handover import Handover, end_handover, pending_handover
from edge_ctrl.runtime.state.last_run import LastRun, find_last_run
from edge_ctrl.runtime.state.run_folder import find_run_folders, make_run_folders, names_of
from edge_ctrl.runtime.state.run_record import RecordWriter, RunRecord, note_clean_stop
from edge_ctrl.runtime.state.state_dir import StateDir
from edge_ctrl.tables.sensitivity import Sensitivity

log = logging.getLogger("edge_ctrl")

_NOTIFY_INTERVAL_S = 0.25
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Daemon(ABC):
    """What `run` and `relay` share. A subclass supplies the work."""

    is_relay: ClassVar[bool] = False
    pool: DevicePool
    sensitivity: Sensitivity | None = None

    def __init__(self, site_path: Path, on_hang: Callable[[Path, str], None]) -> None:
        self.site_path = site_path.absolute()
        self.alarms = AlarmBoard()
        self.handover: Handover | None = None
        """Set when this process is ending in a restart, and so leaves its setpoints in force."""
        self.is_successor = False
        self._on_hang = on_hang
        self._woken = asyncio.Event()
        self._is_stopping = self._wants_reload = False
        self._notified_at_s: float | None = None
        self._record: RecordWriter | None = None

    @abstractmethod
    def load(self, recorded: Site | None) -> None:
        """Build `pool` from the site file, or from the recorded settings if they are given."""

    @abstractmethod
    def working(self) -> AbstractAsyncContextManager[None]:
        """Return a context that is entered under the site's lock, and left after `stop`."""

    @abstractmethod
    async def cycle(self, on_cycle: Callable[[], None]) -> None:
        """Run cycles until cancelled, and call `on_cycle` after each."""

    @abstractmethod
    async def reload(self) -> None:
        """Act on SIGHUP."""

    @abstractmethod
    async def stop(self) -> None:
        """Called once the inverters have been handed back or handed over."""

    @abstractmethod
    def summary(self) -> str: ...

    async def reopen_files(self) -> None:  # noqa: B027
        """Called when a lost state folder has been made again."""

    async def run(self) -> Handover | None:
        """Work until SIGTERM, SIGINT or a restart. RunError names inverters that were not handed back."""
        with self._handling_signals():
            async with self._holding_the_site(), self.working():
                self.alarms.note("start", f"started: {self.summary()}")
                try:
                    await self._cycle_until_stopped()
                finally:
                    await self._let_go()
            if not self.handover:
                note_clean_stop(self.pool.site_lock.folders)
                self.pool.unreturned += await self._release_former(find_last_run(self.site_path))
        self.pool.raise_if_unreturned()
        return self.handover

    async def _let_go(self) -> None:
        if self.handover:
            await self.pool.finish_writes()
        # `edge-ctrl restart` may have given up meanwhile, and nobody else would then apply the fallback.
        if self.handover and pending_handover(self.pool.site_lock.folders):
            self.pool.hand_over()
        else:
            self.handover = None
            await self.pool.hand_back()
        await self.stop()

    async def _release_former(self, last: LastRun) -> list[str]:
        """Hand back the recorded inverters that the site no longer lists. Call it without the lock."""
        site = self.pool.site
        if not last.record or site.mode != "active":
            return []
        former = _addresses(last.record.inverters) - _addresses(site.inverters)
        return await release_claimed(last, lambda address: address in former)

    def folders_for(self, site: Site) -> list[StateDir]:
        """A site without a state_dir makes no folder, but replaces the record that an earlier run left."""
        if not site.state_dir:
            return find_run_folders(self.site_path, None)
        make_run_folders(self.site_path)
        state = StateDir(Path(os.path.realpath(site.state_dir)))
        return list(dict.fromkeys([state, *find_run_folders(self.site_path, site.state_dir)]))

    async def record_settings(self, earlier: list[InverterConfig] | None = None) -> None:
        """Inverters that have left the site file stay in the record until they have been handed back."""
        site, site_lock = self.pool.site, self.pool.site_lock
        if site_lock.journal is None:
            return
        left = site_lock.journal.claims.keys() - _addresses(site.inverters)
        earlier = self._record.inverters if self._record else earlier or []
        former = [inverter for inverter in earlier if inverter.address() in left]
        paths = names_of(self.site_path)
        self._record = RecordWriter(paths, site_lock.folders, site, self.sensitivity, former)
        await self._write_record(self._record)

    async def _write_record(self, record: RecordWriter) -> None:
        try:
            failures = await asyncio.to_thread(record.write)
        except Exception as error:
            # Control does not depend on the record.
            failures = [repr(error)]
        if failures:
            text = "the settings cannot be recorded, so keep the site file valid"
            self.alarms.set("run_record", f"{text} ({failures[0]})")
        else:
            self.alarms.clear("run_record", "the settings are recorded again")

    @asynccontextmanager
    async def _holding_the_site(self) -> AsyncIterator[None]:
        last = find_last_run(self.site_path)
        self._load_or_recover(last.record)
        self.is_successor = pending_handover(last.folders) is not None
        with suppress(InputError):
            await self._release_former(last)
        async with self.pool:
            if last.record and not last.record.has_stopped and not self.is_successor:
                self.alarms.note("crash", "the last run crashed, was killed or lost its power")
            await self.record_settings(last.record.inverters if last.record else None)
            yield

    def _load_or_recover(self, record: RunRecord | None) -> None:
        """Only a service that was not stopped on purpose comes back without a valid site file."""
        try:
            self.load(None)
        except Exception as error:
            if (
                record is None
                or record.has_stopped
                or isinstance(record.site, RelayFile) != self.is_relay
                or set(record.site_paths).isdisjoint(names_of(self.site_path))
            ):
                raise
            try:
                self.load(record.site)
            except InputError:
                raise error from None
            self.report_bad_file("the site file cannot be used, so the last good settings apply", error)

    def report_bad_file(self, outcome: str, error: Exception) -> None:
        if isinstance(error, InputError):
            causes = list(map(str, error.problems))
        else:
            causes = [f"{self.site_path}: reading it met an unexpected {type(error).__name__}"]
        for cause in causes:
            log.error("%s", cause, exc_info=None if isinstance(error, InputError) else error)
        self.alarms.set("reload", f"{outcome}: {causes[0]}")

    @contextmanager
    def _handling_signals(self) -> Iterator[None]:
        """This stays open until the inverters are handed back, so that a second signal is harmless."""
        loop = asyncio.get_running_loop()
        for number in _SIGNALS:
            loop.add_signal_handler(number, self._on_signal, number)
        try:
            yield
        finally:
            for number in _SIGNALS:
                loop.remove_signal_handler(number)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    def _on_signal(self, number: int) -> None:
        self._wants_reload |= number == signal.SIGHUP
        self._is_stopping |= number != signal.SIGHUP
        self._woken.set()

    async def _cycle_until_stopped(self) -> None:
        hang_after_s = self.pool.site.timeouts.hang_after_s
        with LoopWatchdog(hang_after_s, lambda stack: self._on_hang(self.site_path, stack)) as watcher:
            cycling = asyncio.create_task(self.cycle(lambda: self._feed(watcher)))
            cycling.add_done_callback(lambda _: self._on_signal(signal.SIGTERM))
            try:
                handover = await self._serve_requests(watcher)
            finally:
                cycling.cancel()
                await asyncio.wait([cycling])
            self.handover = handover if cycling.cancelled() else None
            # systemd ends a service that says it is stopping, so one that replaces itself must not say so.
            if self.handover is not Handover.IN_PLACE:
                notify("STOPPING=1")
        if not cycling.cancelled():
            cycling.result()

    async def _serve_requests(self, watcher: LoopWatchdog) -> Handover | None:
        """Return when the process is to end, with the handover that it is to end with, if any."""
        site_lock, repairs = self.pool.site_lock, 0
        site_lock.on_look.append(self._woken.set)
        while True:
            self._woken.clear()
            # Until the first cycle, an announcement is the one that this process was started under.
            is_own = self.is_successor and self._notified_at_s is None
            handover = None if is_own else await asyncio.to_thread(pending_handover, site_lock.folders)
            if self._is_stopping:
                return handover if handover is Handover.FROM_OUTSIDE else None
            if handover is Handover.IN_PLACE:
                return handover
            if self._wants_reload:
                self._wants_reload = False
                await self.reload()
                watcher.set_timeout(self.pool.site.timeouts.hang_after_s)
            if repairs != site_lock.repairs and self._record:
                repairs = site_lock.repairs
                await self._write_record(self._record)
                await self.reopen_files()
            await self._woken.wait()

    def _feed(self, watcher: LoopWatchdog) -> None:
        watcher.feed()
        now_s = asyncio.get_running_loop().time()
        if self._notified_at_s is None:
            if self.is_successor:
                end_handover(self.pool.site_lock.folders)
            self.notify_ready()
        elif now_s - self._notified_at_s < _NOTIFY_INTERVAL_S:
            return
        self._notified_at_s = now_s
        notify("WATCHDOG=1")

    def notify_ready(self) -> None:
        notify_ready(self.summary(), self.pool.site.control.period_s)


def _addresses(inverters: list[InverterConfig]) -> set[str]:
    return {inverter.address() for inverter in inverters}
