"""Control models that are unusual, but that SunSpec allows."""

import asyncio

import pytest

from device_drivers.contract import DeviceRefusedError, Setpoint
from tests.modbus.commands.test_commands import ABSORB, LIMIT, desk_for
from tests.modbus.images import DER, LEGACY
from tests.modbus.peer import echo, refusal
from tests.support.virtual_time import in_virtual_time

LIMIT_POINTS = pytest.mark.parametrize(
    ("models", "model", "timer", "enable"),
    [(LEGACY, 123, "WMaxLimPct_RvrtTms", "WMaxLim_Ena"), (DER, 704, "WMaxLimPctRvrtTms", "WMaxLimPctEna")],
)


class Timer:
    """Switches the limit off 60 s after the last write to the point `restarted_by`."""

    def __init__(self, desk, model, enable, restarted_by):
        self.lapses, self._handle = 0, None
        self._desk, self._model, self._enable = desk, model, enable
        self._address = desk.image.at(model, restarted_by)
        desk.peer.script = self._see

    def _see(self, asked):
        if asked.values and 0 <= self._address - asked.address < asked.count:
            if self._handle:
                self._handle.cancel()
            self._handle = asyncio.get_running_loop().call_later(60, self._end)
            self._desk.peer.timers.append(self._handle)

    def _end(self):
        self.lapses += 1
        self._desk.image.put(self._model, **{self._enable: 0})


async def renew(desk, times, every_s=20.1):
    """The points written."""
    names = []
    for _ in range(times):
        names += [name for name, *_ in await desk.send(LIMIT)]
        await asyncio.sleep(every_s)
    return names


@LIMIT_POINTS
@pytest.mark.parametrize("every_s", [0.9, 20.1])
@in_virtual_time
async def test_a_timer_that_only_its_own_write_restarts_lapses_twice(models, model, timer, enable, every_s):
    async with desk_for(models) as desk:
        device = Timer(desk, model, enable, restarted_by=timer)
        assert (await renew(desk, round(300 / every_s), every_s)).count(timer) <= 300 / 15
        await desk.device.connect()
        await renew(desk, 10)
        assert device.lapses == 2


@pytest.mark.parametrize("drops_from_s", [0, 10], ids=["never enabled", "enabled at first"])
@pytest.mark.parametrize("drops_until_s", [50, 70, 200])
@in_virtual_time
async def test_dropped_writes_do_not_make_every_renewal_write_the_timer(drops_from_s, drops_until_s):
    loop, timer = asyncio.get_running_loop(), "WMaxLimPct_RvrtTms"
    async with desk_for(changes={123: {timer: 60}}) as desk:
        began_s = loop.time()
        Timer(desk, 123, "WMaxLim_Ena", restarted_by="WMaxLimPct")
        obey = desk.peer.script

        def drop_for_a_while(asked):
            is_dropped = asked.values and drops_from_s <= loop.time() - began_s < drops_until_s
            return echo(asked) if is_dropped else obey(asked)

        desk.peer.script = drop_for_a_while
        for _ in range(14):
            await desk.device.read_in_force()
            await renew(desk, 1)
        assert timer not in await renew(desk, 6)


@LIMIT_POINTS
@pytest.mark.parametrize("restarts", ["value", "enable"])
@in_virtual_time
async def test_any_other_timer_is_written_once(models, model, timer, enable, restarts):
    async with desk_for(models) as desk:
        device = Timer(desk, model, enable, restarted_by=enable if restarts == "enable" else "WMaxLimPct")
        written = await renew(desk, 10)
        # Switched off at any other moment, it says nothing about the timer.
        desk.image.put(model, **{enable: 0})
        await desk.device.read_in_force()
        written += await renew(desk, 10)
        assert (written.count(timer), device.lapses) == (1, 0)


@pytest.mark.parametrize(("midway_s", "writes"), [(60, 0), (20, 3)], ids=["restarted", "counted down"])
@in_virtual_time
async def test_a_timer_at_zero_is_a_restart_unless_it_was_counting_down(midway_s, writes):
    async with desk_for() as desk:
        await renew(desk, 1)
        for _ in range(2):
            await renew(desk, 1)
            desk.image.put(123, WMaxLimPct_RvrtTms=midway_s)
            await desk.device.read_in_force()
            await renew(desk, 1)
            desk.image.put(123, WMaxLimPct_RvrtTms=0, WMaxLim_Ena=0)
            await desk.device.read_in_force()
            await renew(desk, 1)
        assert (await renew(desk, 3)).count("WMaxLimPct_RvrtTms") == writes


