"""A reload, a restart or a device's first answer must not undo what the controller has found out."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.runtime.orders.table import Order
from edge_ctrl.runtime.site_edits import edits_between
from simulators.plant.setup import GridEvent
from tests.runtime.rig import settled, throughout, within, write_site
from tests.support.bench import make_plant, street_plant
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time
from tests.support.watched_service import bench_of, edit

LEARNING, EXPORT = {"sensitivity": None}, {"export_max_kw": 15}
LATE = [{"kind": "disconnect", "devices": "pv01"}]


def feeder(v_peak_pu=1.10, **keys):
    return make_plant(6, v_peak_pu=v_peak_pu, **{"response_time_constant_s": 2.0, **keys})


def export_kw(bench):
    return bench.plant.true.flow_kw.sum()


def learned(running):
    """The entries of the voltages' rows, by measurement and inverter."""
    given = running.service._knowledge().sensitivity
    return {
        (row, name): given.matrix[at, column]
        for at, row in enumerate(given.rows)
        for column, name in enumerate(given.inverter_names)
        if row.is_voltage
    }


def moved_share(before, after):
    old, new = (np.array([each[key] for key in before]) for each in (before, after))
    return np.linalg.norm(new - old) / np.linalg.norm(old)


@in_virtual_time
async def test_a_reversed_meter_stays_distrusted_when_a_device_first_answers(tmp_path):
    async with (
        bench_of(street_plant(limits=EXPORT), [{"kind": "reversed_meter"}, *LATE]) as bench,
        RunningService(write_site(bench, tmp_path)) as running,
    ):
        assert await within(200, lambda: running.standing("meter_reversed"))
        bench.end_fault("pv01")
        assert await throughout(40, lambda: running.standing("meter_reversed"))
        assert not running.standing("unreachable")


@pytest.mark.parametrize(("kind", "name"), [("stuck_voltage", "pv02"), ("immovable_voltage", "meter1")])
@in_virtual_time
async def test_a_voltage_stays_left_out_until_its_table_changes(tmp_path, kind, name):
    async with bench_of(feeder(meters=1)) as bench, RunningService(write_site(bench, tmp_path)) as running:
        await asyncio.sleep(60)
        bench.start_fault(name, kind, at_pu=1.06)
        assert await within(200, lambda: running.standing(kind))
        await running.reload()
        assert await throughout(60, lambda: running.standing(kind) == {name})
        write_site(bench, tmp_path, by_name={name: {"ignore_voltage": True}})
        await running.reload()
        assert await within(3, lambda: not running.standing(kind))


@in_virtual_time
async def test_a_partial_limit_stays_known(tmp_path):
    plant = feeder(1.14, events=(GridEvent(pv_scale=0.5, source_v_pu=1.06),))
    async with (
        bench_of(plant, [{"kind": "share_of_limit", "factor": 0.5}]) as bench,
        RunningService(write_site(bench, tmp_path)) as running,
    ):
        assert await within(300, lambda: running.standing("partial_limit"))
        await asyncio.sleep(60)
        before = running.standing("partial_limit")
        await running.reload()
        assert await throughout(30, lambda: running.standing("partial_limit") >= before)
        write_site(bench, tmp_path, control={"objective": "reference"})
        await running.reload()
        assert await within(3, lambda: not running.standing("partial_limit"))


@in_virtual_time
async def test_a_slowed_loop_stays_slow(tmp_path):
    async with (
        bench_of(feeder(1.14, measurement_delay_s=20.0)) as bench,
        RunningService(write_site(bench, tmp_path)) as running,
    ):
        assert await within(600, lambda: running.standing("oscillation"))
        await running.reload()
        assert await throughout(30, lambda: running.standing("oscillation"))


@in_virtual_time
async def test_a_broken_limit_keeps_its_alarm(tmp_path):
    async with (
        bench_of(street_plant(limits=EXPORT), [{"kind": "ignored_writes"}]) as bench,
        RunningService(write_site(bench, tmp_path)) as running,
    ):
        assert await within(100, lambda: running.standing("limit_broken"))
        await running.reload()
        assert await throughout(30, lambda: running.standing("limit_broken"))


@pytest.mark.parametrize("limits", [EXPORT, {"current_max_a": 30}, None], ids=["export", "current", "order"])
@in_virtual_time
async def test_no_power_is_given_back_before_the_meter_has_answered(tmp_path, limits):
    async with bench_of(street_plant(limits=limits)) as bench:
        async with RunningService(site := write_site(bench, tmp_path)) as running:
            await asyncio.sleep(5)
            if not limits:
                running.service.orders.place(Order(source="operator", kind="export", limit_kw=15))
            await asyncio.sleep(100)
            running.service.pool.hand_over()
        before_kw = export_kw(bench)
        bench.start_fault("head", "disconnect")
        asyncio.get_running_loop().call_later(4, bench.end_fault, "head")
        async with RunningService(site):
            assert await throughout(8, lambda: export_kw(bench) < 1.03 * before_kw)
            assert await within(60, lambda: export_kw(bench) > 0.9 * before_kw)


