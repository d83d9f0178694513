"""Establishes that a device is the one which a map describes, before anything else is asked of it."""

from collections.abc import Iterable

from device_drivers.contract import WrongDeviceError
from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.mapped.layout import RegisterMap
from device_drivers.modbus.reader import Contents, Reader
from device_drivers.modbus.registers import Register, Text
from device_drivers.modbus.transport.unit import Unit

# With a longer pause before each request, reading one register at a time would take seconds.
_LONG_GAP_S = 0.1


async def read_ahead(unit: Unit, layout: RegisterMap) -> Contents:
    """From a make that needs long pauses, fetch all that a discovery asks about in a few requests."""
    if layout.link.get("request_gap_s", 0.0) <= _LONG_GAP_S:
        return {}
    commands = filter(None, (layout.p_command, layout.q_command))
    checks = [check for check in layout.identity if check.is_required]
    checks += [check for each in commands for check in each.preconditions]
    wanted = [each for check in checks for each in check.registers()]
    wanted += [each for point in layout.ratings.values() for each in point.registers()]
    return await Reader(unit, wanted, splits_at_holes=True).explore()


async def read_singly(unit: Unit, registers: Iterable[Register], known: Contents | None = None) -> Contents:
    """One request each, because an EM24 shows its code only so. Those that it lacks are left out."""
    contents: Contents = {}
    for register in registers:
        if known and register in known:
            contents[register] = known[register]
            continue
        try:
            contents[register] = await unit.read(register.address, register.size, register.function)
        except RejectedError as error:
            if error.may_pass:
                raise
    return contents


async def confirm_identity(unit: Unit, layout: RegisterMap, known: Contents) -> Contents:
    """Return the registers that the required checks have read."""
    contents: Contents = {}
    for check in layout.identity:
        if check.is_required:
            contents |= await read_singly(unit, check.registers(), known)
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
    contents = await read_singly(unit, [register], known)
    return register.decode(contents[register]) if register in contents else None
