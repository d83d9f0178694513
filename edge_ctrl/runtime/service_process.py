"""The controller as a process: its observers, and reloading."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

from edge_ctrl.config.site import Site
from edge_ctrl.observe.observers import open_observers
from edge_ctrl.observe.record import CycleRecord, Observer
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.runtime.notify import notify
from edge_ctrl.runtime.plan import load_plan, plan_for
from edge_ctrl.runtime.service import Service
from edge_ctrl.runtime.supervisor import Supervisor


class ServiceProcess(Supervisor):
    def load(self, recorded: Site | None) -> None:
        plan = plan_for(self.site_path, recorded) if recorded else load_plan(self.site_path)
        self._service = Service(plan, self.alarms, self.folders_for(plan.site))
        self.station, self.sensitivity = self._service.station, plan.sensitivity
        self._observers: list[Observer] = []
        self._observing = AsyncExitStack()

    @asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        async with self._observing:
            await self.reopen_files()
            yield

    async def reopen_files(self) -> None:
        """The history and the socket that `edge-ctrl status` asks are both in the state folder."""
        self._observers = []
        await self._observing.aclose()
        site = self.station.site
        observing = await self._observing.enter_async_context(open_observers(site, self.alarms))
        observers = list(observing.observers)
        if site.mqtt:
            from edge_ctrl.runtime.status_topic import StatusTopic

            topic = await self._observing.enter_async_context(StatusTopic(site.mqtt, self.alarms))
            observers.append(topic.observe)
        self._observers = observers

    async def cycle(self, on_cycle: Callable[[], None]) -> None:
        await self._service.run([self._observe, lambda _: on_cycle()])

    def _observe(self, record: CycleRecord) -> None:
        for observe in self._observers:
            observe(record)

    async def stop(self) -> None:
        self._service.report_stop([self._observe], is_handover=self.handover is not None)

    async def reload(self) -> None:
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            plan = await asyncio.to_thread(load_plan, self.site_path)
            self._refuse_start_up_changes(plan.site)
            await self._service.reload(plan)
        except Exception as error:
            # Whatever a file can make go wrong, the settings that are running are still good.
            self.report_bad_file("the site file was not reloaded, so the old settings stay", error)
        else:
            self.sensitivity = plan.sensitivity
            await self.record_settings()
            self.alarms.clear("reload", "the site file is good again")
            self.alarms.note("reloaded", f"reloaded: {self.summary()}")
        self.notify_ready()

    def _refuse_start_up_changes(self, site: Site) -> None:
        running = self.station.site
        folders = {each.state_dir and os.path.realpath(each.state_dir) for each in (site, running)}
        is_changed = {"state_dir": len(folders) > 1, "mqtt": site.mqtt != running.mqtt}
        if changed := [key for key in is_changed if is_changed[key]]:
            cause = f"{' and '.join(changed)} cannot change while the service runs"
            raise InputError(Problem(self.site_path, "", cause, "Restart it, or undo the change."))

    def summary(self) -> str:
        site = self.station.site
        method = f"{site.control.method} every {site.control.period_s:g} s"
        return f"{site.mode} mode, {len(site.inverters)} inverters, {method}"
