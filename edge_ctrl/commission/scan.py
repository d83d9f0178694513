"""Takes an inventory of a Modbus endpoint. It only reads."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from device_drivers.contract import (
    Description,
    DeviceError,
    DeviceRefusedError,
    InForce,
    Ratings,
    Reading,
    WrongDeviceError,
)
from device_drivers.modbus.commands.writer import RegisterWriter
from device_drivers.modbus.errors import NoReplyError, UnreachableError
from device_drivers.modbus.mapped.device import MappedDevice
from device_drivers.modbus.mapped.layout import RegisterMap
from device_drivers.modbus.ratings import RatingCheck
from device_drivers.modbus.registers import LONGEST_READ
from device_drivers.modbus.sunspec.chain import BASES, Models, NotSunSpecError, find_base, walk
from device_drivers.modbus.sunspec.discovery import SunSpecOptions, discover
from device_drivers.modbus.sunspec.models import COMMON, INVERTER_MODELS, METER_MODELS
from device_drivers.modbus.transport.endpoint import URL_FORMS, Endpoint, parse_endpoint
from device_drivers.modbus.transport.link import ModbusLink
from device_drivers.modbus.transport.unit import Unit, UnitSettings
from edge_ctrl.commission.recognition import Fit, Recogniser, slowest_gap_s
from edge_ctrl.config.connections.modbus import LAST_RTU_UNIT
from edge_ctrl.config.connections.register_map import shipped_map
from edge_ctrl.problems import InputError, Problem, Problems, RunError

# Most makes, SMA's SunSpec, SMA's own map, GoodWe, Kostal, a GoodWe DT, and a Huawei with no dongle.
USUAL_UNITS = (1, 126, 3, 247, 71, 127, 0)
_ATTEMPTS_AFTER_AN_ANSWER = 3
_PATIENT_CONNECT_DELAY_S = 1.5


@dataclass(frozen=True, slots=True)
class Found:
    unit: int
    is_meter: bool
    description: Description
    reading: Reading
    in_force: InForce
    subdevice: int = 1
    models: tuple[int, ...] = ()
    layout: RegisterMap | None = None
    recognised_as: str | None = None
    """The name of the shipped map that the scan chose by itself."""

    @property
    def is_only_read(self) -> bool:
        """Whether it is an inverter whose map has no commands."""
        layout = self.layout
        return not self.is_meter and layout is not None and not (layout.p_command or layout.q_command)


class SeveralMapsError(DeviceError):
    """The unit cannot be told for sure. Each of the maps gives plausible values."""

    def __init__(self, unit_id: int, found: Sequence[Found]) -> None:
        shown = ", ".join(f"{each.recognised_as} ({live_values(each.reading)})" for each in found)
        super().__init__(f"unit {unit_id} cannot be told for sure, but fits these maps: {shown}")
        self.found = found


def live_values(reading: Reading) -> str:
    volts = " / ".join(f"{each:.1f}" for each in reading.phase_voltages_v)
    values = ((reading.p_kw, "kW"), (reading.q_kvar, "kvar"), (reading.frequency_hz, "Hz"))
    others = (f"{value:zg} {unit}" for value, unit in values if value is not None)
    return ", ".join([reading.state.value, f"{volts} V" if volts else "no voltage", *others])


@dataclass(slots=True)
class Inventory:
    found: list[Found] = field(default_factory=list)
    failures: dict[int, DeviceError] = field(default_factory=dict)
    """Why a unit gave nothing."""


def parse_target(url: str, units: Sequence[str]) -> tuple[Endpoint, list[int]]:
    problems, endpoint = Problems(), None
    try:
        endpoint = parse_endpoint(url)
    except ValueError as error:
        problems.add("URL", "", str(error), f"Write it as {URL_FORMS}.")
    lowest, highest = (1, LAST_RTU_UNIT) if endpoint and endpoint.rtu_framing else (0, 255)
    unit_ids: list[int] = []
    for text in (part for option in units for part in option.split(",")):
        with problems.gathering():
            unit_ids += _unit_range(text, lowest, highest)
    problems.raise_any()
    assert endpoint is not None
    return endpoint, list(dict.fromkeys(unit_ids))


def _unit_range(text: str, lowest: int, highest: int) -> range:
    if match := re.fullmatch(r"\s*([0-9]{1,3})\s*(?:-\s*([0-9]{1,3})\s*)?", text):
        first, last = int(match[1]), int(match[2] or match[1])
        if lowest <= first <= last <= highest:
            return range(first, last + 1)
    cause = f'"{text}" is not a unit id or a rising range, from {lowest} to {highest}'
    raise InputError(Problem("--unit", "", cause, "Write it as 1, 1-10 or 1-3,126."))


class AddressDownError(RunError):
    """Nothing could be asked, so nothing is known of the units there."""


async def scan(
    endpoint: Endpoint,
    unit_ids: Sequence[int],
    settings: UnitSettings,
    register_map: RegisterMap | None = None,
    on_unit: Callable[[int], None] = lambda _: None,
    choose: Callable[[SeveralMapsError], Found | None] = lambda _: None,
) -> Inventory:
    """With no `unit_ids`, the first of the usual ones that holds a device. RunError if none does.

    `choose` may ask the user which of several maps is right. Without an answer, that unit is a failure.
    """
    link, inventory = ModbusLink(endpoint), Inventory()
    # Asking a silent unit at every base would triple the time that a range takes.
    is_thorough = len(unit_ids) <= 1
    try:
        for unit_id in unit_ids or _usual_units(endpoint, register_map):
            on_unit(unit_id)
            unit = Unit(link, unit_id, paced_for(register_map, settings))
            try:
                inventory.found += await _scan_unit(unit, register_map, is_thorough=is_thorough)
            except SeveralMapsError as error:
                if chosen := choose(error):
                    inventory.found.append(chosen)
                else:
                    inventory.failures[unit_id] = error
                    if not unit_ids:
                        break
            except DeviceError as error:
                inventory.failures[unit_id] = error
                if isinstance(error, UnreachableError):
                    break
            if inventory.found and not unit_ids:
                inventory.failures.clear()
                break
    finally:
        await link.close()
    if not inventory.found:
        is_down = any(isinstance(error, UnreachableError) for error in inventory.failures.values())
        raise (AddressDownError if is_down else RunError)(
            _nothing_found(endpoint, inventory, has_map=register_map is not None)
        )
    return inventory


def _usual_units(endpoint: Endpoint, register_map: RegisterMap | None) -> list[int]:
    first = int(register_map.link.get("unit", 1)) if register_map else 1
    # On RTU, 0 is the broadcast address.
    return [each for each in dict.fromkeys((first, *USUAL_UNITS)) if each or not endpoint.rtu_framing]


def paced_for(register_map: RegisterMap | None, given: UnitSettings) -> UnitSettings:
    """The map's own pace stands in for whatever was not `given`."""
    link = register_map.link if register_map else {}
    return UnitSettings(
        given.timeout_s or link.get("timeout_s"),
        given.request_gap_s or link.get("request_gap_s", 0.0),
        given.connect_delay_s or link.get("connect_delay_s", 0.0),
        int(link.get("max_read_registers", given.max_read_registers)),
    )


