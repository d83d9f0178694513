"""What goes on the wire for a command, register by register."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from device_drivers.contract import RELEASE, DeviceError, DeviceRefusedError, Lease, Setpoint
from device_drivers.modbus.commands.writer import SETTING_WRITES_PER_DAY
from tests.contract.clock import skip_ahead
from tests.modbus.images import DER, LEGACY, device_on, image_of
from tests.modbus.peer import echo, refusal
from tests.support.virtual_time import in_virtual_time

LEASE = Lease(60)
BOTH, LIMIT, ABSORB = Setpoint(5.0, -2.0), Setpoint(5.0), Setpoint(q_kvar=-2.0)
SMA = {1: {"Mn": "SMA"}, 123: {"WMaxLimPct_RvrtTms": None, "VArPct_RvrtTms": None}}


def minus(raw):
    return 0x10000 - raw


class Desk:
    def __init__(self, image, peer, device):
        self.image, self.peer, self.device = image, peer, device
        self.previous = RELEASE

    async def send(self, setpoint, lease=LEASE):
        """The writes that the command caused."""
        self.peer.asked.clear()
        previous, self.previous = self.previous, setpoint
        await self.device.command(setpoint, lease, previous)
        return self.writes

    @property
    def writes(self):
        return self.image.names(self.peer.writes)


@asynccontextmanager
async def desk_for(models=LEGACY, changes=None, **keys):
    image = image_of(models, changes)
    async with device_on(image, **keys) as (peer, device):
        await device.connect()
        yield Desk(image, peer, device)


async def test_123_takes_settings_once_then_value_and_enable_and_is_released_by_disabling():
    async with desk_for(changes={123: {"WMaxLimPct_WinTms": 30}}) as desk:
        cyclic = [("WMaxLimPct", 500), ("WMaxLim_Ena", 1), ("VArWMaxPct", minus(200)), ("VArPct_Ena", 1)]
        assert await desk.send(BOTH) == [
            ("WMaxLimPct_WinTms", 0),
            ("WMaxLimPct_RvrtTms", 60),
            *cyclic[:2],
            ("VArPct_RvrtTms", 60),
            *cyclic[2:],
        ]
        assert await desk.send(BOTH) == cyclic
        assert [asked.function for asked in desk.peer.asked] == [16] * 4
        assert await desk.send(RELEASE) == [("WMaxLim_Ena", 0), ("VArPct_Ena", 0)]
        await desk.device.connect()
        assert await desk.send(BOTH) == cyclic


async def test_704_stores_what_follows_the_lease_and_a_release_disarms_it():
    async with desk_for(DER) as desk:
        lease = Lease(70000, afterwards=Setpoint(3.0))
        assert await desk.send(BOTH, lease) == [
            ("WMaxLimPctRvrt", 300),
            ("WMaxLimPctEnaRvrt", 1),
            ("WMaxLimPctRvrtTms", 1, 4464),
            ("WMaxLimPct", 500),
            ("WMaxLimPctEna", 1),
            ("VarSetRvrtTms", 1, 4464),
            ("VarSet", 0xFFFF, minus(2000)),
            ("VarSetEna", 1),
        ]
        assert (await desk.send(BOTH, lease))[0] == ("WMaxLimPctEna", 1, 500)
        assert len(desk.peer.asked) == 3
        assert await desk.send(RELEASE) == [("WMaxLimPctEna", 0), ("WMaxLimPctEnaRvrt", 0), ("VarSetEna", 0)]
        assert (await desk.send(LIMIT))[:2] == [("WMaxLimPctRvrt", 1000), ("WMaxLimPctRvrtTms", 0, 60)]


@pytest.mark.parametrize(("duration_s", "written"), [(0.2, 1), (2.9, 2), (1e6, 65534)])
async def test_a_revert_time_is_never_zero_and_never_wraps(duration_s, written):
    async with desk_for() as desk:
        assert (await desk.send(LIMIT, Lease(duration_s)))[0] == ("WMaxLimPct_RvrtTms", written)


@pytest.mark.parametrize("lease", [Lease(0), Lease(float("nan")), Lease(60, Setpoint(11.0))])
async def test_a_bad_lease_is_refused_before_any_write(lease):
    async with desk_for(DER) as desk:
        with pytest.raises(ValueError, match="lease"):
            await desk.send(BOTH, lease)
        assert not desk.peer.asked


@pytest.mark.parametrize(
    ("models", "changes", "point", "raws"),
    [
        (LEGACY, {123: {"VArPct_Mod": 2}}, "VArMaxPct", (500, -400)),
        (LEGACY, {123: {"VArPct_Mod": 3, "VArWMaxPct": None}}, "VArMaxPct", (500, -400)),
        (LEGACY, {123: {"VArPct_Mod": 0}}, "VArWMaxPct", (200, -200)),
        (DER, {704: {"VarSetMod": 0}}, "VarSetPct", (200, -200)),
        (DER, {704: {"VarSetMod": 1}}, "VarSetPct", (500, -400)),
        (DER, {704: {"VarSetMod": 3}}, "VarSetPct", (181, -181)),
        (DER, {704: {"VarSetMod": 2, "VarSet_SF": -1}}, "VarSet", (20000, -20000)),
    ],
)
async def test_a_percentage_refers_to_the_devices_own_base_whatever_the_caps(models, changes, point, raws):
    async with desk_for(models, changes, rated_kw=6, q_max_kvar=2) as desk:
        for q_kvar, raw in zip((2.0, -2.0), raws, strict=True):
            await desk.send(Setpoint(6.0, q_kvar))
            assert [desk.image.raw(*changes, name) for name in (point, "WMaxLimPct")] == [raw, 600]
        with pytest.raises(ValueError, match="outside"):
            await desk.send(Setpoint(6.1))


async def test_a_rejected_mode_gives_way_to_the_next():
    async with desk_for(DER, {704: {"VarSetMod": 2}}) as desk:
        mode = desk.image.at(704, "VarSetMod")
        desk.peer.script = lambda asked: (
            refusal(asked, 3) if asked.address == mode and asked.values != (1,) else None
        )
        await desk.send(ABSORB)
        assert [desk.image.raw(704, name) for name in ("VarSetMod", "VarSetPct", "VarSetEna")] == [1, -400, 1]


async def test_a_change_of_mode_does_not_bring_an_old_value_into_force():
    async with desk_for(changes={123: {"VArPct_Mod": 3, "VArPct_Ena": 1, "VArWMaxPct": 400}}) as desk:
        assert (await desk.send(ABSORB))[:2] == [("VArWMaxPct", 0), ("VArPct_Mod", 1)]


async def test_the_sign_of_the_setpoint_can_be_reversed():
    async with desk_for(quirks={"invert_q_setpoint": True}) as desk:
        assert ("VArWMaxPct", 200) in await desk.send(ABSORB)


async def test_single_writes_by_profile_never_halve_a_long_value():
    async with desk_for(DER, quirks={"write_function": 6}) as desk:
        await desk.send(BOTH)
        assert {(asked.function, asked.count) for asked in desk.peer.asked if asked.values} == {
            (6, 1),
            (16, 2),
        }


async def test_toggling_happens_only_by_profile_and_only_for_a_new_value():
    async with desk_for(quirks={"enable": "toggle"}) as desk:
        await desk.send(LIMIT)
        assert await desk.send(LIMIT) == [("WMaxLimPct", 500), ("WMaxLim_Ena", 1)]
        assert await desk.send(Setpoint(4.0)) == [("WMaxLimPct", 400), ("WMaxLim_Ena", 0), ("WMaxLim_Ena", 1)]


async def test_sma_has_only_its_setpoints_cycled():
    async with desk_for(changes=SMA) as desk:
        assert len(await desk.send(BOTH)) == 4
        for _ in range(3):
            skip_ahead(100)
            assert await desk.send(BOTH) == [("WMaxLimPct", 500), ("VArWMaxPct", minus(200))]
        assert await desk.send(ABSORB) == [
            ("WMaxLimPct", 1000),
            ("WMaxLim_Ena", 0),
            ("VArWMaxPct", minus(200)),
        ]


async def test_sma_keeps_a_limit_enabled_that_the_site_had_enabled():
    async with desk_for(changes={**SMA, 123: {**SMA[123], "WMaxLim_Ena": 1}}) as desk:
        await desk.send(LIMIT)
        assert await desk.send(RELEASE) == [("WMaxLimPct", 1000)]
        assert await desk.send(LIMIT) == [("WMaxLimPct", 500)]


async def test_write_only_points_are_commanded_without_being_read():
    image = image_of(changes=SMA)
    hidden = [
        image.at(123, name) for name in ("Conn", "WMaxLimPct", "WMaxLim_Ena", "VArWMaxPct", "VArPct_Ena")
    ]

    def refuse_hidden_reads(asked):
        if not asked.values and any(0 <= address - asked.address < asked.count for address in hidden):
            return refusal(asked, 2)
        return None

    async with device_on(image) as (peer, device):
        peer.script = refuse_hidden_reads
        await device.connect()
        assert (await device.read_in_force()).p_limit_kw is None
        await device.command(BOTH, LEASE, RELEASE)
    assert [image.raw(123, name) for name in ("WMaxLimPct", "WMaxLim_Ena", "VArWMaxPct")] == [500, 1, -200]


@in_virtual_time
async def test_nothing_is_enabled_on_a_device_that_drops_its_revert_time():
    async with desk_for() as desk:
        timer = desk.image.at(123, "WMaxLimPct_RvrtTms")
        desk.peer.script = lambda asked: echo(asked) if asked.values and asked.address == timer else None
        for expected in ([("WMaxLimPct_RvrtTms", 60)], []):
            with pytest.raises(DeviceRefusedError, match=r"revert time 60 .* does not keep it"):
                await desk.send(BOTH)
            assert [write for write in desk.writes if write[0].startswith("WMax")] == expected
            assert desk.image.raw(123, "VArPct_Ena") == 1
        desk.peer.script = lambda asked: None
        skip_ahead(60)
        assert ("WMaxLim_Ena", 1) in await desk.send(BOTH)


async def test_a_revert_timer_that_does_not_work_can_be_declared_absent():
    async with desk_for(DER, quirks={"revert_timer": False}) as desk:
        assert not (await desk.device.connect()).p_control.has_revert_timer
        assert await desk.send(LIMIT) == [("WMaxLimPct", 500), ("WMaxLimPctEna", 1)]


@in_virtual_time
async def test_a_lagging_read_back_is_waited_for():
    async with desk_for() as desk:

        def store_late(asked):
            if asked.values != (60,):
                return None
            asyncio.get_running_loop().call_later(0.05, desk.image.update, {asked.address: 60})
            return echo(asked)

        desk.peer.script = store_late
        assert (await desk.send(LIMIT))[-1] == ("WMaxLim_Ena", 1)


async def test_a_revert_time_that_was_undone_is_set_again_within_a_lease():
    async with desk_for() as desk:
        await desk.send(LIMIT)
        desk.image.put(123, WMaxLimPct_RvrtTms=0)
        writes = []
        for _ in range(3):
            skip_ahead(20)
            writes += await desk.send(LIMIT)
        assert writes.count(("WMaxLimPct_RvrtTms", 60)) == 1


@in_virtual_time
async def test_asking_what_is_in_force_doubles_as_that_check():
    async with desk_for() as desk:
        await desk.send(LIMIT)
        desk.image.put(123, WMaxLimPct_RvrtTms=41)
        skip_ahead(19)
        await desk.device.read_in_force()
        assert await desk.send(LIMIT) == [("WMaxLimPct", 500), ("WMaxLim_Ena", 1)]
        assert len(desk.peer.asked) == 2
        desk.image.put(123, WMaxLimPct_RvrtTms=300)
        await desk.device.read_in_force()
        assert (await desk.send(LIMIT))[0] == ("WMaxLimPct_RvrtTms", 60)


@in_virtual_time
async def test_a_limit_whose_timer_cannot_be_set_again_is_released():
    async with desk_for() as desk:
        await desk.send(LIMIT)
        desk.image.put(123, WMaxLimPct_RvrtTms=0)
        desk.peer.script = lambda asked: refusal(asked, 4) if asked.values == (60,) else None
        await desk.device.read_in_force()
        with pytest.raises(DeviceRefusedError):
            await desk.send(LIMIT)
        assert desk.image.raw(123, "WMaxLim_Ena") == 0


@pytest.mark.parametrize("change", [{"WMaxLimPct_SF": -2}, {"ID": 124}])
async def test_controls_that_have_changed_are_not_written(change):
    async with desk_for() as desk:
        desk.image.put(123, **change)
        with pytest.raises(DeviceError, match="moved or changed"):
            await desk.send(LIMIT)
        assert not desk.writes


async def test_writes_to_a_setting_are_rationed_but_a_release_is_not():
    async with desk_for(changes=SMA) as desk:
        for _ in range(SETTING_WRITES_PER_DAY):
            await desk.send(ABSORB)
            await desk.send(RELEASE)
        await desk.device.connect()
        with pytest.raises(DeviceRefusedError, match="flash"):
            await desk.send(ABSORB)
        assert ("VArPct_Ena", 0) in await desk.send(RELEASE)
        skip_ahead(3600)
        assert ("VArPct_Ena", 1) in await desk.send(ABSORB)


@pytest.mark.parametrize(("models", "point"), [(LEGACY, "ModEna"), (DER, "Ena")])
async def test_the_local_curve_is_written_only_to_change_it(models, point):
    async with desk_for(models) as desk:
        for on in (True, False, False, True):
            await desk.device.set_local_curve(on=on)
            assert (await desk.device.read_in_force()).local_curve_on is on
        assert desk.writes == [(point, 0), (point, 1)]
