import pytest

from tests.contract.rig import bench_rig
from tests.contract.suite import DeviceContract
from tests.support.broker import Broker


class TestMqtt(DeviceContract):
    @pytest.fixture(params=["mqtt", "opendtu", "ahoydtu"])
    async def rig(self, request, tmp_path, monkeypatch):
        if request.param != "mqtt":
            # A DTU's next sample takes up to a second, and its last will shows whether it is there.
            monkeypatch.setattr("device_drivers.mqtt.device._FIRST_SAMPLE_WAIT_S", 0.05)
        with Broker(tmp_path) as broker:
            async with bench_rig(request.param, broker=broker.url, publish_period_s=0.02) as rig:
                yield rig