@pytest.mark.parametrize(("longest_s", "is_usable"), [(30, True), (20, False)])
@in_virtual_time
async def test_a_revert_time_that_is_cut_short_must_outlast_a_renewal(longest_s, is_usable):
    async with desk_for() as desk:

        def cut_short(asked):
            if asked.values != (60,):
                return None
            desk.image[asked.address] = longest_s
            return echo(asked)

        desk.peer.script = cut_short
        for _ in range(2):
            if is_usable:
                await desk.send(LIMIT)
            else:
                with pytest.raises(DeviceRefusedError, match=r"keeps only 20 s.*lower revert_after_s"):
                    await desk.send(LIMIT)
            assert desk.image.raw(123, "WMaxLim_Ena") == is_usable
        if is_usable:
            assert (await desk.device.read_in_force()).p_limit_timer_is_ours
            desk.image.put(123, WMaxLimPct_RvrtTms=longest_s - 5)
            assert not (await desk.device.read_in_force()).p_limit_timer_is_ours


@in_virtual_time
async def test_a_mode_that_is_acknowledged_and_dropped_gives_way_to_the_next():
    async with desk_for(changes={123: {"VArPct_Mod": 0}}) as desk:
        mode = desk.image.at(123, "VArPct_Mod")
        desk.peer.script = lambda asked: (
            echo(asked) if (asked.address, asked.values) == (mode, (1,)) else None
        )
        await desk.send(ABSORB)
        assert [desk.image.raw(123, name) for name in ("VArPct_Mod", "VArMaxPct", "VArPct_Ena")] == [
            2,
            -400,
            1,
        ]


@in_virtual_time
async def test_a_device_that_drops_every_write_keeps_its_best_mode():
    async with desk_for(changes={123: {"VArPct_Mod": 0}}) as desk:
        desk.peer.script = lambda asked: echo(asked) if asked.values else None
        with pytest.raises(DeviceRefusedError):
            await desk.send(ABSORB)
        desk.peer.script = lambda asked: None
        await asyncio.sleep(60)
        assert ("VArPct_Mod", 1) in await desk.send(ABSORB)


async def test_123_with_only_a_share_of_the_available_vars():
    only = {"VArWMaxPct": None, "VArMaxPct": None, "VArAvalPct": 0, "VArPct_Mod": 0}
    async with desk_for(changes={123: only}) as desk:
        await desk.send(ABSORB)
        assert [desk.image.raw(123, name) for name in ("VArPct_Mod", "VArAvalPct")] == [3, -400]


async def test_704_with_only_a_share_of_the_available_vars():
    async with desk_for(DER, {704: {"VarSetMod": 2}}) as desk:
        mode = desk.image.at(704, "VarSetMod")
        desk.peer.script = lambda asked: refusal(asked, 3) if asked.values and asked.address == mode else None
        await desk.send(ABSORB)
        assert [desk.image.raw(704, name) for name in ("VarSetMod", "VarSetPct", "VarSetEna")] == [2, -400, 1]


async def test_a_scale_factor_too_fine_for_the_rating_narrows_the_range_and_is_named():
    async with desk_for(changes={123: {"WMaxLimPct_SF": -3, "VArPct_SF": -3}}) as desk:
        found = await desk.device.connect()
        assert (found.ratings.q_inject_kvar, found.ratings.q_absorb_kvar) == pytest.approx((3.2767, 3.2767))
        assert ["6.553 kW" in found.warnings[0], "3.277 kvar" in found.warnings[1]] == [True, True]
        await desk.send(Setpoint(8.0, -found.ratings.q_absorb_kvar))
        assert [desk.image.raw(123, name) for name in ("WMaxLimPct", "VArWMaxPct")] == [65534, -32767]


async def test_a_scale_factor_too_coarse_to_use_is_not_blamed_on_a_rating():
    async with desk_for(changes={123: {"WMaxLimPct_SF": 2, "VArPct_SF": 2}}) as desk:
        found = await desk.device.connect()
        assert (found.p_control, found.q_control, found.warnings) == (None, None, ())
