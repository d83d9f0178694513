"""Runs the real service on the demo's street, with no model of it, beside a copy without control."""

import asyncio
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_ctrl.config.http import HttpConfig, split_listen
from edge_ctrl.lab.bench.testbed import Bench
from edge_ctrl.lab.demo.story import demo_setup, period_s
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.observers import open_observers
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.runtime.control_loop import ControlLoop
from edge_ctrl.runtime.loaded_site import load_site_files
from simulators.plant.simulation import Plant


@dataclass(slots=True)
class Demo:
    duration_s: float
    controlled: Plant
    uncontrolled: Plant
    page_url: str | None = None
    cycles: int = 0

    @property
    def share_done(self) -> float:
        return min(self.controlled.time_s / self.duration_s, 1.0)


async def run_demo(duration_s: float, method: str, show: Callable[[Demo], None]) -> Demo:
    """`show` is called after every cycle."""
    setup = demo_setup(duration_s)
    demo, alarms = Demo(duration_s, Plant(setup), Plant(setup)), AlarmBoard()

    def follow(record: CycleRecord) -> None:
        demo.cycles = record.cycle
        demo.uncontrolled.advance(max(demo.controlled.time_s - demo.uncontrolled.time_s, 0.0))
        show(demo)

    with TemporaryDirectory(prefix="edge-ctrl-demo-") as folder:
        async with Bench(demo.controlled, step_s=period_s(duration_s) / 2) as bench:
            control = {"method": method, "period_s": period_s(duration_s), "sensitivity": None}
            plan = load_site_files(
                bench.write_site(
                    Path(folder), name="Demo street", control=control, http={"listen": _page_address()}
                )
            )
            service = ControlLoop(plan, alarms)
            async with service.pool, open_observers(plan.site, alarms) as observing:
                demo.page_url = observing.page_url
                async with asyncio.TaskGroup() as tasks:
                    cycling = tasks.create_task(service.run([*observing.observers, follow]))
                    await bench.wait(duration_s - demo.controlled.time_s)
                    cycling.cancel()
                await service.save_memories()
    return demo


def _page_address() -> str:
    """The status page's default address, or any free port on the same host if that one is taken."""
    usual = HttpConfig().listen
    host, port = split_listen(usual)
    try:
        socket.create_server((host, port)).close()
    except OSError:
        return f"{host}:0"
    return usual
