"""One task per device, so that a slow or dead one delays nobody else."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress

from device_drivers.contract import (
    Description,
    Device,
    DeviceError,
    DeviceRefusedError,
    OperatingState,
    Reading,
)
from edge_ctrl.config.devices import DeviceConfig
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.doubts import Doubts
from edge_ctrl.runtime.gate import WriteGate

_FIRST_BACK_OFF_S = 0.1
# A request that is lost now and then is retried before anybody is told.
_FAILURES_BEFORE_ALARM = 2
_REFUSALS_BEFORE_REDISCOVERY = 3
_READS_THAT_MEAN_ASLEEP = 3

Sample = tuple[float, float, float, float, float, float, float, float, float, bool]
"""Time, interval; highest and lowest phase and their step in p.u.; frequency, P, Q, available P and sleep."""
_NO_SAMPLE: Sample = (-math.inf, 0.0, math.nan, math.nan, 0.0, math.nan, math.nan, math.nan, math.nan, False)


class Channel:
    """Does what the cycle has asked of a device, and reconnects when it fails."""

    def __init__(
        self, config: DeviceConfig, status: DeviceStatus, gate: WriteGate | None, alarms: AlarmBoard
    ) -> None:
        self.config = config
        self.status = status
        self.gate = gate
        self.sample = _NO_SAMPLE
        self.longest_back_off_s = 1.0
        self.has_tried = False
        """Whether the latest attempt to connect has ended, either way."""
        self.is_writing = False
        self.doubts = Doubts()
        self.online_since_s = math.inf
        self._attempts_failed = 0
        self._gives_whole_volts = True
        self._alarms = alarms
        self._wake: asyncio.Future[None] | None = None
        self._is_waiting_for_work = False
        self._wants_read = self._wants_write = False
        self._on_read: Callable[[], None] | None = None
        self._asked_at_s = self._read_took_s = 0.0
        self._refusals = self._reads_asleep = 0
        self._is_reported_lost = False

    def ask_to_read(self, now_s: float, budget_s: float, on_read: Callable[[], None]) -> bool:
        """Return whether the answer is worth waiting for. If so, `on_read` is called once."""
        if self._wants_read or not self.status.online or (self.gate and self.gate.keeps_silent(now_s)):
            return False
        self._wants_read = True
        self._asked_at_s = now_s
        is_prompt = self._read_took_s <= budget_s
        self._on_read = on_read if is_prompt else None
        self._nudge()
        return is_prompt

    def ask_to_write(self) -> None:
        # Nothing is kept for a device that is away: it gets a fresh setpoint when it is back.
        if self.status.online:
            self._wants_write = True
            self._nudge()

    def retry_now(self) -> None:
        """Cut a back-off short, and start the next ones small."""
        self._attempts_failed = 0
        if self._wake and not self._wake.done():
            self._wake.set_result(None)

    @property
    def is_failing(self) -> bool:
        """Whether it has failed repeatedly since its last good read or `retry_now`."""
        return self._attempts_failed >= _FAILURES_BEFORE_ALARM

    def _nudge(self) -> None:
        if self._is_waiting_for_work and self._wake and not self._wake.done():
            self._wake.set_result(None)

    async def run(self, device: Device) -> None:
        try:
            while True:
                try:
                    await self._connect(device)
                    await self._serve(device)
                    if self.doubts.is_deaf:
                        # It may have dropped a setting that the driver believes it has.
                        await device.close()
                except DeviceError as error:
                    self._lose(error)
                    await self._back_off()
        finally:
            self._go_offline()

    async def _connect(self, device: Device) -> None:
        description = await device.connect()
        if self.gate:
            await self.gate.meet(device, description)
        if description != self.status.description:
            self._introduce(description)
            # What was offered until now was clipped to other ratings.
            self._wants_write = False
        self._refusals = self._reads_asleep = 0
        self._take(await device.read())
        self.status.online = self.has_tried = True
        now_s = asyncio.get_running_loop().time()
        self.online_since_s = min(self.online_since_s, now_s)
        self.doubts.note_discovery(now_s)

    def _introduce(self, description: Description) -> None:
        known = self.status.description
        self.status.description = description
        for warning in description.warnings:
            if known is None or warning not in known.warnings:
                self._alarms.note("device_warning", warning, self.status.name)

    async def _serve(self, device: Device) -> None:
        """Returns when the device has to be discovered again."""
        loop = asyncio.get_running_loop()
        while True:
            if not (self._wants_read or self._wants_write):
                self._wake = loop.create_future()
                self._is_waiting_for_work = True
                await self._wake
                self._is_waiting_for_work = False
            if self._wants_write and self.gate:
                self._wants_write = False
                self.is_writing = True
                await self.gate.work(device)
                self.is_writing = False
            if self._wants_read:
                is_stranger = await self._read(device)
                self._finish_read(loop.time())
                if is_stranger:
                    return

    async def _read(self, device: Device) -> bool:
        """Return whether to discover it again, as on waking: a sleeping one may misstate its ratings."""
        try:
            reading = await device.read()
        except DeviceRefusedError as error:
            self._refusals += 1
            if self._refusals >= _REFUSALS_BEFORE_REDISCOVERY:
                raise DeviceError(str(error)) from error
            self.status.errors += 1
            return False
        if self._is_reported_lost:
            self._is_reported_lost = False
            self._alarms.clear("unreachable", "answers again", self.status.name)
        self._attempts_failed = self._refusals = 0
        was_asleep = self._reads_asleep >= _READS_THAT_MEAN_ASLEEP
        self._take(reading)
        if was_asleep and reading.state is OperatingState.RUNNING:
            return True
        return self.gate is not None and self.doubts.call_for_discovery(self.status)

    def _take(self, reading: Reading) -> None:
        self.status.reading = reading
        self.status.reads += 1
        v_high_pu = v_low_pu = math.nan
        if reading.state is OperatingState.RUNNING:
            self._reads_asleep = 0
            if reading.phase_voltages_v:
                v_high_v = max(reading.phase_voltages_v)
                self._gives_whole_volts = self._gives_whole_volts and v_high_v % 1 == 0
                v_high_pu = v_high_v / self.config.v_nominal_v
                v_low_pu = min(reading.phase_voltages_v) / self.config.v_nominal_v
        elif reading.state is OperatingState.ASLEEP:
            self._reads_asleep += 1
        self.sample = (
            reading.sampled_at_s,
            reading.interval_s or 0.0,
            v_high_pu,
            v_low_pu,
            self._gives_whole_volts / self.config.v_nominal_v,
            math.nan if reading.frequency_hz is None else reading.frequency_hz,
            math.nan if reading.p_kw is None else reading.p_kw,
            math.nan if reading.q_kvar is None else reading.q_kvar,
            math.nan if reading.p_available_kw is None else reading.p_available_kw,
            reading.state is OperatingState.ASLEEP,
        )

    def _finish_read(self, now_s: float) -> None:
        self._wants_read = False
        self._read_took_s = now_s - self._asked_at_s
        if self._on_read:
            self._on_read()
            self._on_read = None

    def _go_offline(self) -> None:
        self.status.online = self.is_writing = self._wants_write = self._is_waiting_for_work = False
        self.online_since_s = math.inf
        if self._wants_read:
            self._finish_read(asyncio.get_running_loop().time())

    def _lose(self, error: DeviceError) -> None:
        self._go_offline()
        self.has_tried = True
        self.status.errors += 1
        self._attempts_failed += 1
        if self.is_failing:
            self._is_reported_lost = True
            self._alarms.set("unreachable", f"does not answer: {error}", self.status.name)

    async def _back_off(self) -> None:
        pause_s = min(_FIRST_BACK_OFF_S * 2 ** min(self._attempts_failed - 1, 16), self.longest_back_off_s)
        self._wake = asyncio.get_running_loop().create_future()
        with suppress(TimeoutError):
            async with asyncio.timeout(pause_s):
                await self._wake
