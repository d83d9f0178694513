"""Publishes this process's status on a broker. A last will marks it offline if the process dies."""

import asyncio
import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Self

from device_drivers.contract import DeviceError
from device_drivers.mqtt.link import BrokerLink
from device_drivers.mqtt.session import Farewell
from edge_ctrl.config.connections.mqtt import StatusConfig
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.status.document import status_of
from edge_ctrl.runtime.devices.mqtt_factory import load_broker


class StatusTopic:
    """Keeps TOPIC/status, retained. Building one reads the secrets, and entering starts to connect."""

    def __init__(self, config: StatusConfig, alarms: AlarmBoard) -> None:
        self._topic = f"{config.topic}/status"
        self._every_s = config.every_s
        self._alarms = alarms
        self._due_s = -math.inf
        self._login = 0
        self.link = BrokerLink(load_broker(config.url, config), Farewell(self._topic, b'{"online":false}'))

    async def __aenter__(self) -> Self:
        self.link.join(self)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.link.close()

    def observe(self, record: CycleRecord) -> None:
        self.publish(lambda: status_of(record))

    def publish(self, describe: Callable[[], Mapping[str, object]]) -> None:
        """Call this every cycle. It never waits, and calls `describe` only when a message is due."""
        link, now_s = self.link, asyncio.get_running_loop().time()
        if not link.is_connected:
            if link.failure is not None:
                self._alarms.set("broker", f"broker {link.broker} cannot be reached: {link.failure}")
            return
        self._alarms.clear("broker", f"broker {link.broker} answers again")
        if now_s >= self._due_s or link.logins != self._login:
            self._due_s, self._login = now_s + self._every_s, link.logins
            payload = json.dumps({"online": True, **describe()}, separators=(",", ":"))
            with suppress(DeviceError):
                link.send(self._topic, payload.encode(), retain=True)
