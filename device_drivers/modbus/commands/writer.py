"""Writes registers, and rations the writes that may land in flash."""

import asyncio

from device_drivers.contract import DeviceRefusedError
from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.registers import Number
from device_drivers.modbus.transport.unit import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    WRITE_MANY,
    WRITE_ONE,
    Unit,
)

SETTING_WRITES_PER_DAY = 200
_DAY_S = 86_400


class RegisterWriter:
    """Outlives reconnects, since a flapping link is one way to wear a setting out."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._function: int | None = None
        """None until the profile names one, or the device has taken a write."""
        self.enabled: set[Number] = set()
        """Enables that we wrote, which is all that is known of one that cannot be read back."""
        self.cycled_timers: set[Number] = set()
        """Revert timers that were seen to restart only when they are written themselves."""
        self._spent: dict[int, tuple[float, float]] = {}
        """By address: the writes not yet forgiven, and the time of the last."""

    def use_function(self, function: int | None) -> None:
        """None leaves it to the device: function 16, or 6 if it rejects that."""
        self._function = function or self._function

    async def write(self, register: Number, raw: float) -> None:
        """For what is made to be cycled, and for letting go, which is never refused."""
        address, data = register.address, register.encode(raw)
        if self._function:
            await self._unit.write(address, data, self._function)
            return
        try:
            await self._unit.write(address, data, WRITE_MANY)
        except RejectedError as error:
            if register.size > 1 or error.code not in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS):
                raise
            await self._unit.write(address, data, WRITE_ONE)
            self._function = WRITE_ONE
        else:
            # Some devices take function 16 for long values only, so only a short one settles it.
            self._function = WRITE_MANY if register.size == 1 else None

    async def write_both(self, first: Number, first_raw: float, second: Number, second_raw: float) -> None:
        """In that order, or in one request where the two are neighbours."""
        data, more = first.encode(first_raw), second.encode(second_raw)
        if self._function == WRITE_MANY and first.address + first.size == second.address:
            await self._unit.write(first.address, data + more)
        elif self._function == WRITE_MANY and second.address + second.size == first.address:
            await self._unit.write(second.address, more + data)
        else:
            await self.write(first, first_raw)
            await self.write(second, second_raw)

    async def write_setting(self, register: Number, raw: float) -> None:
        now_s = asyncio.get_running_loop().time()
        spent, then_s = self._spent.get(register.address, (0.0, now_s))
        spent = max(spent - (now_s - then_s) * SETTING_WRITES_PER_DAY / _DAY_S, 0.0) + 1
        if spent > SETTING_WRITES_PER_DAY:
            raise DeviceRefusedError(
                f"the setting at {register.address} has had its {SETTING_WRITES_PER_DAY} writes a day, "
                "and more could wear out the device's flash"
            )
        self._spent[register.address] = spent, now_s
        await self.write(register, raw)