async def _scan_unit(unit: Unit, register_map: RegisterMap | None, *, is_thorough: bool) -> list[Found]:
    await unit.open()
    if register_map:
        return [await _through_map(unit, register_map)]
    try:
        try:
            found = await _scan_sunspec(unit, is_thorough=is_thorough)
        except DeviceRefusedError:
            # A slow make is busy for whoever asks too soon.
            unit.slow_down(slowest_gap_s())
            found = await _scan_sunspec(unit, is_thorough=is_thorough)
    except NotSunSpecError as error:
        return [await _recognise(unit, error)]
    first = found[0]
    if not first.is_meter and (name := await Recogniser(unit).beside_sunspec(first.description.manufacturer)):
        found[0] = replace(await _through_map(unit, shipped_map(name), name), models=first.models)
    return found


async def _through_map(unit: Unit, layout: RegisterMap, recognised_as: str | None = None) -> Found:
    unit.max_read_registers = int(layout.link.get("max_read_registers", LONGEST_READ))
    device = MappedDevice(unit, layout, Ratings())
    seen = await device.connect(), await device.read(), await device.read_in_force()
    return Found(unit.id, layout.is_meter, *seen, layout=layout, recognised_as=recognised_as)


async def _recognise(unit: Unit, not_sunspec: NotSunSpecError) -> Found:
    recognition = await Recogniser(unit).own_registers()
    if not recognition.names:
        raise NotSunSpecError(f"{not_sunspec}, and fits no shipped map")
    found = [await _through_map(unit, shipped_map(name), name) for name in recognition.names]
    if not recognition.is_sure:
        raise SeveralMapsError(unit.id, found)
    if recognition.fit is not Fit.PLAUSIBLE:
        return found[0]
    about = found[0].description
    doubt = "It shows no identity. Only this map gives plausible values, so compare them with its display."
    return replace(found[0], description=replace(about, warnings=(doubt, *about.warnings)))


