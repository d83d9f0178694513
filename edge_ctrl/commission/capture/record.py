"""Reads the registers of one unit, again and again for a while. It never writes."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from device_drivers.contract import DeviceError
from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.mapped.layout import RegisterMap
from device_drivers.modbus.reader import Contents, Reader
from device_drivers.modbus.registers import LAST_ADDRESS, READ_HOLDING, Number, Register, Text
from device_drivers.modbus.sunspec.chain import BASES, MOST_MODELS, NotSunSpecError, find_base
from device_drivers.modbus.sunspec.models import COMMON, COMMON_TEXTS
from device_drivers.modbus.transport.endpoint import Endpoint
from device_drivers.modbus.transport.link import ModbusLink
from device_drivers.modbus.transport.unit import Unit, UnitSettings
from device_drivers.profiles import shipped_maps
from edge_ctrl.commission.capture.file import TABLES, Capture, Place, TraceStep, Words, as_ranges, as_runs
from edge_ctrl.commission.capture.masking import MASK, places_of, unexplained_text
from edge_ctrl.commission.scan import Found, SeveralMapsError, paced_for, scan
from edge_ctrl.config.connections.register_map import shipped_map
from edge_ctrl.problems import InputError, Problem, RunError

_STEP_S = 1.0
_MOST_REGISTERS_IN_A_RANGE = 2000
# Measurements, ratings and controls. Other models hold network settings, keys and further serial numbers.
_PUBLIC_MODELS = (COMMON, *range(101, 215), *range(701, 715))


@dataclass(slots=True)
class _Plan:
    registers: list[Register] = field(default_factory=list)
    explained: set[Place] = field(default_factory=set)
    """Known to hold a number, or the name of a make or a model."""
    secret: set[Place] = field(default_factory=set)

    def add_map(self, layout: RegisterMap, *, fits: bool) -> None:
        registers = layout.registers()
        self.registers += registers
        self.secret |= places_of(layout.private)
        if fits:
            self.explained |= places_of(each for each in registers if isinstance(each, Number))
            self.explained |= places_of(filter(None, [layout.model_text]))
            self.secret |= places_of(filter(None, [layout.serial_text]))

    def add_model(self, model_id: int, address: int, length: int) -> None:
        end = min(address + 2 + length * (model_id in _PUBLIC_MODELS), LAST_ADDRESS)
        words = [Number(each) for each in range(address, end)]
        self.registers += words
        self.explained |= places_of(words)
        if model_id == COMMON:
            offset, size = COMMON_TEXTS["SN"]
            self.secret |= places_of([Text(address + offset, size)])


def parse_range(text: str) -> list[Register]:
    if match := re.fullmatch(r"(holding|input):([0-9]{1,5})(?:-([0-9]{1,5}))?", text.strip().lower()):
        first, last = int(match[2]), int(match[3] or match[2])
        if first <= last <= min(LAST_ADDRESS, first + _MOST_REGISTERS_IN_A_RANGE - 1):
            return [Number(address, function=TABLES[match[1]]) for address in range(first, last + 1)]
    cause = f'"{text}" is not a table and a rising range of at most {_MOST_REGISTERS_IN_A_RANGE} addresses'
    raise InputError(Problem("--registers", "", cause, "Write it as holding:0-124 or input:3000-3124."))


async def record(
    endpoint: Endpoint,
    unit_id: int | None,
    settings: UnitSettings,
    layout: RegisterMap | None,
    extra: Sequence[Register],
    duration_s: float,
) -> Capture:
    """Of an unknown device it reads what every shipped map names, and of any device the `extra` registers."""
    found = await _find(endpoint, unit_id, settings, layout)
    fitting = [each.layout for each in found if each.layout]
    plan = _Plan()
    for each in fitting if found else [layout] if layout else map(shipped_map, shipped_maps()):
        plan.add_map(each, fits=bool(found))
    link = ModbusLink(endpoint)
    unit_id = found[0].unit if found else 1 if unit_id is None else unit_id
    unit = Unit(link, unit_id, paced_for(fitting[0] if fitting else layout, settings))
    try:
        await unit.open()
        try:
            if not fitting or fitting[0].measurements is None:
                await _add_sunspec(unit, plan)
            reader = Reader(unit, [*plan.registers, *extra], splits_at_holes=True)
            first = _words_in(await reader.explore())
        except DeviceError:
            if found or not extra:
                raise
            # Some devices ignore a read of an address that they lack, or hang up.
            await unit.close()
            unit = Unit(link, unit_id, paced_for(layout, settings))
            await unit.open()
            reader = Reader(unit, extra, splits_at_holes=True)
            first = _words_in(await reader.explore())
        if not first:
            raise RunError(f"Unit {unit.id} rejects every read. Name its registers with --registers.")
        steps = await _trace(unit, reader, first, duration_s)
    except DeviceError as error:
        mend = "Check --unit, name its --registers, or try a longer --timeout or --request-gap."
        raise RunError(f"Nothing was captured: {error}. {mend}") from None
    finally:
        await link.close()
    moving = {place for step in steps for place in step.words()}
    masked = (plan.secret & first.keys()) | unexplained_text(first, plan.explained | moving)
    # What lies between two values is not kept, but the file shows that the device lets it be read.
    holes = {(span.function, span.address + offset) for span in reader.spans for offset in range(span.size)}
    return Capture(
        format=1,
        unit=unit.id,
        register_map=found[0].recognised_as if len(fitting) == 1 else None,
        masked=as_ranges(masked),
        trace=[_without(step, masked) for step in steps],
        **as_runs(dict.fromkeys(holes, 0) | first | dict.fromkeys(masked, MASK)),
    )


async def _find(
    endpoint: Endpoint, unit_id: int | None, settings: UnitSettings, layout: RegisterMap | None
) -> list[Found]:
    """The device as each map that fits shows it. Empty if it is unknown, or fails to be read."""
    unsure: list[Found] = []

    def keep_all(error: SeveralMapsError) -> None:
        unsure.extend(error.found)

    with suppress(RunError):
        units = [] if unit_id is None else [unit_id]
        return (await scan(endpoint, units, settings, layout, choose=keep_all)).found
    return unsure


async def _add_sunspec(unit: Unit, plan: _Plan) -> None:
    with suppress(NotSunSpecError, RejectedError):
        base, header = await find_base(unit, BASES)
        plan.add_model(0, base, 0)
        address = base + 2
        for _ in range(MOST_MODELS):
            model_id, length = int.from_bytes(header[:2]), int.from_bytes(header[2:])
            plan.add_model(model_id, address, length)
            address += 2 + length
            if model_id in (0, 0xFFFF) or address >= LAST_ADDRESS:
                return
            header = await unit.read(address, 2, READ_HOLDING)


async def _trace(unit: Unit, reader: Reader, first: Words, duration_s: float) -> list[TraceStep]:
    loop, steps, latest = asyncio.get_running_loop(), [], dict(first)
    started_s = asked_s = loop.time()
    while (due_s := max(asked_s + _STEP_S, loop.time())) < started_s + duration_s + _STEP_S / 2:
        await asyncio.sleep(due_s - loop.time())
        asked_s, words = loop.time(), None
        with suppress(DeviceError):
            await unit.open()
            words = _words_in(await reader.read())
        changed = {place: word for place, word in (words or {}).items() if latest[place] != word}
        latest |= changed
        times = {"at_s": round(asked_s - started_s, 3), "took_s": round(loop.time() - asked_s, 3)}
        steps.append(TraceStep.model_validate({**times, "failed": words is None, **as_runs(changed)}))
    return steps


def _words_in(contents: Contents) -> Words:
    return {
        (register.function, register.address + offset): int.from_bytes(data[2 * offset : 2 * offset + 2])
        for register, data in contents.items()
        for offset in range(register.size)
    }


def _without(step: TraceStep, masked: set[Place]) -> TraceStep:
    return step.model_copy(
        update=as_runs({place: word for place, word in step.words().items() if place not in masked})
    )
