import asyncio

import numpy as np
import pytest

from device_drivers.profiles import shipped_maps
from edge_ctrl.problems import InputError
from edge_ctrl.tables.sensitivity import Sensitivity
from simulators.plant.setup import GridEvent
from tests.runtime.rig import FREE, all_free, settled, slow_bench, throughout, within, write_site, writes
from tests.support.bench import in_band
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"control": {"method": "lasso"}},
        {"control": {"period_s": 0.5}},
        {"watchdog": {"revert_after_s": 30}},
        {"each_inverter": {"weight": 1.1}},
    ],
)
@in_virtual_time
async def test_a_reload_causes_no_jump(tmp_path, change):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        curtailed = await settled(bench)
        limit_kw, sensitivity = curtailed.in_force.p_limit_kw, running.service.loaded.sensitivity
        write_site(bench, tmp_path, sensitivity=sensitivity, **change)
        await running.reload()
        assert await throughout(
            3, lambda: abs(curtailed.in_force.p_limit_kw - limit_kw) < 0.05 * curtailed.rated_kw
        )
        assert await throughout(100, lambda: bench.plant.true.v_pu.max() < 1.052)
        assert running.alarms.standing == ()
        assert running.record.missed_cycles == 0


@in_virtual_time
async def test_an_inverter_that_leaves_the_site_is_released_first(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        leaver = await settled(bench)
        write_site(
            bench,
            tmp_path,
            inverter=[bench.entry(each.name) for each in bench.inverters if each is not leaver],
        )
        await running.reload()
        assert await throughout(30, lambda: leaver.in_force == FREE)
        assert len(running.record.devices) == 3


@pytest.mark.parametrize("control", [{}, {"learn": True}, {"sensitivity": None}], ids=str)
@in_virtual_time
async def test_inverters_that_the_sensitivity_lacks_join_without_stopping_the_others(tmp_path, control):
    async with slow_bench(5, v_peak_pu=1.12) as bench:
        true, old = bench.sensitivity(), ("pv01", "pv02", "pv04")
        given = Sensitivity(old, old, true.matrix[np.ix_([0, 1, 3], [0, 1, 3, 5, 6, 8])])
        keys = {"sensitivity": given, "control": control}
        site = write_site(bench, tmp_path, inverter=[bench.entry(name) for name in old], **keys)
        async with RunningService(site) as running:
            await asyncio.sleep(120)
            before_pu = bench.plant.true.v_pu.max()
            bench.start_fault("pv03", "disconnect")
            write_site(bench, tmp_path, **keys)
            await running.reload()
            assert await throughout(120, lambda: bench.plant.true.v_pu.max() < max(before_pu, 1.05) + 0.003)
            assert in_band(bench)
            assert bench["pv05"].in_force.q_kvar < 0
            assert (running.standing("unreachable"), running.record.missed_cycles) == ({"pv03"}, 0)


@in_virtual_time
async def test_a_site_moves_between_shadow_and_active(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path, mode="shadow")) as running:
        await asyncio.sleep(60)
        assert writes(bench) == 0
        write_site(bench, tmp_path)
        await running.reload()
        await settled(bench)
        write_site(bench, tmp_path, mode="shadow")
        await running.reload()
        assert all_free(bench)
        before = writes(bench)
        assert await throughout(100, lambda: writes(bench) == before)


@in_virtual_time
async def test_going_active_ramps_from_the_output_and_not_from_the_shadow_setpoint(tmp_path):
    keys = {"each_inverter": {"p_ramp_kw_per_s": 2.0}}
    async with (
        slow_bench() as bench,
        RunningService(write_site(bench, tmp_path, mode="shadow", **keys)) as running,
    ):
        await asyncio.sleep(200)
        before_kw = bench.plant.true.p_kw.copy()
        assert np.nanmax(before_kw - running.record.decision.p_limit_kw) > 50
        write_site(bench, tmp_path, **keys)
        await running.reload()
        await asyncio.sleep(10)
        assert 0 < (before_kw - bench.plant.true.p_kw).max() <= 2.0 * 11


