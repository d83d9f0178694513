"""Finds the SunSpec marker, and walks the chain of model headers behind it."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from device_drivers.contract import DeviceError
from device_drivers.modbus.errors import NoReplyError, RejectedError
from device_drivers.modbus.registers import LAST_ADDRESS
from device_drivers.modbus.sunspec.models import COMMON
from device_drivers.modbus.transport.unit import Unit

BASES = (40000, 0, 50000)
MOST_MODELS = 200
_SILENCES_THAT_END = 4
_MARKER = b"SunS"
_END_IDS = (0xFFFF, 0)
_HEADER = struct.Struct(">HH")


class NotSunSpecError(DeviceError):
    """The unit answers, but has no SunSpec model that this driver can use."""


class ChainModel(NamedTuple):
    id: int
    address: int
    """Of its ID register."""
    length: int
    has_header: bool = True
    """False for a model placed by hand, whose header is not to be believed."""


Models = dict[int, ChainModel]
"""One device's models, by id."""


async def find_base(unit: Unit, bases: Sequence[int]) -> tuple[int, bytes]:
    """The base address, and the first header."""
    failure = ""
    for base in bases:
        try:
            # Longer than a header, so that on RTU a late reply to either cannot pass for the other.
            data = await unit.read(base, 4)
        except RejectedError as error:
            failure = failure or (f" ({error})" if error.may_pass else "")
            continue
        if data.startswith(_MARKER):
            return base, data[len(_MARKER) :]
    raise NotSunSpecError(f"unit {unit.id} has no SunSpec marker at 40000, 0 or 50000{failure}")


async def walk(unit: Unit, base: int, header: bytes | None, known: set[int]) -> list[Models]:
    """The devices in the chain: each model 1 starts another. A broken end keeps what came before.

    `known` gathers the header addresses that have answered, from one walk to the next.
    """
    devices: list[Models] = []
    address = base + 2
    for _ in range(MOST_MODELS):
        if header is None:
            break
        model_id, length = _HEADER.unpack(header)
        if model_id in _END_IDS:
            break
        if model_id == COMMON or not devices:
            devices.append({})
        devices[-1].setdefault(
            model_id, ChainModel(model_id, address, min(length, LAST_ADDRESS - address - 1))
        )
        address += 2 + length
        header = await _read_header(unit, base, address, known) if address < LAST_ADDRESS else None
    return devices


async def _read_header(unit: Unit, base: int, address: int, known: set[int]) -> bytes | None:
    """Some chains end in silence. Lost packets must not pass for that, or controls go missing."""
    for _ in range(_SILENCES_THAT_END):
        try:
            header = await unit.gaps.read_or_note(unit.read_request(address, 2), unit.ask)
        except NoReplyError:
            await unit.read(base, 4)
        else:
            if header is not None:
                known.add(address)
            return header
    if address in known:
        raise NoReplyError(f"unit {unit.id} no longer answers at {address}")
    return None
