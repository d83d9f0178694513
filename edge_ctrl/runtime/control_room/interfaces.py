"""Starts and stops the interfaces that the site file asks for, and follows its reloads."""

import asyncio
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.problems import Problems
from edge_ctrl.runtime.control_room.interface import Interface, Service
from edge_ctrl.runtime.orders.book import OrderBook

# For each table under [control_room]: the module and the class that serve it.
_CLASSES = {
    "sunspec": ("sunspec.server", "SunSpecServer"),
    "iec104": ("iec104.server", "Iec104Server"),
    "mqtt": ("mqtt_orders", "MqttOrders"),
    "webhook": ("webhook", "Webhook"),
}


def check_interfaces(path: Path, site: Site) -> None:
    """Raise InputError for what an interface lacks. This imports them, so that no cycle has to."""
    problems = Problems()
    for name, config in site.control_room:
        if name == "iec104" and config and not (find_spec("hat") and find_spec("hat.drivers")):
            mend = "Install the iec104 extra: pip install '.[iec104]', or deploy/bundle.sh --iec104."
            problems.add(path, "[control_room.iec104]", "needs hat-drivers, which is not installed", mend)
        elif config:
            _builder(name)
    if site.control_room.webhook:
        from edge_ctrl.runtime.control_room.http_post import load_target

        with problems.gathering():
            load_target(site.control_room.webhook)
    problems.raise_any()


@dataclass(frozen=True, slots=True)
class _Running:
    config: object
    interface: Interface
    task: asyncio.Task[None]


class Interfaces:
    """They start with the first cycle's record, so that each has the orders and the ratings to show."""

    def __init__(self, site_path: Path, book: OrderBook, alarms: AlarmBoard) -> None:
        self._service = Service(site_path, book, alarms)
        self._running: dict[str, _Running] = {}
        self._ending: set[asyncio.Task[None]] = set()
        self._is_stopping = False

    def observe(self, record: CycleRecord) -> None:
        if not self._is_stopping:
            self._follow(record)
        for running in self._running.values():
            if running.task.done():
                running.task.result()
            running.interface.observe(record)

    def _follow(self, record: CycleRecord) -> None:
        for name, config in record.site.control_room:
            running = self._running.get(name)
            # A sender of alarms is kept, since a new one would lack those that are waiting.
            if running and running.config != config and (running.interface.takes_orders or not config):
                running.interface.observe(record)
                self._end(name)
        for name, config in record.site.control_room:
            if config and name not in self._running:
                interface = _builder(name)(record, self._service)
                task = asyncio.create_task(_run_after(set(self._ending), interface), name=name)
                self._running[name] = _Running(config, interface, task)

    def stop_taking_orders(self) -> None:
        """Call this when the cycles end. Alarms still go out until `close`."""
        self._is_stopping = True
        for name in [name for name, running in self._running.items() if running.interface.takes_orders]:
            self._end(name)

    async def close(self) -> None:
        for name in list(self._running):
            self._end(name)
        if self._ending:
            await asyncio.wait(self._ending)

    def _end(self, name: str) -> None:
        task = self._running.pop(name).task
        # A task that is cancelled before it has begun would skip its last work.
        asyncio.get_running_loop().call_soon(task.cancel)
        self._ending.add(task)
        task.add_done_callback(self._ending.discard)


async def _run_after(ending: set[asyncio.Task[None]], interface: Interface) -> None:
    """After a reload, the old server must give up its port first."""
    if ending:
        await asyncio.wait(ending)
    await interface.run()


def _builder(name: str) -> type[Interface]:
    module, class_name = _CLASSES[name]
    builder: type[Interface] = getattr(import_module(f"{__package__}.{module}"), class_name)
    return builder
