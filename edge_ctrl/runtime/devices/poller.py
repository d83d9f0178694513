"""Reads and commands one device in a task of its own, so that a slow or dead one delays nobody else."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from device_drivers.contract import (
    BeginsReads,
    ChecksRating,
    Description,
    Device,
    DeviceError,
    DeviceRefusedError,
    FindQSigns,
    NeedsQSigns,
    OperatingState,
    PausesBetweenRequests,
    Reading,
    RemembersReports,
    WrongDeviceError,
)
from edge_ctrl.config.devices import DeviceConfig
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.devices.rediscovery import Rediscovery
from edge_ctrl.runtime.dispatch.write_gate import WriteGate

_FIRST_BACK_OFF_S = 0.1
# A request that is lost now and then is retried before anybody is told.
_FAILURES_BEFORE_ALARM = 2
_REFUSALS_BEFORE_REDISCOVERY = 3
_READS_THAT_MEAN_ASLEEP = 3
_WARNINGS_REMEMBERED = 32


class Poller:
    """Does what the cycle has asked of a device, and reconnects when it fails. A meter has no `gate`.

    Where the driver `BeginsReads`, a read that goes well is made in callbacks, while the task sleeps on.
    """

    def __init__(
        self, config: DeviceConfig, status: DeviceStatus, gate: WriteGate | None, alarms: AlarmBoard
    ) -> None:
        self.config, self.status, self.gate, self._alarms = config, status, gate, alarms
        self.rediscovery = Rediscovery()
        self.longest_back_off_s = 1.0
        self.find_q_signs: FindQSigns = lambda _: None
        self.has_tried = False
        """Whether a first attempt to connect has ended, in success or failure."""
        self.is_writing = self.wants_discovery = False
        self.online_since_s = math.inf
        """Infinite while the device is away."""
        self.read_took_s = 0.0
        """From the last request for a reading until its answer."""
        self.phases = ""
        """The letters of every phase that the device has reported."""
        self.gives_whole_volts = True
        """No reading has shown a fraction of a volt, so each may hide up to half a volt."""
        self._device: Device | None = None
        self._beginner: BeginsReads | None = None
        """The same device, if it can begin a read."""
        self._has_begun_read = False
        """A read that was begun without the task has not ended, so nothing else may be asked."""
        self._wake: asyncio.Future[None] | None = None
        self._is_waiting_for_work = self._wants_read = self._wants_write = self._must_discover = False
        self._on_read: Callable[[], None] | None = None
        self._asked_at_s = 0.0
        self._warned: deque[str] = deque(maxlen=_WARNINGS_REMEMBERED)
        self._attempts_failed = self._refusals = self._reads_asleep = 0

    def ask_to_read(self, now_s: float, on_read: Callable[[], None] | None = None) -> bool:
        """Return whether a read was asked for. If so, `on_read` is called once.

        Without `on_read` nobody is waiting, so a command that is offered in the same instant goes first.
        """
        if self._wants_read and now_s - self._asked_at_s > self.longest_back_off_s:
            # A driver that waits long for a reply has not failed yet, but its device is as good as away.
            self.online_since_s = now_s
        if self._wants_read or not self.status.online or (self.gate and self.gate.silence.lasts(now_s)):
            return False
        self._wants_read, self._asked_at_s, self._on_read = True, now_s, on_read
        if self._is_waiting_for_work and not (on_read and self._begin_read()):
            self._wake_up()
        return True

    def _begin_read(self) -> bool:
        if not self._beginner or not self._wake or self._wake.done():
            return False
        self._has_begun_read = True
        if not self._beginner.begin_read(self._end_begun_read):
            self._has_begun_read = False
            return False
        return True

    def _end_begun_read(self) -> None:
        if not (self._has_begun_read and self._beginner and self._wake) or self._wake.done():
            return
        try:
            if (reading := self._beginner.take_reading()) is None:
                # The task finishes this read before it does anything else.
                self._wake.set_result(None)
                return
            self._has_begun_read = False
            self._must_discover = self._note_reading(reading)
            self._finish_read(self._wake.get_loop().time())
        except Exception as error:
            # The task knows what to do about a failed device, and ends on a bug.
            self._wake.set_exception(error)
            return
        if self._must_discover or self._wants_write or self.wants_discovery:
            self._wake_up()

    def ask_to_write(self) -> None:
        # Nothing is kept for a device that is away: it gets a fresh setpoint when it is back.
        self._wants_write = self.status.online
        if self._is_waiting_for_work:
            self._wake_up()

    def retry_now(self) -> None:
        """Cut a back-off short, and look again for any controls that a release needs."""
        self.wants_discovery |= self.gate is not None and self.gate.is_stranded
        self._attempts_failed = 0
        self._wake_up()

    @property
    def is_failing(self) -> bool:
        """Whether it has failed repeatedly since its last good read or `retry_now`."""
        return self._attempts_failed >= _FAILURES_BEFORE_ALARM

    def _wake_up(self) -> None:
        if self._wake and not self._wake.done() and not self._has_begun_read:
            self._wake.set_result(None)

    async def run(self, device: Device) -> None:
        if self._device and isinstance(device, RemembersReports):
            device.carry_on_from(self._device)
        self._device, self._beginner = device, device if isinstance(device, BeginsReads) else None
        try:
            while True:
                try:
                    await self._connect(device)
                    await self._serve(device)
                    if self.rediscovery.ignores_commands:
                        # The device may have dropped a setting, and closing makes the driver write it again.
                        await device.close()
                except DeviceError as error:
                    self._note_failure(error)
                    await self._back_off()
        finally:
            self._go_offline()

    async def _connect(self, device: Device) -> None:
        if isinstance(device, NeedsQSigns):
            device.use_q_signs(self.find_q_signs)
        if self.gate and isinstance(device, ChecksRating):
            device.recall_rating(self.gate.journalled_rating_kw)
        description = await device.connect()
        self.status.is_wrong_device = False
        if self.gate:
            await self.gate.meet(device, description)
        if description != self.status.description:
            self._store_description(description)
            # What was offered until now was clipped to other ratings.
            self._wants_write = False
        self._refusals = self._reads_asleep = 0
        self._store_reading(await device.read())
        self.status.online, self.has_tried, self.wants_discovery = True, True, False
        now_s = asyncio.get_running_loop().time()
        self.online_since_s = min(self.online_since_s, now_s)
        is_stranded = self.gate is not None and self.gate.is_stranded
        self.rediscovery.note_discovery(description, now_s, is_urgent=is_stranded)

    def _store_description(self, description: Description) -> None:
        known, self.status.description = self.status.description, description
        if known and known.serial and description.serial and known.serial != description.serial:
            text = f"has the serial number {description.serial}, and no longer {known.serial}"
            mend = "If that device has only moved, it may keep a setpoint of ours. Give it back its address"
            self._alarms.note("device_warning", f"{text}. {mend}", self.status.name)
        self._warn_once(description.warnings)

    def _warn_once(self, warnings: tuple[str, ...]) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.append(warning)
                self._alarms.note("device_warning", warning, self.status.name)

    async def _serve(self, device: Device) -> None:
        """Return when the device has to be discovered again."""
        loop, self._must_discover = asyncio.get_running_loop(), False
        paused = device if isinstance(device, PausesBetweenRequests) else None
        while not (self.wants_discovery or self._must_discover):
            if not (self._wants_read or self._wants_write):
                self._wake = loop.create_future()
                self._is_waiting_for_work = True
                await self._wake
                self._is_waiting_for_work = False
                if self._must_discover:
                    return
            if self._wants_write and self.gate and not self._has_begun_read:
                await self._write(device, self.gate)
            if self._wants_read and self.gate and paused and (pause_s := paused.pause_left_s()):
                # The poll could not begin yet anyway, so a fallback that comes meanwhile goes before it.
                await asyncio.sleep(pause_s)
                if self._wants_write and self.gate.p.deadband.is_fallback:
                    await self._write(device, self.gate)
            if self._wants_read:
                self._has_begun_read = False
                self._must_discover = await self._read(device)
                self._finish_read(loop.time())

    async def _write(self, device: Device, gate: WriteGate) -> None:
        self._wants_write, self.is_writing = False, True
        await gate.work(device)
        self.is_writing = False

    async def _read(self, device: Device) -> bool:
        """Return whether the device has to be discovered again."""
        try:
            reading = await device.read()
        except DeviceRefusedError as error:
            self._refusals += 1
            if self._refusals >= _REFUSALS_BEFORE_REDISCOVERY:
                raise DeviceError(str(error)) from error
            self.status.errors += 1
            return False
        return self._note_reading(reading)

    def _note_reading(self, reading: Reading) -> bool:
        """Return whether the device has to be discovered again."""
        self._alarms.clear("unreachable", "answers again", self.status.name)
        self._attempts_failed = self._refusals = 0
        was_asleep = self._reads_asleep >= _READS_THAT_MEAN_ASLEEP
        self._store_reading(reading)
        if was_asleep and reading.state is OperatingState.RUNNING:
            # It may have misstated its ratings while it slept.
            return True
        return self.gate is not None and self.rediscovery.is_due(reading, self.gate.p.value)

    def _store_reading(self, reading: Reading) -> None:
        self.status.reading = reading
        self.status.reads += 1
        if reading.warnings:
            self._warn_once(reading.warnings)
        if reading.state is OperatingState.RUNNING:
            self._reads_asleep = 0
            if (letters := reading.phase_letters) != self.phases:
                self.phases = "".join(sorted({*self.phases, *letters}))
            if self.gives_whole_volts and reading.phase_voltages_v:
                self.gives_whole_volts = max(reading.phase_voltages_v) % 1 == 0
        elif reading.state is OperatingState.ASLEEP:
            self._reads_asleep += 1

    def _finish_read(self, now_s: float) -> None:
        self._wants_read = False
        self.read_took_s = now_s - self._asked_at_s
        if self._on_read:
            self._on_read()
            self._on_read = None

    def _go_offline(self) -> None:
        self.status.online = self.is_writing = self._wants_write = self._is_waiting_for_work = False
        self.online_since_s, self._has_begun_read = math.inf, False
        if self._wants_read:
            self._finish_read(asyncio.get_running_loop().time())

    def _note_failure(self, error: DeviceError) -> None:
        self._go_offline()
        self.has_tried = True
        self.status.errors += 1
        self._attempts_failed += 1
        self.status.is_wrong_device = isinstance(error, WrongDeviceError)
        if self.is_failing:
            fault = "answers, but" if self.status.is_wrong_device else "does not answer:"
            self._alarms.set("unreachable", f"{fault} {error}", self.status.name)

    async def _back_off(self) -> None:
        pause_s = min(_FIRST_BACK_OFF_S * 2 ** min(self._attempts_failed - 1, 16), self.longest_back_off_s)
        self._wake = asyncio.get_running_loop().create_future()
        with suppress(TimeoutError):
            async with asyncio.timeout(pause_s):
                await self._wake