@in_virtual_time
async def test_an_inverter_that_returns_during_a_reload_to_shadow_gets_no_write_after_it(
    tmp_path, monkeypatch
):
    async with slow_bench(2) as bench, RunningService(write_site(bench, tmp_path)) as running:
        await asyncio.sleep(40)
        bench.start_fault("pv02", "disconnect")
        await asyncio.sleep(1)
        lock, counts = running.service.pool.site_lock, bench["pv02"].counts

        async def sweep_on_a_slow_disk():
            monkeypatch.undo()
            bench.end_fault("pv02")
            bench.start_fault("pv02", "delay", delay_s=0.2)
            before = counts.writes
            assert await within(30, lambda: counts.writes > before)
            await lock.sweep()

        write_site(bench, tmp_path, by_name={"pv02": {"mode": "shadow"}})
        monkeypatch.setattr(lock, "sweep", sweep_on_a_slow_disk)
        await running.reload()
        after = counts.writes
        assert await throughout(20, lambda: counts.writes == after)


@in_virtual_time
async def test_a_reload_keeps_the_sliding_mean_of_each_phase(tmp_path):
    async with (
        slow_bench(v_peak_pu=1.04) as bench,
        RunningService(write_site(bench, tmp_path, control={"average_s": 600})) as running,
    ):
        await asyncio.sleep(100)
        bench.plant.apply(GridEvent(pv_scale=0.1))
        await asyncio.sleep(20)
        before = running.record.decision.mean_values
        assert (before - running.record.snapshot.values).max() > 0.02
        await running.reload()
        assert await throughout(15, lambda: abs(running.record.decision.mean_values - before).max() < 0.01)


@in_virtual_time
async def test_a_lower_cap_takes_effect(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        await settled(bench)
        write_site(bench, tmp_path, by_name={"pv01": {"p_max_kw": 50}})
        await running.reload()
        assert await within(3, lambda: (bench["pv01"].in_force.p_limit_kw or 99) <= 50)


@in_virtual_time
async def test_a_corrected_map_takes_effect(tmp_path):
    own_map, text = tmp_path / "own.toml", shipped_maps()["sma"].read_text()
    own_map.write_text(text.replace('manufacturer = "SMA"', 'manufacturer = "Other"'))
    async with slow_bench(inverter_kinds="sma_native") as bench:
        site = write_site(bench, tmp_path, each_inverter={"register_map": own_map.name})
        async with RunningService(site) as running:
            await asyncio.sleep(20)
            status = running.service.pool.statuses[0]
            assert status.description.manufacturer == "Other"
            own_map.write_text(text)
            await running.reload()
            assert await within(20, lambda: status.description.manufacturer == "SMA")


@pytest.mark.parametrize(
    ("change", "stays_connected"),
    [({"weight": 2, "p_max_kw": 50, "allow_no_revert": False}, True), ({"timeout_s": 4}, False)],
    ids=str,
)
@in_virtual_time
async def test_a_slow_device_is_connected_again_only_for_a_key_of_its_driver(
    tmp_path, change, stays_connected
):
    bench = slow_bench(2, inverter_kinds="growatt")
    async with bench, RunningService(write_site(bench, tmp_path)) as running:
        await asyncio.sleep(30)
        status = running.service.pool.statuses[0]
        assert status.online
        write_site(bench, tmp_path, each_inverter=change)
        await running.reload()
        assert await throughout(20, lambda: status.online) == stays_connected
        assert await within(20, lambda: status.online)


@in_virtual_time
async def test_a_bad_file_changes_nothing(tmp_path):
    async with slow_bench() as bench, RunningService(write_site(bench, tmp_path)) as running:
        await settled(bench)
        write_site(bench, tmp_path, by_name={"pv01": {"profile": "absent.toml"}})
        with pytest.raises(InputError):
            await running.reload()
        await settled(bench)
