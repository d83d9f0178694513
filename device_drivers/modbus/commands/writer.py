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
    """One writer lasts through all reconnects, so that a flapping link cannot reset the ration of writes."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._function: int | None = None
        """None until the profile names one, or the device has taken a write."""
        self.enabled: set[Number] = set()
        """The enables that we have switched on. Some devices cannot be asked for them."""
        self.cycled_timers: set[Number] = set()
        """Revert timers that were seen to restart only when they are written themselves."""
        self._spent: dict[int, tuple[float, float]] = {}
        """For each address, how much of its ration is used, and when it was last written."""

    def use_function(self, function: int | None) -> None:
        """Set the Modbus write function. With None we try 16, and use 6 if the device rejects that."""
        self._function = function or self._function

    async def write(self, register: Number, raw: float) -> None:
        """Write without a ration. This is for setpoints, and for a release, which must never be refused."""
        address, data, unit_id = register.address, register.encode(raw), register.unit_id
        if self._function:
            await self._unit.write(address, data, self._function, unit_id)
            return
        try:
            await self._unit.write(address, data, WRITE_MANY, unit_id)
        except RejectedError as error:
            if register.size > 1 or error.code not in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS):
                raise
            await self._unit.write(address, data, WRITE_ONE, unit_id)
            self._function = WRITE_ONE
        else:
            # Some devices take function 16 only for 32-bit values, so only a 16-bit write proves it.
            self._function = WRITE_MANY if register.size == 1 else None

    async def write_both(self, first: Number, first_raw: float, second: Number, second_raw: float) -> None:
        """Write two registers in that order, or in one request if they are neighbours."""
        data, more = first.encode(first_raw), second.encode(second_raw)
        if self._function == WRITE_MANY and first.address + first.size == second.address:
            await self._unit.write(first.address, data + more)
        elif self._function == WRITE_MANY and second.address + second.size == first.address:
            await self._unit.write(second.address, more + data)
        else:
            await self.write(first, first_raw)
            await self.write(second, second_raw)

    async def write_setting(self, register: Number, raw: float) -> None:
        """Write a register that may live in flash, unless its daily ration is used up."""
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
