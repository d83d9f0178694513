import asyncio
import gc

import pytest

from device_drivers.mqtt import device as device_module
from edge_ctrl.config.devices import DeviceConfig, InverterConfig
from edge_ctrl.runtime.devices.mqtt_factory import MqttFactory


@pytest.fixture
async def tidy_loop():
    """Fails a test that leaves a task, an open socket or an exception that nobody saw."""
    unseen = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: unseen.append(context))
    yield
    gc.collect(1)
    left = [task for task in asyncio.all_tasks() if task.get_name().startswith("broker")]
    assert (left, unseen) == ([], [])


@pytest.fixture
async def build(tidy_loop, monkeypatch):
    """Builds a device from a site file's keys. These tests publish by hand, mostly after connecting."""
    monkeypatch.setattr(device_module, "_FIRST_SAMPLE_WAIT_S", 0.02)
    drivers = MqttFactory()

    def build(broker, *, meter=False, **keys):
        usual = {"name": "pv", "driver": "mqtt", "url": broker.url, "topic": "site/pv", "v_nominal_v": 230}
        config = DeviceConfig(**usual | keys) if meter else InverterConfig(**usual | {"rated_kw": 10} | keys)
        assert list(config.conflicts()) == []
        return drivers.build(config)

    yield build
    await drivers.close()