async def _scan_sunspec(unit: Unit, *, is_thorough: bool) -> list[Found]:
    base, header = await _find_base(unit, BASES if is_thorough else BASES[:1])
    known_headers: set[int] = set()
    attempts_left = _ATTEMPTS_AFTER_AN_ANSWER
    while True:
        try:
            return await _describe_chain(unit, await walk(unit, base, header, known_headers))
        except DeviceError as error:
            attempts_left -= 1
            if not attempts_left or isinstance(error, NotSunSpecError):
                raise
            await unit.open()


async def _find_base(unit: Unit, first_bases: Sequence[int]) -> tuple[int, bytes]:
    """Some devices ignore a read at the wrong base, or hang up, instead of rejecting it."""
    *earlier, last = ((base, *(other for other in BASES if other != base)) for base in first_bases)
    for bases in earlier:
        try:
            return await find_base(unit, bases)
        except NotSunSpecError:
            raise
        except DeviceError as error:
            if bases == earlier[-1] and not isinstance(error, NoReplyError):
                # A Huawei may hang up on a client that asks at once.
                unit.slow_down(connect_delay_s=_PATIENT_CONNECT_DELAY_S)
            await unit.open()
    return await find_base(unit, last)


async def _describe_chain(unit: Unit, devices: list[Models]) -> list[Found]:
    found = []
    for subdevice, models in enumerate(devices, start=1):
        has_inverter = not models.keys().isdisjoint(INVERTER_MODELS)
        if has_inverter:
            found.append(await _describe(unit, models, devices[0], subdevice, is_meter=False))
        if not models.keys().isdisjoint(METER_MODELS):
            # A Kostal lists a meter among its own models, whether or not one is fitted.
            own = {key: model for key, model in models.items() if key in (COMMON, *METER_MODELS)}
            meter = await _describe(
                unit, own if has_inverter else models, devices[0], subdevice, is_meter=True
            )
            if meter.reading.phase_voltages_v or not has_inverter:
                found.append(meter)
    if not found:
        listed = ", ".join(str(model_id) for models in devices for model_id in models) or "none"
        raise NotSunSpecError(f"unit {unit.id} has no inverter or meter model (models found: {listed})")
    return found


async def _describe(unit: Unit, models: Models, host: Models, subdevice: int, *, is_meter: bool) -> Found:
    options = SunSpecOptions(is_meter=is_meter)
    seen = await discover(unit, RegisterWriter(unit), models, options, RatingCheck(), host=host)
    reading = seen.profile.with_signs(await seen.sampler.sample())
    in_force = await seen.commander.read_in_force()
    return Found(unit.id, is_meter, seen.description, reading, in_force, subdevice, tuple(models))


def _nothing_found(endpoint: Endpoint, inventory: Inventory, *, has_map: bool) -> str:
    errors = list(inventory.failures.values())
    if isinstance(errors[-1], UnreachableError):
        return f"No device found: {errors[-1]}. Check the address, and that Modbus is switched on."
    telling = [error for error in errors if not is_plain_silence(error)] or errors
    if unsure := next((error for error in errors if isinstance(error, SeveralMapsError)), None):
        return f"At {endpoint.place}, {unsure}. Compare with its display, and give --register-map."
    causes = "; ".join(list(dict.fromkeys(map(str, telling)))[:3])
    if isinstance(telling[0], NotSunSpecError):
        mend = (
            "Try another --unit, switch SunSpec on in the device, or give --register-map. "
            "`edge-ctrl capture` saves its registers for a report."
        )
    elif isinstance(telling[0], WrongDeviceError):
        mend = "Leave out --register-map to have it recognised."
    elif has_map:
        mend = (
            "Leave out --register-map to have it recognised, "
            "or try another --unit, a longer --timeout or --connect-delay."
        )
    else:
        mend = "Try a range such as --unit 1-247, a longer --timeout, --connect-delay, or --register-map."
    return f"No device found at {endpoint.place}: {causes}. {mend}"


def is_plain_silence(error: DeviceError) -> bool:
    """What an unused unit id gives."""
    return isinstance(error, NoReplyError) and not error.instead
