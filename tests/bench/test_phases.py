"""What the plant does on each phase arrives in the controller's snapshot, through every kind of device."""

import asyncio

import numpy as np
import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.lab.bench.config import INVERTER_KINDS, METER_KINDS
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.devices.device_pool import DevicePool
from tests.campaign.memory_broker import URL, memory_broker
from tests.support.bench import make_bench, street_plant
from tests.support.virtual_time import in_virtual_time

NO_Q_BY_PHASE = ("shelly", "em24", "em24-rs485", "iem3000")
ONE_VOLTAGE = ("opendtu", "deye-hybrid-1p")


async def measured(folder, plant, **bench_keys):
    """The snapshot's values by their labels."""
    with memory_broker() as broker:
        await broker.open()
        async with make_bench(plant=plant, broker=URL, publish_period_s=1, **bench_keys) as bench:
            bench.step_s = 1
            site = load_site(bench.write_site(folder, mode=None))
            async with DevicePool(site, AlarmBoard()) as pool:
                await asyncio.sleep(12)
                snapshot = await pool.read()
    return {row.label: value for row, value in zip(snapshot.measurements.rows, snapshot.values, strict=True)}


@pytest.mark.parametrize("kind", METER_KINDS)
@in_virtual_time
async def test_a_meter_gives_each_phases_flows_with_export_positive(tmp_path, kind):
    plant = street_plant(limits={"export_max_kw": 100}, voltage_noise_pu=0)
    values, true = await measured(tmp_path, plant, meter_kinds=kind), plant.true
    assert np.ptp(true.flow_kw) > 2
    assert values["head.p"] == pytest.approx(true.flow_kw.sum(), abs=0.02)
    given = {"i": true.flow_a, "p": true.flow_kw} | ({} if kind in NO_Q_BY_PHASE else {"q": true.flow_kvar})
    for ending, flows in given.items():
        assert [values[f"head.{phase}.{ending}"] for phase in "abc"] == pytest.approx(flows[0], abs=0.02)


@pytest.mark.parametrize("kind", [kind for kind in INVERTER_KINDS if kind not in ONE_VOLTAGE])
@in_virtual_time
async def test_an_inverter_gives_the_voltage_of_each_phase_that_it_is_on(tmp_path, kind):
    plant = street_plant(voltage_noise_pu=0)
    assert {len(each.phases) for each in plant.setup.inverters} == {1, 3}
    values = await measured(tmp_path, plant, inverter_kinds=kind)
    for inverter, true_pu in zip(plant.setup.inverters, plant.true.phase_v_pu, strict=False):
        found = [value for label, value in values.items() if label.startswith(inverter.name)]
        assert found == pytest.approx(true_pu[~np.isnan(true_pu)], abs=0.0003)


def test_a_number_of_phases_that_the_scenario_contradicts_is_refused():
    with pytest.raises(InputError, match='phases is 1, but "head" is connected to 3'):
        make_bench(plant=street_plant(), device=[{"name": "head", "phases": 1}])
