"""One lost write costs a look at the control registers, not a new discovery."""

import pytest

from device_drivers.contract import RELEASE, DeviceError, Setpoint
from tests.modbus.commands.test_commands import BOTH, desk_for
from tests.modbus.images import DER, LEGACY
from tests.modbus.peer import SILENCE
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
