"""One MQTT device's traffic with its faults applied, apart from any connection."""

import asyncio
import math
from collections.abc import Callable

from simulators.mqtt.dialect import Dialect, Publication

_MOST_WAITING = 1000
_QUEUED_S = 0.001


class MqttEndpoint:
    """Hand it commands with `receive`, call `report` each period, and publish what `outbox` yields."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.outbox: asyncio.Queue[Publication] = asyncio.Queue(_MOST_WAITING)
        self._device = dialect.device
        self._delayed: set[asyncio.TimerHandle] = set()
        self._last_command_at_s = -math.inf

    def report(self) -> None:
        def send() -> None:
            for message in messages:
                self._send(message)

        messages = list(self.dialect.report())
        self._device.counts.reads += 1
        self._pass(send)

    def receive(self, command: Publication) -> None:
        self._device.counts.writes += 1
        if "ignored_writes" not in self._device.faults:
            self._pass(lambda: self._obey(command), is_command=True)

    def drop_pending(self) -> None:
        for handle in self._delayed:
            handle.cancel()
        self._delayed.clear()
        while not self.outbox.empty():
            self.outbox.get_nowait()

    def _obey(self, command: Publication) -> None:
        try:
            if acknowledgement := self.dialect.obey(command):
                self._send(acknowledgement)
        except (ValueError, RecursionError):
            self._device.counts.refused_writes += 1

    def _send(self, message: Publication) -> None:
        if not self.outbox.full():
            self.outbox.put_nowait(message)

    def _pass(self, deliver: Callable[[], None], *, is_command: bool = False) -> None:
        def deliver_late() -> None:
            self._delayed.discard(handle)
            deliver()

        faults = self._device.faults
        if "hang" in faults or not self._device.is_online or faults.strikes("loss"):
            return
        delay_s = faults.delay_s("delay") + faults.delay_s("late_replies")
        if is_command:
            # MQTT keeps the order of one client's messages on a topic, so no command overtakes a late one.
            now_s = asyncio.get_running_loop().time()
            if now_s + delay_s <= self._last_command_at_s:
                delay_s = self._last_command_at_s - now_s + _QUEUED_S
            if delay_s:
                self._last_command_at_s = now_s + delay_s
        if not delay_s:
            deliver()
        elif len(self._delayed) < _MOST_WAITING:
            handle = asyncio.get_running_loop().call_later(delay_s, deliver_late)
            self._delayed.add(handle)
