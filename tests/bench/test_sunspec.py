"""The generic inverters keep to the specification."""

import asyncio
import struct

import pytest

from simulators.devices.inverter import Obeyed
from tests.bench.wire import RefusedError, Wire, settle, small_bench, small_plant, wired
from tests.support.virtual_time import in_virtual_time


@pytest.mark.parametrize(
    ("kind", "model_id", "values", "q_kvar"),
    [
        ("sunspec_1xx", 123, {"VArPct_Mod": 1, "VArWMaxPct": -25, "VArPct_Ena": 1}, -2.5),
        ("sunspec_1xx", 123, {"VArPct_Mod": 2, "VArMaxPct": 25, "VArPct_Ena": 1}, 1.0),
        (
            "sunspec_1xx",
            123,
            {"VArPct_Mod": 3, "VArAvalPct": 50, "VArPct_Ena": 1},
            0.5 * (10.5**2 - 100) ** 0.5,
        ),
        ("sunspec_1xx", 123, {"VArPct_Mod": 2, "VArWMaxPct": 25, "VArPct_Ena": 1}, 0.0),
        ("sunspec_1xx", 123, {"VArPct_Mod": 0, "VArMaxPct": 25, "VArPct_Ena": 1}, 0.0),
        ("sunspec_1xx", 123, {"VArPct_Mod": 2, "VArMaxPct": 25}, 0.0),
        ("sunspec_1xx", 123, {"VArPct_Mod": 1, "VArWMaxPct": -100, "VArPct_Ena": 1}, -4.0),
        ("sunspec_1xx", 123, {"OutPFSet": -0.98, "OutPFSet_Ena": 1}, 2.0306),
        ("sunspec_7xx", 704, {"VarSetMod": 0, "VarSetPct": -25, "VarSetEna": 1}, -2.5),
        ("sunspec_7xx", 704, {"VarSetMod": 1, "VarSetPct": 25, "VarSetEna": 1}, 1.0),
        ("sunspec_7xx", 704, {"VarSetMod": 2, "VarSetPct": 50, "VarSetEna": 1}, 0.5 * (10.5**2 - 100) ** 0.5),
        ("sunspec_7xx", 704, {"VarSetMod": 3, "VarSetPct": 20, "VarSetEna": 1}, 2.1),
        ("sunspec_7xx", 704, {"VarSetMod": 4, "VarSet": -1234, "VarSetEna": 1}, -1.234),
    ],
)
@in_virtual_time
async def test_each_q_mode_has_its_own_base(kind, model_id, values, q_kvar):
    async with wired(kind, plant=small_plant(rated_kva=10.5)) as (_, _, wire):
        wire.set(model_id, **values)
        await settle()
        measured_var = wire.get(103, "VAr") if model_id == 123 else wire.get(701, "Var")
        assert measured_var == pytest.approx(1e3 * q_kvar, abs=0.51)


@in_virtual_time
async def test_123_reverts_to_unrestricted_and_only_writes_restart_the_timer():
    async with wired() as (_, inverter, wire):
        wire.set(123, WMaxLimPct_RvrtTms=5, WMaxLimPct=40, WMaxLim_Ena=1)
        wire.set(123, VArPct_RvrtTms=12, VArMaxPct=-50, VArPct_Ena=1)
        await asyncio.sleep(4)
        wire.set(123, WMaxLimPct=30)
        await asyncio.sleep(4.9)
        assert (wire.get(103, "W"), wire.get(103, "St"), wire.get(122, "StActCtl")) == (3000, 5, 0b11)
        await asyncio.sleep(0.2)
        assert (inverter.in_force, wire.get(123, "WMaxLim_Ena")) == (Obeyed(None, -2.0), 0)
        wire.set(123, WMaxLimPct=20)
        await asyncio.sleep(3)
        assert inverter.in_force == Obeyed()


@pytest.mark.parametrize(("enabled_after", "in_force"), [(0, Obeyed()), (1, Obeyed(7.0, -1.0))])
@in_virtual_time
async def test_704_reverts_to_its_stored_values(enabled_after, in_force):
    async with wired("sunspec_7xx") as (_, inverter, wire):
        wire.set(704, WMaxLimPctRvrt=70, WMaxLimPctEnaRvrt=enabled_after, WMaxLimPctRvrtTms=5)
        wire.set(704, VarSetPctRvrt=-25, VarSetEnaRvrt=enabled_after, VarSetRvrtTms=5)
        wire.set(704, WMaxLimPct=40, WMaxLimPctEna=1, VarSetPct=50, VarSetEna=1)
        await asyncio.sleep(3.5)
        assert (inverter.in_force, wire.get(704, "WMaxLimPctRvrtRem")) == (Obeyed(4.0, 2.0), 2)
        await asyncio.sleep(1.6)
        assert inverter.in_force == in_force
        await asyncio.sleep(10)
        assert (inverter.in_force, wire.get(704, "WMaxLimPct")) == (in_force, 70)


