"""Establishes that a device is the one which a map describes, before anything else is asked of it."""

from collections.abc import Iterable

from device_drivers.contract import DeviceError
from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.mapped.layout import RegisterMap
from device_drivers.modbus.reader import Contents
from device_drivers.modbus.registers import Register, Text
from device_drivers.modbus.transport.unit import Unit


class WrongDeviceError(DeviceError):
    """The device is not what its map describes, so its readings mean nothing and a write may do anything."""


async def read_singly(unit: Unit, registers: Iterable[Register]) -> Contents:
    """One request each, because an EM24 shows its code only so. Those that it lacks are left out."""
    contents: Contents = {}
    for register in registers:
        try:
            contents[register] = await unit.read(register.address, register.size, register.function)
        except RejectedError as error:
            if error.may_pass:
                raise
    return contents


async def confirm_identity(unit: Unit, layout: RegisterMap) -> Contents:
    """Return the registers that the required checks have read."""
    contents: Contents = {}
    for check in layout.identity:
        if check.is_required:
            contents |= await read_singly(unit, check.registers())
            if failure := check.failure(contents):
                raise mismatch(unit, layout, failure)
    return contents


def mismatch(unit: Unit, layout: RegisterMap, failure: str) -> WrongDeviceError:
    return WrongDeviceError(
        f"unit {unit.id} does not match the {layout.profile.name}: {failure}. "
        "It is neither read nor written; `edge-ctrl scan` shows which map fits"
    )


async def read_text(unit: Unit, register: Text | None, known: Contents) -> str | None:
    """None if the map names no such register, or the device lacks it."""
    if register is None:
        return None
    contents = known if register in known else await read_singly(unit, [register])
    return register.decode(contents[register]) if register in contents else None
