"""The controller as a process: its observers, and reloading."""

import asyncio
import gc
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from edge_ctrl.config.site import Site
from edge_ctrl.observe.observers import open_observers
from edge_ctrl.observe.record import CycleRecord, Observer
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.runtime.control_loop import ControlLoop
from edge_ctrl.runtime.devices.device_tasks import named_files
from edge_ctrl.runtime.loaded_site import load_named_files, load_site_files
from edge_ctrl.runtime.process.daemon import Daemon
from edge_ctrl.runtime.process.systemd import notify

if TYPE_CHECKING:
    from edge_ctrl.runtime.control_room.interfaces import Interfaces


class ServiceProcess(Daemon):
    def load(self, recorded: Site | None) -> None:
        loaded = load_named_files(self.site_path, recorded) if recorded else load_site_files(self.site_path)
        loaded = loaded.compact()
        # Checking the files leaves a trial driver for each device behind. The real ones reuse that memory.
        gc.collect()
        self._service = ControlLoop(loaded, self.alarms, self.folders_for(loaded.site))
        self.pool, self.sensitivity = self._service.pool, loaded.sensitivity
        self._broker_files = _broker_files(loaded.site)
        self._observers: list[Observer] = []
        self._observing = AsyncExitStack()
        self._interfaces: Interfaces | None = None

    @asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        async with self._observing:
            await self.reopen_files()
            try:
                yield
            finally:
                if self._interfaces:
                    await self._interfaces.close()

    async def reopen_files(self) -> None:
        """The history and the socket that `edge-ctrl status` asks are both in the state folder."""
        self._observers = []
        await self._observing.aclose()
        site = self.pool.site
        observing = await self._observing.enter_async_context(
            open_observers(site, self.alarms, self.site_path)
        )
        observers = list(observing.observers)
        if site.mqtt:
            from edge_ctrl.runtime.control_room.alarm_topic import AlarmTopic
            from edge_ctrl.runtime.relay.status_topic import StatusTopic

            topic = await self._observing.enter_async_context(StatusTopic(site.mqtt, self.alarms))
            alarm_topic = await self._observing.enter_async_context(AlarmTopic(topic.link, site.mqtt.topic))
            observers += [topic.observe, alarm_topic.observe]
        self._observers = observers

    async def cycle(self, on_cycle: Callable[[], None]) -> None:
        try:
            await self._service.run([self._observe, lambda _: on_cycle()])
        finally:
            if self._interfaces:
                self._interfaces.stop_taking_orders()

    def _observe(self, record: CycleRecord) -> None:
        for observe in self._observers:
            observe(record)
        if self._interfaces is None and record.site.control_room.is_used:
            from edge_ctrl.runtime.control_room.interfaces import Interfaces

            self._interfaces = Interfaces(self.site_path, self._service.orders, self.alarms)
        if self._interfaces:
            self._interfaces.observe(record)

    async def stop(self) -> None:
        await self._service.save_memories()
        self._service.report_stop([self._observe], is_handover=self.handover is not None)

    async def reload(self) -> None:
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            loaded = (await asyncio.to_thread(load_site_files, self.site_path)).compact()
            self._refuse_start_up_changes(loaded.site)
            broker_files = await asyncio.to_thread(_broker_files, loaded.site)
            await self._service.reload(loaded)
        except Exception as error:
            # Whatever a file can make go wrong, the settings that are running are still good.
            self.report_bad_file("the site file was not reloaded, so the old settings stay", error)
        else:
            self.sensitivity = loaded.sensitivity
            await self.record_settings()
            if broker_files == self._broker_files:
                self.alarms.clear("reload", "the site file is good again")
            else:
                text = (
                    "a password or certificate of [mqtt] has changed, but the old one stays until a restart"
                )
                self.alarms.set("reload", text)
            self.alarms.note("reloaded", f"reloaded: {self.summary()}")
        self.notify_ready()

    def _refuse_start_up_changes(self, site: Site) -> None:
        running = self.pool.site
        folders = {each.state_dir and os.path.realpath(each.state_dir) for each in (site, running)}
        is_changed = {"state_dir": len(folders) > 1, "mqtt": site.mqtt != running.mqtt}
        if changed := [key for key in is_changed if is_changed[key]]:
            cause = f"{' and '.join(changed)} cannot change while the service runs"
            raise InputError(Problem(self.site_path, "", cause, "Restart it, or undo the change."))

    def summary(self) -> str:
        site = self.pool.site
        method = f"{site.control.method} every {site.control.period_s:g} s"
        return f"{site.mode} mode, {len(site.inverters)} inverters, {method}"


def _broker_files(site: Site) -> dict[Path, bytes]:
    return named_files([site.mqtt] if site.mqtt else [])
