"""Reads from `verify`'s record the signs of Q that it has measured, for the makes that document none."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from device_drivers.contract import QSigns
from edge_ctrl.problems import InputError
from edge_ctrl.textfile import MIB, read_bytes

VERIFY_RECORD = "verify.json"
MAX_RECORD_BYTES = 16 * MIB


class _Tested(BaseModel):
    model_config = ConfigDict(defer_build=True)

    address: str
    serial: str | None = None
    q_setpoint_sign: Literal[1, -1] | None = None
    q_reading_sign: Literal[1, -1] | None = None


class _Record(BaseModel):
    model_config = ConfigDict(defer_build=True)

    version: Literal[1]
    inverters: list[_Tested]


def measured_q_signs(state_dir: Path | None) -> dict[tuple[str, str | None], QSigns]:
    """By address and serial number. A missing or damaged record has none, so no such Q is commanded."""
    if state_dir is None:
        return {}
    try:
        content = read_bytes(state_dir / VERIFY_RECORD, max_bytes=MAX_RECORD_BYTES)
        record = _Record.model_validate_json(content)
    except (InputError, ValidationError):
        return {}
    return {
        (each.address, each.serial): QSigns(each.q_setpoint_sign, each.q_reading_sign)
        for each in record.inverters
        if each.q_setpoint_sign and each.q_reading_sign
    }
