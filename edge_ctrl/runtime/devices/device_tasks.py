"""Builds the driver of each device, and runs its poller as a task."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel

from device_drivers.contract import Device
from edge_ctrl.config.devices import DeviceConfig
from edge_ctrl.config.limits import MeterLimits
from edge_ctrl.problems import Problems
from edge_ctrl.runtime.devices.factory import DriverFactory
from edge_ctrl.runtime.devices.poller import Poller
from edge_ctrl.textfile import MIB, read_bytes

_CANCEL_AGAIN_AFTER_S = 0.1
_KEYS_THAT_NO_DRIVER_SEES = {
    "mode",
    "allow_no_revert",
    "weight",
    "p_max_kw",
    "p_ramp_kw_per_s",
    "q_ramp_kvar_per_s",
    "fallback_p_kw",
    "fallback_q_kvar",
    "v_offset_pu",
    "ignore_voltage",
    *MeterLimits.model_fields,
}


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
        self._configs, self._files = configs, named_files(configs)
        self._tasks: dict[Poller, asyncio.Task[None]] = {}
        self._bug: BaseException | None = None

    def serves(self, configs: Sequence[DeviceConfig]) -> bool:
        """Whether new drivers would be the same as these. A slow device takes seconds to connect again."""
        return (
            len(configs) == len(self._configs)
            and all(map(_need_the_same_driver, configs, self._configs))
            and named_files(configs) == self._files
        )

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


def _need_the_same_driver(one: DeviceConfig, other: DeviceConfig) -> bool:
    keys = type(one).model_fields.keys() - _KEYS_THAT_NO_DRIVER_SEES
    return type(one) is type(other) and all(getattr(one, key) == getattr(other, key) for key in keys)


def named_files(configs: Sequence[BaseModel]) -> dict[Path, bytes]:
    """What the maps, passwords and certificates hold now."""
    paths = {value for config in configs for _, value in config if isinstance(value, Path)}
    return {path: read_bytes(path, max_bytes=16 * MIB) for path in paths}
