"""What each kind of MQTT device says and understands, apart from any connection."""

import asyncio
import json
import time
from collections.abc import Iterator
from typing import NamedTuple

from simulators.devices.device import SimulatedDevice


class Publication(NamedTuple):
    topic: str
    payload: str
    retain: bool = False


class Dialect:
    command_topics: tuple[str, ...] = ()
    greeting: Publication | None = None
    will: Publication | None = None

    def __init__(self, device: SimulatedDevice, topic: str) -> None:
        self.device = device
        self.topic = topic
        self._epoch_s: float | None = None

    @property
    def unix_time_s(self) -> int:
        now_s = asyncio.get_running_loop().time()
        if self._epoch_s is None:
            self._epoch_s = time.time() - now_s
        return int(self._epoch_s + now_s)

    def report(self) -> Iterator[Publication]:
        """What it publishes each period."""
        raise NotImplementedError

    def obey(self, command: Publication) -> Publication | None:
        """Give the acknowledgement, if it sends one. ValueError refuses the command."""
        raise NotImplementedError


def as_json(topic: str, content: object) -> Publication:
    return Publication(topic, json.dumps(content))
