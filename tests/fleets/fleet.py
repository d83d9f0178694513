"""Real edge-ctrl processes around a bench."""

import asyncio
import contextlib
import signal
import time

from edge_ctrl.config.site import load_site
from edge_ctrl.config.toml.writer import toml_text
from edge_ctrl.observe.status.client import ask_service
from tests.support.bench import in_band
from tests.support.programs import EDGE_CTRL, started
from tests.support.waiting import until


class Running:
    def __init__(self, process, file):
        self.process, self.file = process, file

    @property
    def log(self):
        return self.process.log()

    async def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return await asyncio.wait_for(self.process.wait(), 40)

    async def status(self):
        return await asyncio.to_thread(ask_service, load_site(self.file))


@contextlib.asynccontextmanager
async def running(command, file, program=EDGE_CTRL, **options):
    log_path = file.with_suffix(".log")
    log_path.write_text("")
    async with started(*program, command, file, log_path=log_path, **options) as process:
        try:
            yield Running(process, file)
            assert "Traceback" not in process.log()
        finally:
            print(f"--- {file.name}\n{process.log()}")


def write_relay(folder, name, bench, devices, broker, caps=None, **keys):
    """A relay that offers `devices` under the topic `name`."""
    entries = {each: bench.entry(each) | (caps or {}) for each in devices}
    usual = {
        "mode": "active",
        "state_dir": f"{name}-state",
        "control": {"period_s": 0.1},
        "mqtt": {"url": broker.url, "topic": name},
        "inverter": [entry for each, entry in entries.items() if each.startswith("pv")],
        "meter": [bench.entry(each) for each in devices if each.startswith("meter")],
    }
    file = folder / f"{name}.toml"
    file.write_text(toml_text(usual | keys))
    return file


async def band_is_held(bench):
    """The true voltages stay in the band for a second, and near its top: not by switching the sun off."""
    outside_at_s = time.monotonic()

    def has_held():
        nonlocal outside_at_s
        if not in_band(bench) or bench.plant.true.v_pu.max() < bench.plant.setup.v_max_pu - 0.02:
            outside_at_s = time.monotonic()
        return time.monotonic() - outside_at_s >= 1

    await until(has_held, "the band to hold", timeout_s=60)
