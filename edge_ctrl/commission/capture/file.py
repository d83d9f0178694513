"""The capture file. It holds no address, serial number or other text that tells one device from the next."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from device_drivers.modbus.registers import LAST_ADDRESS, READ_HOLDING, READ_INPUT
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.saving import write_output
from edge_ctrl.textfile import MIB, read_text

Place = tuple[int, int]
"""The function that reads a register, and its address."""
Words = dict[Place, int]

TABLES = {"holding": READ_HOLDING, "input": READ_INPUT}
_Word = Annotated[int, Field(ge=0, le=LAST_ADDRESS)]


class Tables(BaseModel):
    """Runs of adjacent registers, each under its first address."""

    holding: dict[_Word, list[_Word]] = {}
    input: dict[_Word, list[_Word]] = {}

    def words(self) -> Words:
        return {
            (function, address): word
            for name, function in TABLES.items()
            for first, run in getattr(self, name).items()
            for address, word in enumerate(run, first)
        }


class TraceStep(Tables):
    """One more read of everything. It lists the registers that have changed since the step before."""

    at_s: float = Field(ge=0, le=86400)
    took_s: float = Field(0.0, ge=0, le=86400)
    failed: bool = False


class Capture(Tables):
    format: Literal[1]
    unit: int = Field(ge=0, le=255)
    register_map: str | None = None
    """The shipped map that fits, if one does."""
    masked: list[str] = []
    trace: list[TraceStep] = []


def as_runs(words: Mapping[Place, int]) -> dict[str, dict[int, list[int]]]:
    tables: dict[str, dict[int, list[int]]] = {name: {} for name in TABLES}
    for name, function in TABLES.items():
        run: list[int] = []
        for address in sorted(address for each, address in words if each == function):
            if (function, address - 1) not in words:
                run = tables[name][address] = []
            run.append(words[function, address])
    return tables


def as_ranges(places: Iterable[Place]) -> list[str]:
    tables = as_runs(dict.fromkeys(places, 0))
    return [f"{name}:{at}-{at + len(run) - 1}" for name, runs in tables.items() for at, run in runs.items()]


def write_capture(path: Path, capture: Capture) -> None:
    """A run stays on one line, so that the file can be looked through before it is passed on."""
    keys = capture.model_dump(exclude_defaults=True)
    text = json.dumps({"format": capture.format, "unit": capture.unit} | keys, indent=1)
    write_output(path, re.sub(r"\[[\d,\s]+\]", lambda run: " ".join(run[0].split()), text) + "\n")


def read_capture(path: Path) -> Capture:
    try:
        return Capture.model_validate_json(read_text(path, max_bytes=16 * MIB))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        mend = "Name a file that `edge-ctrl capture` wrote."
        raise InputError(Problem(path, place, f"this is not a capture ({first['msg']})", mend)) from None