@in_virtual_time
async def test_a_new_process_does_not_trust_a_meter_that_has_never_moved(tmp_path):
    async with bench_of(street_plant(limits=EXPORT, events=(GridEvent(pv_scale=0.4),))) as bench:
        async with RunningService(site := write_site(bench, tmp_path)):
            await asyncio.sleep(20)
            bench.start_fault("head", "frozen")
        bench.plant.apply(GridEvent(pv_scale=1))
        async with RunningService(site) as running:
            wait_s = running.service.loaded.site.timeouts.frozen_after_s
            assert await throughout(wait_s, lambda: export_kw(bench) < 15)
            assert await within(60, lambda: running.standing("meter_lost"))


@pytest.mark.parametrize("lost_at_s", [0, 30])
@in_virtual_time
async def test_removing_a_lost_meter_frees_the_site(tmp_path, lost_at_s):
    async with (
        bench_of(
            street_plant(v_peak_pu=1.03, limits=EXPORT),
            [{"kind": "disconnect", "devices": "head", "at_s": lost_at_s}],
        ) as bench,
        RunningService(site := write_site(bench, tmp_path)) as running,
    ):
        assert await within(60, lambda: running.standing("meter_lost"))
        edit(site, lambda tables: tables.pop("meter"))
        await running.reload()
        assert await within(120, lambda: export_kw(bench) > 20 and not running.alarms.standing)


@pytest.mark.parametrize("how", ["reload", "restart"])
@in_virtual_time
async def test_what_was_learned_of_the_others_stays_when_an_inverter_joins(tmp_path, how):
    async with bench_of(street_plant(8, v_peak_pu=1.09)) as bench:
        edit(site := write_site(bench, tmp_path, control=LEARNING), lambda tables: tables["inverter"].pop(0))
        async with RunningService(site) as running:
            await asyncio.sleep(200)
            before = learned(running)
            write_site(bench, tmp_path, control=LEARNING)
            if how == "reload":
                await running.reload()
                await asyncio.sleep(9)
        if how == "restart":
            async with RunningService(site) as running:
                await asyncio.sleep(9)
    assert len(learned(running)) > len(before)
    assert moved_share(before, learned(running)) < 0.4


@in_virtual_time
async def test_a_reload_takes_up_a_new_sensitivity_file(tmp_path):
    async with bench_of(feeder()) as bench:
        true, keys = bench.sensitivity(), {"control": {"learn": True}}
        wrong = replace(true, matrix=true.matrix[::-1].copy())
        async with RunningService(write_site(bench, tmp_path, sensitivity=wrong, **keys)) as running:
            await asyncio.sleep(60)
            write_site(bench, tmp_path, sensitivity=true, **keys)
            await running.reload()
            await asyncio.sleep(9)
    by_device = {(row.device, name): entry for (row, name), entry in learned(running).items()}
    given = {
        (row, name): true.matrix[at, column]
        for at, row in enumerate(true.voltage_names)
        for column, name in enumerate(true.inverter_names)
    }
    assert moved_share(given, by_device) < 0.1
    assert any("sensitivity file has changed" in each.text for each in running.events)


@in_virtual_time
async def test_a_renamed_inverter_with_bad_readings_holds_its_setpoint(tmp_path):
    async with (
        bench_of(feeder(1.14)) as bench,
        RunningService(write_site(bench, tmp_path, control=LEARNING)) as running,
    ):
        worst = await settled(bench)
        bench.start_fault(worst.name, "zero_readings")
        await asyncio.sleep(8)
        before = worst.in_force
        write_site(bench, tmp_path, control=LEARNING, by_name={worst.name: {"name": "barn"}})
        await running.reload()
        assert await throughout(8, lambda: worst.in_force == before)


@in_virtual_time
async def test_a_device_that_takes_a_leavers_name_keeps_its_own_state(tmp_path):
    async with bench_of(make_plant(3)) as bench:
        old = load_site(site := write_site(bench, tmp_path, control=LEARNING))

        def change(tables):
            _, second, third = tables["inverter"]
            tables["inverter"] = [second | {"name": "pv01"}, third | {"weight": 2}]

        edit(site, change)
    edits = edits_between(old, load_site(site), has_new_model=False)
    assert edits.names == {"pv01": "the former pv01", "pv02": "pv01", "pv03": "pv03"}
    assert edits.devices == {"pv03"}