@in_virtual_time
async def test_a_limit_without_a_revert_time_stays_and_a_window_delays_it():
    async with wired() as (_, inverter, wire):
        wire.set(123, WMaxLimPct_WinTms=20, WMaxLimPct=40, WMaxLim_Ena=1)
        assert inverter.in_force == Obeyed()
        await asyncio.sleep(20)
        assert (inverter.in_force, inverter.p.lease_left_s) == (Obeyed(4.0), None)


@pytest.mark.parametrize(
    ("point", "shift", "words", "code"),
    [
        ("WMaxLimPct", 0, [10_001], 3),
        ("WMaxLimPct", 0, [0xFFFF], 3),
        ("WMaxLimPctEna", 0, [2], 3),
        ("VarSetMod", 0, [5], 3),
        ("VarSetPct", 0, [0x8000], 3),
        ("WMaxLimPctEna", 0, [1, 10_001], 3),
        ("WMaxLimPctRvrtTms", 0, [60], 2),
        ("WMaxLimPctRvrtTms", 1, [60], 2),
        ("WMaxLimPctEna", 0, [1, 5000, 5000, 0, 0], 2),
        ("WMaxLimPct_SF", 0, [0], 2),
        ("WSetEna", 0, [0], 2),
        ("ID", 0, [704], 2),
    ],
)
@in_virtual_time
async def test_a_bad_write_is_refused_whole(point, shift, words, code):
    async with wired("sunspec_7xx") as (_, inverter, wire):
        before = wire.read(wire.model_address(704), 67)
        with pytest.raises(RefusedError, match=f"exception {code}"):
            wire.store(wire.address(704, point) + shift, struct.pack(f">{len(words)}H", *words))
        assert wire.read(wire.model_address(704), 67) == before
        assert (inverter.counts.writes, inverter.counts.refused_writes) == (1, 1)


@pytest.mark.parametrize(
    ("pdu", "code"),
    [
        ("03 9c40 007e", 3),
        ("03 9c40 0000", 3),
        ("03 9c3f 0002", 2),
        ("03 ffff 0002", 2),
        ("03 9c40", 3),
        ("04 9c40 0002", 1),
        ("10 9c40 0002 02 0000", 3),
    ],
)
@in_virtual_time
async def test_a_bad_request_gets_its_exception(pdu, code):
    async with wired() as (_, _, wire):
        with pytest.raises(RefusedError, match=f"exception {code}"):
            wire.ask(bytes.fromhex(pdu))


@in_virtual_time
async def test_settings_and_curves_live_in_flash():
    async with wired() as (_, inverter, wire):
        wire.set(121, WMax=8000)
        wire.set(126, ModEna=1)
        await asyncio.sleep(10)
        assert (wire.get(103, "W"), inverter.counts.flash_writes) == (8000, 2)
        assert wire.get(103, "VAr") < -1000
        wire.set(123, WMaxLimPct=50, WMaxLim_Ena=1)
        assert (inverter.in_force, inverter.counts.flash_writes) == (Obeyed(4.0, None, True), 2)


@in_virtual_time
async def test_writing_conn_disconnects():
    async with wired() as (_, _, wire):
        wire.set(123, Conn=0)
        await settle()
        assert (wire.get(103, "W"), wire.get(103, "St")) == (0, 8)


@in_virtual_time
async def test_options_shape_the_device():
    keys = {"phases": 1, "percent_scale_factor": 0, "revert_timer": False, "max_read_registers": 64}
    async with wired(**keys) as (bench, _, wire):
        assert (
            wire.get(101, "PhVphB") is wire.get(123, "WMaxLimPct_RvrtTms") is wire.get(122, "WAval") is None
        )
        assert wire.get(123, "WMaxLimPct_SF") == 0
        assert bench.entry("pv1")["allow_no_revert"]
        with pytest.raises(RefusedError):
            wire.read(40000, 65)


@in_virtual_time
async def test_meters_of_each_wiring():
    for phases in (1, 2, 3):
        async with small_bench(phases=phases) as bench:
            volts = Wire(bench, "meter").get(200 + phases, "PhVphA")
            assert volts == pytest.approx(230 * bench.plant.true.v_pu[1], abs=0.051)


@in_virtual_time
async def test_broken_chains():
    async with wired() as (_, _, wire):
        end = list(wire.walk())[-1][0]
    async with wired(chain="lone_zero") as (_, _, wire):
        assert wire.read(end, 1) == b"\0\0"
        with pytest.raises(RefusedError):
            wire.read(end, 2)
    for chain in ("no_end", "wrong_length"):
        async with wired(chain=chain) as (_, _, wire):
            assert wire.get(123, "Conn") == 1
            with pytest.raises(RefusedError):
                list(wire.walk())
    async with wired(chain="short_common") as (_, _, wire):
        assert next(wire.walk())[1:] == (1, 65)
    async with wired(chain="with_meter") as (_, _, wire):
        assert [model_id for _, model_id, _ in wire.walk()][-3:] == [1, 203, 0xFFFF]
    async with wired(chain="unreadable_model") as (_, _, wire):
        address, _, length = list(wire.walk())[1]
        with pytest.raises(RefusedError):
            wire.read(address + 2, length)
