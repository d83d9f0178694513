import pytest

from tests.contract.rig import bench_rig
from tests.contract.suite import DeviceContract

RIGS = {
    "sunspec-1xx": ("sunspec_1xx", "tcp"),
    "sunspec-7xx": ("sunspec_7xx", "tcp"),
    "sunspec-float": ("sunspec_float", "tcp"),
    "rtu-on-a-pty": ("sunspec_1xx", "rtu"),
    "rtu-over-tcp": ("sunspec_7xx", "rtu+tcp"),
    "sma": ("sma", "tcp"),
    "fronius": ("fronius", "tcp"),
    "kaco": ("kaco", "tcp"),
    "register-map": ("sma_native", "tcp"),
}


class TestModbus(DeviceContract):
    @pytest.fixture(params=RIGS.values(), ids=RIGS)
    async def rig(self, request):
        kind, transport = request.param
        keys = {"timeout_s": 0.4} if transport == "rtu" else {}
        async with bench_rig(kind, transport=transport, baud=921600, keys=keys) as rig:
            yield rig
