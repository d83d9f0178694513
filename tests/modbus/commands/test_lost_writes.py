"""One lost write costs a look at the control registers, not a new discovery."""

import pytest

from device_drivers.contract import RELEASE, DeviceError, Setpoint
from tests.modbus.commands.test_commands import BOTH, desk_for
from tests.modbus.images import DER, LEGACY
from tests.modbus.peer import SILENCE
from tests.runtime.rig import slow_bench, within, write_site
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

FAMILIES = pytest.mark.parametrize("models", [LEGACY, DER], ids=["123", "704"])


def lose_write(peer, number):
    def script(asked):
        writes = [each for each in peer.asked if each.function == 16]
        return SILENCE if asked.function == 16 and len(writes) == number else None

    peer.script = script


@FAMILIES
@pytest.mark.parametrize("commands", [[BOTH], [BOTH, Setpoint(4.0, -1.0)], [BOTH, RELEASE]])
@in_virtual_time
async def test_whichever_write_is_lost_the_registers_end_the_same(models, commands):
    async def registers_after(lost):
        async with desk_for(models) as desk:
            for setpoint in commands[:-1]:
                await desk.send(setpoint)
            lose_write(desk.peer, lost)
            await desk.send(commands[-1])
            return dict(desk.peer.units[1]), sum(asked.function == 16 for asked in desk.peer.asked)

    expected, writes = await registers_after(lost=None)
    for lost in range(1, writes + 1):
        found, sent = await registers_after(lost)
        assert found == expected
        assert sent > writes


@in_virtual_time
async def test_a_device_that_has_gone_gets_the_write_only_once():
    async with desk_for() as desk:
        await desk.send(BOTH)
        desk.peer.script = lambda asked: SILENCE
        with pytest.raises(DeviceError):
            await desk.send(Setpoint(4.0, -1.0))
        assert [asked.function for asked in desk.peer.asked] == [16, 3]


@in_virtual_time
async def test_a_stop_does_not_wait_to_rewrite_the_settings_that_its_fallback_needs(tmp_path):
    async with slow_bench(1, inverter_kinds="sma_native") as bench:
        bench.start_fault("pv01", "ignored_writes")
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 40})
        async with RunningService(site) as running:
            assert await within(10, lambda: running.standing("command_failed"))
            bench.end_fault("pv01")
        assert bench["pv01"].p.value == pytest.approx(0.4 * bench["pv01"].rated_kw)
