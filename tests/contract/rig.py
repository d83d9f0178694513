"""One simulated inverter on the bench, and the driver that its site entry calls for."""

from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from device_drivers.contract import Device
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.lab.bench.testbed import Bench
from edge_ctrl.runtime.devices.factory import DriverFactory
from simulators.devices.inverter import SimulatedInverter
from tests.support.bench import make_bench, make_plant

NAME = "pv01"


@dataclass
class Rig:
    bench: Bench
    inverter: SimulatedInverter
    """The far side, where the tests look for what really happened."""
    device: Device
    """Built, but not yet connected."""

    def start_fault(self, kind, **numbers):
        self.bench.start_fault(NAME, kind, **numbers)

    def end_faults(self):
        self.bench.end_fault(NAME)


@asynccontextmanager
async def bench_rig(kind, *, keys=None, **bench_keys):
    """`keys` are added to the inverter's site entry, and `bench_keys` are those of [bench]."""
    plant = make_plant(1, level="lv", response_time_constant_s=0.01)
    async with AsyncExitStack() as stack:
        bench = await stack.enter_async_context(make_bench(plant=plant, inverter_kinds=[kind], **bench_keys))
        drivers = DriverFactory()
        stack.push_async_callback(drivers.close)
        config = InverterConfig.model_validate({**bench.entry(NAME), **(keys or {})})
        yield Rig(bench, bench[NAME], drivers.build(config))
