"""Builds the driver of each device, and runs its poller as a task."""

import asyncio
from collections.abc import Sequence

from device_drivers.contract import Device
from edge_ctrl.config.devices import DeviceConfig
from edge_ctrl.problems import Problems
from edge_ctrl.runtime.devices.factory import DriverFactory
from edge_ctrl.runtime.devices.poller import Poller

_CANCEL_AGAIN_AFTER_S = 0.1


class DeviceTasks:
    """Building one touches no device, and raises InputError for a bad map, profile or secret."""

    def __init__(self, configs: Sequence[DeviceConfig]) -> None:
        self._drivers = DriverFactory()
        self._devices: list[Device] = []
        problems = Problems()
        for config in configs:
            with problems.gathering():
                self._devices.append(self._drivers.build(config))
        problems.raise_any()
        self._tasks: dict[Poller, asyncio.Task[None]] = {}
        self._bug: BaseException | None = None

    def start(self, pollers: Sequence[Poller]) -> None:
        """Start each poller that is not running. That includes one that a bug has ended."""
        for poller, device in zip(pollers, self._devices, strict=True):
            if poller not in self._tasks or self._tasks[poller].done():
                task = self._tasks[poller] = asyncio.create_task(poller.run(device), name=poller.status.name)
                task.add_done_callback(self._note_end)

    def _note_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._bug = self._bug or error

    def raise_any_bug(self) -> None:
        if self._bug:
            raise self._bug

    async def close(self) -> None:
        running = {task for task in self._tasks.values() if not task.done()}
        while running:
            # A library may swallow a cancellation that arrives together with its reply.
            for task in running:
                task.cancel()
            _, running = await asyncio.wait(running, timeout=_CANCEL_AGAIN_AFTER_S)
        await asyncio.gather(*(device.close() for device in self._devices))
        await self._drivers.close()
