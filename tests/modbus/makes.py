"""One simulated device of a make, and the service on it."""

from contextlib import asynccontextmanager

from edge_ctrl.lab.bench.config import BenchConfig
from edge_ctrl.lab.bench.testbed import Bench
from simulators.vendors.catalogue import METERS
from tests.commission.lab import FIELD_TIMING, field_plant
from tests.support.service import RunningService, slow_latch


@asynccontextmanager
async def one_of(kind, plant=None, **bench_keys):
    """The bench, and the device of that make. An inverter is at 1.08 p.u. until it is limited."""
    is_meter = kind in METERS
    plant = plant or field_plant(1, meters=int(is_meter), level="lv", v_peak_pu=1.08)
    config = BenchConfig(**{"meter_kinds" if is_meter else "inverter_kinds": kind}, **bench_keys)
    with slow_latch(5):
        async with Bench(plant, config, step_s=1) as bench:
            yield bench, (bench.meters if is_meter else bench.inverters)[0]


def serving(bench, folder, watchdog=None, **keys):
    return RunningService(
        bench.write_site(folder, control=FIELD_TIMING, watchdog=watchdog, each_inverter=keys)
    )


def table_of(bench, device):
    (unit,) = bench.modbus.links[device.name].units.values()
    return getattr(unit.registers, "table", unit.registers)
