"""Publishes each raise and clear of an alarm as a message of its own, on TOPIC/alarm."""

import asyncio
import json
from typing import Self

from device_drivers.contract import DeviceError
from device_drivers.mqtt.link import BrokerLink
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.status.document import event_status
from edge_ctrl.runtime.control_room.outbox import Outbox

_MESSAGES_AT_ONCE = 50
_RETRY_S = 1.0


class AlarmTopic:
    """A message waits until the broker has confirmed it, so after a lost connection it may come twice."""

    def __init__(self, link: BrokerLink, topic: str) -> None:
        self._link, self._topic, self._outbox = link, f"{topic}/alarm", Outbox()

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._outbox.keep_sending(self._send), name="alarm topic")
        return self

    async def __aexit__(self, *_: object) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    def observe(self, record: CycleRecord) -> None:
        if self._task.done():
            self._task.result()
        self._outbox.add(record.events)

    async def _send(self) -> float:
        events, dropped = self._outbox.peek()[:_MESSAGES_AT_ONCE], self._outbox.dropped
        try:
            for index, event in enumerate(events):
                message = {
                    **event_status(event),
                    "flapping": event.is_flapping,
                    "dropped": 0 if index else dropped,
                }
                self._link.send(self._topic, json.dumps(message).encode())
            await self._link.confirm()
        except DeviceError:
            return _RETRY_S
        self._outbox.remove(events, dropped)
        return 0.0
