"""Settings that change under a running service: in the inverter's registers, or in the site file."""

import asyncio

import pytest

from edge_ctrl.runtime.dispatch.release import release
from tests.commission.lab import field_plant
from tests.modbus.makes import one_of, serving, table_of
from tests.runtime.rig import throughout, within
from tests.support.bench import is_unrestricted
from tests.support.virtual_time import in_virtual_time
from tests.support.watched_service import edit

FIXED = {"fallback": "fixed", "fallback_p_pct": 45}


def write(bench, inverter, values):
    """As another client does: by address on a make's own map, and by a point's name on SunSpec."""
    table = table_of(bench, inverter)
    if hasattr(table, "blocks"):
        table = next(block for block in table.blocks if values.keys() <= block.accepted.keys())
        table.put_all(**values)
    else:
        table.settings.update(values)
    table.after_write(set(values))


def is_limited(inverter):
    return (inverter.in_force.p_limit_kw or inverter.rated_kw) < 0.85 * inverter.rated_kw


@pytest.mark.parametrize("kind", ["sunspec_1xx", "sunspec_7xx", "huawei", "growatt"])
@pytest.mark.parametrize(("rated_kw", "v_peak_pu"), [(8, 1.03), (4, 1.03), (5, 1.12)])
@in_virtual_time
async def test_a_smaller_rated_kw_is_a_cap(tmp_path, kind, rated_kw, v_peak_pu):
    plant = field_plant(1, level="lv", v_peak_pu=v_peak_pu)
    async with one_of(kind, plant) as (bench, inverter), serving(bench, tmp_path, rated_kw=rated_kw):
        await asyncio.sleep(100)
        assert await throughout(
            60, lambda: inverter.output_kw < rated_kw + 0.05 and plant.true.v_pu.max() < 1.051
        )


@in_virtual_time
async def test_another_serial_number_at_an_address_is_named(tmp_path):
    async with (
        one_of("sunspec_1xx", field_plant(2, level="lv")) as (bench, _),
        serving(bench, tmp_path) as running,
    ):
        await asyncio.sleep(20)
        first, second = (bench.modbus.links[each.name] for each in bench.inverters)
        for each in bench.inverters:
            bench.start_fault(each.name, "disconnect")
        await asyncio.sleep(20)
        first.units, second.units = second.units, first.units
        for each in bench.inverters:
            bench.end_fault(each.name)
        assert await within(60, lambda: any("has the serial number" in each.text for each in running.events))


@in_virtual_time
async def test_our_stored_fallback_does_not_follow_someone_elses_limit(tmp_path):
    async with one_of("sunspec_7xx") as (bench, inverter):
        async with serving(bench, tmp_path, FIXED) as running:
            await asyncio.sleep(70)
            write(bench, inverter, {"WMaxLimPct": 20, "WMaxLimPctRvrtTms": 120})
            assert await within(30, lambda: running.standing("foreign_limit"))
            assert await within(200, lambda: not running.standing("foreign_limit")), inverter.in_force
        assert await release(running.site_path) == []
        assert is_unrestricted(inverter)


@pytest.mark.parametrize(("kind", "point"), [("sunspec_7xx", "WMaxLimPct"), ("solaredge", 62242)])
@in_virtual_time
async def test_someone_elses_limit_stands_although_it_equals_our_fallback(tmp_path, kind, point):
    async with one_of(kind) as (bench, inverter), serving(bench, tmp_path, FIXED) as running:
        await asyncio.sleep(70)
        write(bench, inverter, {point: 55})
        assert await within(20, lambda: running.standing("foreign_limit"))
        for _ in range(12):
            write(bench, inverter, {point: FIXED["fallback_p_pct"]})
            assert await throughout(
                10, lambda: 0 < (inverter.in_force.p_limit_kw or 0) < 0.56 * inverter.rated_kw
            )


@in_virtual_time
async def test_a_huawei_gets_its_timer_back_after_a_time_that_it_does_not_honour(tmp_path):
    async with one_of("huawei") as (bench, inverter), serving(bench, tmp_path) as running:
        assert await within(70, lambda: is_limited(inverter))
        write(bench, inverter, {42019: 30})
        await asyncio.sleep(200)
        await running.kill()
        await asyncio.sleep(300)
        assert await release(running.site_path) == []
        assert is_unrestricted(inverter), inverter.in_force
        assert table_of(bench, inverter).settings[42019] == 30


@pytest.mark.parametrize(
    ("kind", "watchdog", "change"),
    [
        ("sungrow-sg", None, lambda entry: entry.update(register_map="sungrow-sh")),
        ("solaredge", FIXED, lambda entry: (entry.pop("register_map"), entry.update(driver="sunspec"))),
    ],
    ids=["map", "driver"],
)
@in_virtual_time
async def test_a_reload_that_takes_a_control_away_hands_it_back_first(tmp_path, kind, watchdog, change):
    async with one_of(kind) as (bench, inverter):
        before = dict(table_of(bench, inverter).settings)
        async with serving(bench, tmp_path, watchdog) as running:
            await asyncio.sleep(70)
            edit(running.site_path, lambda tables: change(tables["inverter"][0]))
            await running.reload()
            await asyncio.sleep(100)
        assert await release(running.site_path) == []
        assert table_of(bench, inverter).settings == before
