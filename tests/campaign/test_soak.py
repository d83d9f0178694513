"""A short soak passes, and a leaking one fails. `python -m benchmarks.soak` runs the long ones."""

import asyncio
from contextlib import ExitStack

from device_drivers.modbus.commands.actuator_driver import ActuatorDriver
from tests.campaign.soak.simulated import soak

DAYS, PERIOD_S = 3, 400


def failed(folder, observers=()):
    verdicts, figures = soak(folder, DAYS, PERIOD_S, observers)
    assert figures["writes"] > 100
    return {each.gauge for each in verdicts if not each.holds}


def test_nothing_grows_over_days_and_nights(tmp_path):
    assert failed(tmp_path) == set()


def test_leaks_and_wear_are_found(tmp_path, monkeypatch):
    write_value = ActuatorDriver._write_value

    async def also_write_the_modes(driver, *arguments, **keys):
        for register, raw in driver.control_point.settings:
            await driver._writer.write(register, raw)
        await write_value(driver, *arguments, **keys)

    monkeypatch.setattr(ActuatorDriver, "_write_value", also_write_the_modes)
    kept, tasks = [], []

    def leak(record):
        kept.append((record, [object() for _ in range(50)], b"x" * 50_000))
        if record.cycle % 20 == 0:
            tasks.append(asyncio.create_task(asyncio.wait([asyncio.current_task()])))
            file = files.enter_context((tmp_path / "state" / str(record.cycle)).open("wb"))
            file.truncate(100_000)

    with ExitStack() as files:
        found = failed(tmp_path, [leak])
    assert found >= {"python_blocks", "tasks", "file_descriptors", "disk_mib", "flash_writes_a_day"}
