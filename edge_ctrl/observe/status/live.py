"""Answers requests for the status, the metrics and the charts of the running service.

Each answer is built only when it is asked for, and is then reused until the next cycle.
"""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from edge_ctrl.config.site import Site
from edge_ctrl.observe.limits import Excursions
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.status.address import site_id
from edge_ctrl.observe.status.document import STATUS_FORMAT, Json, encoded, status_of
from edge_ctrl.observe.status.metrics import CycleTimes, metrics_text
from edge_ctrl.observe.status.recent import Recent
from edge_ctrl.observe.status.verdict import verdict_on

Health = Literal["starting", "ok", "stalled"]


class Live:
    def __init__(self, site: Site, site_path: Path, recent: Recent, catch_up: Callable[[], None]) -> None:
        """`catch_up` brings `recent` up to the latest record."""
        self._loop = asyncio.get_running_loop()
        self._site, self._site_id = site, site_id(site)
        self._recent, self._catch_up = recent, catch_up
        self._site_path, self._site_name = site_path, site.title(site_path)
        self._cycle_times, self._excursions = CycleTimes(), Excursions()
        self._started_wall_time_s: float | None = None
        self._is_after_crash = False
        self._record: CycleRecord | None = None
        self._recorded_at_s = self._loop.time()
        self._built: dict[str, bytes] = {}

    def add(self, record: CycleRecord) -> None:
        if self._record is None or record.cycle != self._record.cycle:
            self._cycle_times.add(record.duration_s)
            self._excursions.add(record)
        if self._record is None:
            self._started_wall_time_s = round(record.wall_time_s, 3)
            self._is_after_crash = any(event.kind == "crash" for event in record.events)
        if record.site is not self._site:
            self._site, self._site_id = record.site, site_id(record.site)
            self._site_name = record.site.title(self._site_path)
        self._record, self._recorded_at_s = record, self._loop.time()
        self._recent.add(record)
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
        site = {"site_id": self._site_id, "site_name": self._site_name}
        head = encoded({"health": self.health, "age_s": round(self.age_s, 3), **site})
        body = self._once("status", lambda record: encoded(self._status(record)))
        # Only the head changes between two cycles, so it is joined as text to the body that is already
        # encoded.
        return b",".join((head[:-1], memoryview(body or encoded({"format": STATUS_FORMAT}))[1:]))

    def recent_json(self, span: str) -> bytes | None:
        return self._once(span, lambda _: encoded(self._recent.for_page(span)))

    def device_json(self, span: str, device: int) -> bytes | None:
        """None before the first cycle, or if the site has no device of that index."""
        if self._record is None:
            return None
        self._catch_up()
        points = self._recent.trends.of_device(device, span, self._recent.now_s)
        return encoded(points) if points else None

    def metrics(self) -> bytes | None:
        def build(record: CycleRecord) -> bytes:
            return metrics_text(self._status(record), self._recent, self._cycle_times).encode(
                errors="replace"
            )

        return self._once("metrics", build)

    def _status(self, record: CycleRecord) -> Json:
        """The last cycle, and what takes more than one cycle to know."""
        status = status_of(record)
        for inverter, today in zip(status["inverters"], self._recent.today.of_inverters(), strict=True):
            inverter["today"] = today
        return status | {
            "verdict": verdict_on(status, self._excursions)._asdict(),
            "today": self._recent.today.of_site(),
            "started_wall_time_s": self._started_wall_time_s,
            "after_crash": self._is_after_crash,
        }

    def _once(self, name: str, build: Callable[[CycleRecord], bytes]) -> bytes | None:
        """The answer of this name, built at most once a cycle. It is None before the first cycle."""
        if self._record is None:
            return None
        self._catch_up()
        if self._recent.take_earlier_runs():
            self._built.clear()
        if name not in self._built:
            self._built[name] = build(self._record)
        return self._built[name]
