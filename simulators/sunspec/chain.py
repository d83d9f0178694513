"""Lays a device's models out as a SunSpec chain."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from simulators.devices.device import SimulatedDevice
from simulators.devices.inverter import PowerStage, SimulatedInverter
from simulators.modbus import sma
from simulators.modbus.bank import Bank, ServedBlock, ServedPoint
from simulators.modbus.link import ServedUnit
from simulators.modbus.pdu import Registers
from simulators.sunspec import ratings, status
from simulators.sunspec.controls_123 import ImmediateControls
from simulators.sunspec.controls_704 import DerControls
from simulators.sunspec.controls_sma import SmaControls
from simulators.sunspec.makes import Make
from simulators.sunspec.measurements import DerMeasurements, InverterMeasurements, MeterMeasurements
from simulators.sunspec.models import VENDOR_MODEL, new_model

_METER_RANGE_KVA = 1000.0
_MARKER = (0x5375, 0x6E53)
_ENDS = {"lone_zero": (0,), "no_end": ()}


def sunspec_inverter(
    inverter: SimulatedInverter, make: Make, curve: Sequence[tuple[float, float]]
) -> ServedUnit:
    power_factor = make.lowest_power_factor
    inverter.stage = PowerStage(
        floor_kw=inverter.rated_kw * make.floor_pct / 100,
        restart_s=make.restart_s,
        most_q_per_p=math.tan(math.acos(power_factor)) if power_factor else math.inf,
    )
    second_family = 704 in make.models
    settings = (ratings.capacity if second_family else ratings.settings)(inverter, make)
    bases = ratings.Bases(inverter, settings)
    first_family = SmaControls if make.has_sma_map and not make.revert_timer else ImmediateControls
    controls = DerControls(inverter, make, bases) if second_family else first_family(inverter, make, bases)
    inverter.firmware = controls

    def model(model_id: int) -> ServedBlock:
        match model_id:
            case 103 | 113:
                return InverterMeasurements(
                    model_id - 3 + make.phases, inverter, make, inverter.rated_kva
                ).block
            case 701:
                return DerMeasurements(model_id, inverter, make, inverter.rated_kva).block
            case 120:
                return ratings.nameplate(inverter, make)
            case 122:
                return status.status(inverter, make)
            case 126 | 705:
                return status.volt_var(model_id, inverter, curve)
            case 121 | 702:
                return settings
            case 123 | 704:
                return controls.block
        return new_model(model_id)

    def restart_timers() -> None:
        inverter.p.restart_lease()
        inverter.q.restart_lease()

    unit = _chain(inverter, make, [model(model_id) for model_id in make.models])
    unit = replace(unit, other_units=_other_units(controls, make))
    return replace(unit, on_request=restart_timers) if make.any_request_restarts_timer else unit


def _other_units(controls: object, make: Make) -> dict[int, Registers]:
    """An SMA serves its own map at a unit id 123 lower, so one that was given a low id serves none."""
    unit_id = make.unit - sma.SUNSPEC_UNIT_OFFSET
    return {unit_id: controls.own_map} if isinstance(controls, SmaControls) and unit_id > 0 else {}


def sunspec_meter(device: SimulatedDevice, make: Make) -> ServedUnit:
    return _chain(device, make, [_meter_model(device, make, make.models[0])])


def _meter_model(device: SimulatedDevice, make: Make, model_id: int = 203) -> ServedBlock:
    if model_id == 701:
        return DerMeasurements(model_id, device, make, _METER_RANGE_KVA).block
    if make.phases < 3:
        model_id += make.phases - model_id % 10
    return MeterMeasurements(model_id, device, make, _METER_RANGE_KVA).block


def _chain(device: SimulatedDevice, make: Make, models: list[ServedBlock]) -> ServedUnit:
    blocks, address = {}, make.base_address
    for block in _in_order(device, make, models):
        blocks[address] = block
        address += block.size
    bank = Bank(blocks, make.rules, device.counts)
    return ServedUnit(device, bank, make.answers_any_id, make.one_connection)


def _in_order(device: SimulatedDevice, make: Make, models: list[ServedBlock]) -> Iterator[ServedBlock]:
    yield _constant(_MARKER)
    yield _common(device, make)
    if make.chain == "unreadable_model":
        unreadable = new_model(VENDOR_MODEL)
        unreadable.write_only = dict.fromkeys(unreadable.points.keys() - {"ID", "L"})
        yield unreadable
    yield from models
    if make.chain == "wrong_length":
        derailing = new_model(VENDOR_MODEL)
        derailing.put("L", 1)
        derailing.put_all(Private2=VENDOR_MODEL, Private3=5000)
        yield derailing
    if make.chain == "with_meter":
        yield _common(device, replace(make, model="Simulated meter"), serial_suffix="M")
        yield _meter_model(device, make)
    if end := _ENDS.get(make.chain, (0xFFFF, 0)):
        yield _constant(end)


def _common(device: SimulatedDevice, make: Make, serial_suffix: str = "") -> ServedBlock:
    block = new_model(1, padded=make.chain != "short_common")
    block.put_text("Mn", make.manufacturer)
    block.put_text("Md", make.model)
    block.put_text("Vr", "1.0")
    serial = sma.serial_of(device) if make.has_sma_map else f"SIM{device.index + 1:05}"
    block.put_text("SN", f"{serial}{serial_suffix}")
    block.put("DA", make.unit)
    return block


def _constant(words: tuple[int, ...]) -> ServedBlock:
    block = ServedBlock(
        "", {str(offset): ServedPoint(str(offset), "uint16", offset, 1) for offset in range(len(words))}
    )
    block.words[:] = b"".join(word.to_bytes(2) for word in words)
    return block
