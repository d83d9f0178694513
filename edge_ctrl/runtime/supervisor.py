"""The service as a process: signals, reloading, and feeding the watchdogs."""

import asyncio
import logging
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import CycleRecord, Observer
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.runtime.hang import HangWatcher
from edge_ctrl.runtime.notify import notify, notify_ready
from edge_ctrl.runtime.plan import load_plan
from edge_ctrl.runtime.service import Service

log = logging.getLogger("edge_ctrl")

_KEYS_READ_ONLY_AT_START = ("state_dir", "mqtt")
_NOTIFY_INTERVAL_S = 0.25


class Supervisor:
    """Runs cycles until SIGTERM or SIGINT, inside `async with service.station`."""

    def __init__(self, service: Service, site_path: Path, alarms: AlarmBoard) -> None:
        self._service = service
        self._site_path = site_path
        self._alarms = alarms
        self._signalled = asyncio.Event()
        self._is_stopping = False
        self._notified_at_s: float | None = None

    @contextmanager
    def handling_signals(self) -> Iterator[None]:
        """Keep this open until the inverters are handed back, so that a second signal is harmless."""
        loop, numbers = asyncio.get_running_loop(), (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
        for number in numbers:
            loop.add_signal_handler(number, self._on_signal, number)
        try:
            yield
        finally:
            for number in numbers:
                loop.remove_signal_handler(number)

    def _on_signal(self, number: int) -> None:
        self._is_stopping |= number != signal.SIGHUP
        self._signalled.set()

    async def run(self, observers: Sequence[Observer], on_hang: Callable[[str], None]) -> None:
        self._alarms.note("start", f"started: {_summary(self._service.plan.site)}")
        try:
            await self._cycle_until_stopped(observers, on_hang)
        finally:
            await self._service.stop(observers)

    async def _cycle_until_stopped(
        self, observers: Sequence[Observer], on_hang: Callable[[str], None]
    ) -> None:
        with HangWatcher(self._service.plan.site.timeouts.hang_after_s, on_hang) as watcher:
            cycling = asyncio.create_task(
                self._service.run([*observers, lambda record: self._feed(watcher, record)])
            )
            cycling.add_done_callback(lambda _: self._on_signal(signal.SIGTERM))
            try:
                while await self._signalled.wait() and not self._is_stopping:
                    self._signalled.clear()
                    await self._reload(watcher)
            finally:
                notify("STOPPING=1")
                cycling.cancel()
                await asyncio.wait([cycling])
        if not cycling.cancelled():
            cycling.result()

    def _feed(self, watcher: HangWatcher, record: CycleRecord) -> None:
        watcher.feed()
        if self._notified_at_s is None:
            notify_ready(_summary(record.site), record.site.control.period_s)
        elif record.snapshot.now_s - self._notified_at_s < _NOTIFY_INTERVAL_S:
            return
        self._notified_at_s = record.snapshot.now_s
        notify("WATCHDOG=1")

    async def _reload(self, watcher: HangWatcher) -> None:
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            plan = await asyncio.to_thread(load_plan, self._site_path)
            self._refuse_start_up_changes(plan.site)
            await self._service.reload(plan)
        except InputError as error:
            for problem in error.problems:
                log.error("%s", problem)
            self._alarms.set(
                "reload", f"the site file was not reloaded, so the old settings stay: {error.problems[0]}"
            )
        else:
            watcher.set_timeout(plan.site.timeouts.hang_after_s)
            self._alarms.clear("reload", "the site file is good again")
            self._alarms.note("reloaded", f"reloaded: {_summary(plan.site)}")
        notify_ready(_summary(self._service.plan.site), self._service.plan.site.control.period_s)

    def _refuse_start_up_changes(self, site: Site) -> None:
        running = self._service.plan.site
        changed = [key for key in _KEYS_READ_ONLY_AT_START if getattr(site, key) != getattr(running, key)]
        if changed:
            cause = f"{' and '.join(changed)} cannot change while the service runs"
            raise InputError(Problem(self._site_path, "", cause, "Restart it, or undo the change."))


def _summary(site: Site) -> str:
    control = site.control
    return f"{site.mode} mode, {len(site.inverters)} inverters, {control.method} every {control.period_s:g} s"
