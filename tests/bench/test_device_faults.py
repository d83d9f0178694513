"""Faults in a device's readings and in how it obeys."""

import asyncio
from typing import get_args

import pytest

from simulators.devices.faults import FaultKind
from simulators.devices.inverter import Obeyed
from tests.bench.wire import Wire, settle, small_bench, wired
from tests.support.bench import is_unrestricted
from tests.support.virtual_time import in_virtual_time


def command(wire, revert_s=0):
    wire.set(123, WMaxLimPct_RvrtTms=revert_s, VArPct_RvrtTms=revert_s)
    wire.set(123, WMaxLimPct=50, WMaxLim_Ena=1, VArMaxPct=-25, VArPct_Ena=1)


@pytest.mark.parametrize(
    ("kind", "numbers", "true_output", "shown_output"),
    [
        ("ignored_writes", {}, (10, 0), (10, 0)),
        ("reversed_q", {}, (5, 1), (5, 1)),
        ("scale_error", {}, (10, -4), (10, -4)),
        ("scale_error", {"factor": 0.1}, (0.5, -0.1), (0.5, -0.1)),
        ("frozen", {}, (5, -1), (10, 0)),
        ("zero_readings", {}, (5, -1), (0, 0)),
        ("misread_p", {}, (5, -1), (-5, -1)),
        ("misread_q", {}, (5, -1), (5, 1)),
        ("trip", {}, (0, 0), (0, 0)),
        ("slow_commands", {}, (10, 0), (10, 0)),
    ],
)
@in_virtual_time
async def test_effect_on_a_command_and_recovery(kind, numbers, true_output, shown_output):
    async with wired() as (bench, _, wire):

        async def outputs():
            command(wire)
            await settle()
            true = bench.plant.true
            return true.p_kw[0], true.q_kvar[0], wire.get(103, "W") / 1e3, wire.get(103, "VAr") / 1e3

        bench.start_fault("pv1", kind, **numbers)
        assert await outputs() == pytest.approx((*true_output, *shown_output))
        bench.end_fault("pv1", kind)
        assert await outputs() == pytest.approx((5, -1, 5, -1))


@in_virtual_time
async def test_occasional_zeros_and_moving_scale_factors():
    async with wired() as (bench, _, wire):
        volts = pytest.approx(230 * bench.plant.true.v_pu[0], abs=0.051)
        bench.start_fault("pv1", "moving_scale_factors")
        assert len({wire.get(103, "V_SF") for _ in range(30)}) == 2
        assert all((wire.get(103, "PhVphA"), wire.get(103, "W")) == (volts, 10_000) for _ in range(30))
        bench.end_fault("pv1")
        assert {wire.get(103, "V_SF") for _ in range(30)} == {-2}
        bench.start_fault("pv1", "zero_readings", probability=0.2)
        assert 20 < [wire.get(103, "PhVphA") for _ in range(200)].count(0) < 60


@in_virtual_time
async def test_misread_voltage_and_rating():
    async with wired() as (bench, _, wire):
        bench.start_fault("pv1", "misread_voltage", factor=0.1)
        bench.start_fault("pv1", "misread_rating")
        assert wire.get(103, "PhVphA") == pytest.approx(23 * bench.plant.true.v_pu[0], abs=0.01)
        assert wire.get(120, "WRtg") == 100_000


@in_virtual_time
async def test_a_dead_revert_timer_fires_only_once_mended():
    async with wired() as (bench, inverter, wire):
        bench.start_fault("pv1", "dead_revert_timer")
        command(wire, revert_s=2)
        await asyncio.sleep(10)
        assert inverter.in_force == Obeyed(5.0, -1.0)
        bench.end_fault("pv1")
        assert inverter.in_force == Obeyed()


@in_virtual_time
async def test_slow_commands_arrive_and_a_lapsed_limit_still_shows():
    async with wired() as (bench, inverter, wire):
        bench.start_fault("pv1", "slow_commands", delay_s=3)
        bench.start_fault("pv1", "lapsing_limit", delay_s=2)
        command(wire)
        await asyncio.sleep(4)
        assert inverter.in_force == Obeyed(5.0, -1.0)
        await asyncio.sleep(2)
        assert (inverter.in_force, wire.get(123, "WMaxLim_Ena")) == (Obeyed(None, -1.0), 1)


