"""Each make departs from the specification as its users report."""

import asyncio
import struct

import pytest

from simulators.devices.inverter import Obeyed
from tests.bench.wire import RefusedError, Wire, settle, small_plant, wired
from tests.support.virtual_time import in_virtual_time


@in_virtual_time
async def test_sma_misleads_ignores_single_writes_and_keeps_enables_in_flash():
    async with wired("sma", plant=small_plant(2)) as (bench, inverter, wire):
        assert [wire.get(123, name) for name in ("Conn", "WMaxLimPct", "WMaxLim_Ena")] == [0, 0, 1]
        assert (wire.unit, wire.get(123, "WMaxLimPct_RvrtTms"), inverter.in_force) == (126, None, Obeyed())
        wire.set(123, WMaxLim_Ena=1, WMaxLimPct=50)
        wire.set(123, WMaxLimPct=40)
        assert wire.ask(struct.pack(">BHH", 6, wire.address(123, "WMaxLimPct"), 1000))
        assert (inverter.in_force, inverter.counts.flash_writes) == (Obeyed(4.0), 1)
        with pytest.raises(RefusedError):
            wire.read(wire.address(103, "WH") + 1, 1)
        with pytest.raises(RefusedError):
            Wire(bench, "pv2").read(wire.model_address(123), 26)
        bench.start_fault("pv1", "reboot")
        assert inverter.in_force == Obeyed(10.0)


@pytest.mark.parametrize(("kind", "shown"), [("sma", [None, None, None, -10]), ("kaco", [0, 0, 2, 4000])])
@in_virtual_time
async def test_night(kind, shown):
    async with wired(kind) as (bench, _, wire):
        bench.start_fault("pv1", "night")
        await settle()
        assert [*(wire.get(103, name) for name in ("PhVphA", "Hz", "St")), wire.get(120, "VArRtgQ1")] == shown
        assert bench.plant.true.p_kw[0] == 0
        bench.end_fault("pv1")
        await settle()
        assert (wire.get(103, "W"), wire.get(120, "VArRtgQ1")) == (10_000, 4000)


@in_virtual_time
async def test_fronius_needs_enable_again_and_writes_point_by_point():
    async with wired("fronius") as (bench, inverter, wire):
        wire.set(123, WMaxLimPct=50, WMaxLim_Ena=1)
        wire.set(123, WMaxLimPct=40, VArWMaxPct=10)
        assert (inverter.in_force, wire.get(123, "VArWMaxPct")) == (Obeyed(5.0), None)
        with pytest.raises(RefusedError):
            wire.store(wire.address(123, "WMaxLimPct"), struct.pack(">5H", 2000, 0, 9, 0xFFFF, 1))
        assert (inverter.in_force, wire.get(123, "WMaxLimPct_RvrtTms")) == (Obeyed(5.0), 9)
        wire.set(123, WMaxLim_Ena=1, VArMaxPct=-100, VArPct_Ena=1)
        await settle()
        assert (wire.get(113, "W"), wire.get(113, "VAr")) == pytest.approx((2000, -1500))
        wire.set(123, WMaxLimPct=9, WMaxLim_Ena=1)
        await settle()
        assert (wire.get(113, "W"), wire.get(113, "St")) == (0, 8)
        bench.start_fault("pv1", "zero_readings")
        assert (wire.get(113, "PhVphA"), wire.get(113, "St")) == (0, 7)


@in_virtual_time
async def test_kaco_restarts_after_zero_and_undoes_an_endless_limit():
    async with wired("kaco", step_s=1.0) as (bench, inverter, wire):
        wire.unit = 77
        assert (wire.get(123, "WMaxLimPct"), wire.get(103, "PPVphAB")) == (110, None)
        assert Wire(bench, "pv1").closed
        wire.set(123, WMaxLimPct_RvrtTms=0, WMaxLimPct=0, WMaxLim_Ena=1)
        wire.set(123, WMaxLimPct=50)
        await asyncio.sleep(59)
        assert (wire.get(103, "W"), wire.get(123, "WMaxLimPct_RvrtTms")) == (0, 300)
        await asyncio.sleep(3)
        assert wire.get(103, "W") == 5000
        await asyncio.sleep(250)
        assert inverter.in_force == Obeyed()


def sma_value(wire, address):
    return struct.unpack(">i", wire.read(address, 2))[0]


def sma_set(wire, values):
    for address, value in values.items():
        wire.store(address, struct.pack(">h" if address < 40100 else ">i", value))


@in_virtual_time
async def test_sma_native_obeys_once_set_up_and_falls_back():
    async with wired("sma_native") as (bench, inverter, wire):
        assert sma_value(wire, 30783) == round(23_000 * bench.plant.true.v_pu[0])
        sma_set(wire, {40023: 4000, 40022: -2500})
        assert (wire.unit, sma_value(wire, 30231), inverter.in_force) == (3, 10_000, Obeyed())
        sma_set(wire, {40210: 1079, 40200: 1072, 41193: 2507, 41195: 5, 41197: 7000})
        await asyncio.sleep(4)
        assert (sma_value(wire, 30775), sma_value(wire, 30805)) == (4000, -2500)
        sma_set(wire, {40016: 30})
        await asyncio.sleep(4)
        assert (inverter.in_force, wire.read(40023, 1)) == (Obeyed(3.0, -2.5), b"\x80\0")
        await asyncio.sleep(2)
        assert (inverter.in_force, inverter.counts.flash_writes) == (Obeyed(7.0, -2.5), 5)


@in_virtual_time
async def test_sma_native_word_order_and_night():
    async with wired("sma_native") as (bench, _, wire):
        with pytest.raises(RefusedError):
            wire.read(30776, 2)
        bench.start_fault("pv1", "swapped_words")
        assert sma_value(wire, 30775) == 10_000 << 16
        bench.end_fault("pv1")
        bench.start_fault("pv1", "night")
        assert [sma_value(wire, address) for address in (30775, 30783, 30201)] == [-(2**31), -1, 0xFFFFFD]


@in_virtual_time
async def test_sma_native_percentages_refer_to_its_set_maximum():
    async with wired("sma_native") as (_, inverter, wire):
        inverter.firmware.set_maximum(7.0)
        sma_set(wire, {40210: 1079, 40200: 1072, 40023: 5000, 40022: -1000})
        assert (sma_value(wire, 30231), sma_value(wire, 30233)) == (10_000, 7000)
        assert inverter.in_force[:2] == pytest.approx((3.5, -0.7))


@in_virtual_time
async def test_any_request_restarts_a_fronius_revert_timer():
    async with wired("fronius") as (_, inverter, wire):
        wire.set(123, WMaxLimPct_RvrtTms=10, WMaxLimPct=50, WMaxLim_Ena=1)
        for _ in range(3):
            await asyncio.sleep(8)
            wire.get(113, "W")
        assert inverter.in_force == Obeyed(5.0)
        await asyncio.sleep(11)
        assert inverter.in_force == Obeyed()
