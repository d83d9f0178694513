"""Answers requests for the status, the metrics and the charts of the running service.

Each answer is built only when it is asked for, and is then reused until the next cycle.
"""

import asyncio
import json
from collections.abc import Callable
from typing import Literal

from edge_ctrl.config.site import Site
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.status.address import site_id
from edge_ctrl.observe.status.document import STATUS_FORMAT, Json, status_of
from edge_ctrl.observe.status.metrics import CycleTimes, metrics_text
from edge_ctrl.observe.status.recent import Recent

Health = Literal["starting", "ok", "stalled"]


class Live:
    def __init__(self, site: Site, recent: Recent, catch_up: Callable[[], None]) -> None:
        """`catch_up` brings `recent` up to the latest record."""
        self._loop = asyncio.get_running_loop()
        self._site, self._site_id = site, site_id(site)
        self._recent, self._catch_up = recent, catch_up
        self._cycle_times = CycleTimes()
        self._record: CycleRecord | None = None
        self._recorded_at_s = self._loop.time()
        self._built: dict[str, bytes] = {}

    def add(self, record: CycleRecord) -> None:
        if self._record is None or record.cycle != self._record.cycle:
            self._cycle_times.add(record.duration_s)
        if record.site is not self._site:
            self._site, self._site_id = record.site, site_id(record.site)
        self._record, self._recorded_at_s = record, self._loop.time()
        self._recent.add_events(record.events)
        self._built.clear()

    @property
    def age_s(self) -> float:
        """The time since the last cycle finished."""
        return self._loop.time() - self._recorded_at_s

    @property
    def health(self) -> Health:
        if self.age_s > self._site.timeouts.hang_after_s:
            return "stalled"
        return "ok" if self._record else "starting"

    def status_json(self) -> bytes:
        head = _encode({"health": self.health, "age_s": round(self.age_s, 3), "site_id": self._site_id})
        body = self._once("status", lambda record: _encode(status_of(record)))
        # Only the head changes between two cycles, so it is joined as text to the body that is already
        # encoded.
        return head[:-1] + b"," + (body or _encode({"format": STATUS_FORMAT}))[1:]

    def recent_json(self, span: str) -> bytes | None:
        return self._once(span, lambda _: _encode(self._recent.for_page(span)))

    def metrics(self) -> bytes | None:
        def build(record: CycleRecord) -> bytes:
            return metrics_text(status_of(record), self._recent, self._cycle_times).encode(errors="replace")

        return self._once("metrics", build)

    def _once(self, name: str, build: Callable[[CycleRecord], bytes]) -> bytes | None:
        """The answer of this name, built at most once a cycle. It is None before the first cycle."""
        if self._record and name not in self._built:
            self._catch_up()
            self._built[name] = build(self._record)
        return self._built.get(name)


def _encode(value: Json) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()