@pytest.mark.parametrize(
    ("kind", "model_id", "enable", "curve"),
    [
        ("sunspec_1xx", 123, "WMaxLim_Ena", (126, "ModEna")),
        ("sunspec_7xx", 704, "WMaxLimPctEna", (705, "Ena")),
    ],
)
@in_virtual_time
async def test_a_foreign_limit_and_a_local_curve_show_in_the_registers(kind, model_id, enable, curve):
    faults = [{"kind": "foreign_limit", "limit_pct": 35, "duration_s": 5}, {"kind": "local_curve"}]
    async with wired(kind, faults=faults) as (_, inverter, wire):
        assert inverter.in_force == Obeyed(3.5, None, True)
        assert [wire.get(model_id, "WMaxLimPct"), wire.get(model_id, enable), wire.get(*curve)] == [35, 1, 1]
        wire.set(curve[0], **{curve[1]: 0})
        await asyncio.sleep(6)
        assert inverter.in_force == Obeyed()


@in_virtual_time
async def test_an_enabled_limit_overrides_an_export_limit():
    async with wired(faults=[{"kind": "export_limit"}]) as (_, inverter, wire):
        assert (inverter.in_force, wire.get(123, "WMaxLim_Ena")) == (Obeyed(6.0), 0)
        wire.set(123, WMaxLim_Ena=1)
        assert inverter.in_force == Obeyed(10.0)


@in_virtual_time
async def test_a_reboot_drops_the_connection_and_forgets_the_timers():
    async with wired(faults=[{"kind": "reboot", "devices": "pv1", "at_s": 1}]) as (bench, inverter, wire):
        command(wire, revert_s=100)
        await asyncio.sleep(30)
        assert (wire.closed, Wire(bench, "pv1").closed, bench.plant.true.p_kw[0]) == (True, True, 0)
        await asyncio.sleep(2)
        wire = Wire(bench, "pv1")
        assert (wire.get(103, "W"), wire.get(123, "WMaxLimPct_RvrtTms")) == (10_000, 0)
        assert inverter.in_force == Obeyed()


@in_virtual_time
async def test_overvoltage_trips_until_a_limit_cures_it():
    async with wired() as (bench, _, wire):
        bench.start_fault("pv1", "overvoltage_trip", above_pu=1.05, delay_s=5)
        await asyncio.sleep(4)
        assert (wire.get(103, "W"), wire.get(103, "St")) == (0, 7)
        command(wire)
        await asyncio.sleep(2)
        assert (wire.get(103, "W"), wire.get(103, "St")) == (5000, 5)


@in_virtual_time
async def test_the_schedule_follows_the_plant_and_timers_the_loop():
    faults = [{"kind": "trip", "at_s": 20, "duration_s": 20}, {"kind": "trip", "at_s": 30, "duration_s": 20}]
    async with wired(faults=faults, speed=10) as (bench, inverter, wire):
        command(wire, revert_s=6)
        seen = []
        await asyncio.sleep(0.6)
        for _ in range(7):
            seen.append((bool(bench.plant.tripped[0]), inverter.in_force.p_limit_kw))
            await asyncio.sleep(1)
        assert seen == [(False, 5), (False, 5), (True, 5), (True, 5), (True, 5), (False, 5), (False, None)]


@pytest.mark.parametrize("kind", ["sunspec_1xx", "sunspec_7xx", "sma", "fronius", "kaco", "sma_native"])
@in_virtual_time
async def test_no_fault_outlives_its_end(kind):
    async with small_bench(kind) as bench:
        for fault in get_args(FaultKind):
            for name, placed in bench.plan.placements.items():
                if placed.can_have(fault):
                    bench.start_fault(name, fault)
        await settle()
        for name in bench.devices:
            bench.end_fault(name)
        await settle()
        assert is_unrestricted(bench["pv1"])
        assert (bench["pv1"].measure().p_kw, bench["pv1"].local_curve_on) == (10, False)
