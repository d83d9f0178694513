"""Polls the measurements of a register map."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace

from device_drivers.contract import DeviceError, OperatingState, Reading
from device_drivers.modbus.mapped.layout import Measurements
from device_drivers.modbus.mapped.points import Check, Scaled
from device_drivers.modbus.reader import Contents, Reader
from device_drivers.modbus.registers import Number
from device_drivers.modbus.transport.unit import Unit
from device_drivers.terminals import live_voltages, meter_warnings, with_meter_flows

# An inverter's output stays under this multiple of its rating.
_MOST_OVERLOAD = 1.25


class MapSampler:
    def __init__(self, unit: Unit, points: Measurements) -> None:
        self._unit, self._mapped = unit, points
        self._points = points
        """The map's points, as far as they apply to this device."""
        self._reader = Reader(unit, points.polled(), splits_at_holes=True)
        self._is_line_to_line = False
        self.warnings: list[str] = []

    async def start(self) -> Reading:
        """Learn which reads the device accepts, and take a first sample."""
        self._points = points = self._mapped
        contents = await self._explore(points.polled())
        if not any(
            each.register in contents for each in (*points.voltages, points.one_phase_voltage) if each
        ):
            raise DeviceError(f"unit {self._unit.id} rejects the map's voltage registers; check map and unit")
        self._is_line_to_line = await self._passes(points.line_to_line_if)
        if await self._passes(points.one_phase_if):
            self._points = replace(points, voltages=points.voltages[:1])
        if points.line_voltages and not self._volts(contents):
            contents = await self._explore(points.polled() + points.line_registers())
        reading = self._reading(contents)
        self.warnings = list(meter_warnings(reading))
        if unread := ", ".join(str(each.address) for each in points.polled() if each not in contents):
            self.warnings.append(f"The device rejects reads of the map's registers at {unread}.")
        return reading

    def drop_needless_high_word(self, rated_kw: float | None) -> bool:
        """Return whether the power is now taken from its low word alone.

        A high word that lies apart was added by later firmware. It may stay at 0, or change sign late.
        """
        p = self._points.p
        if not (p and p.high_word_address is not None and rated_kw):
            return False
        if fits := _MOST_OVERLOAD * rated_kw * 1000 * abs(p.gain) < 1 << 15:
            self._points = replace(self._points, p=p._replace(bits=16))
        return fits

    async def _explore(self, registers: Sequence[Number]) -> Contents:
        self._reader = Reader(self._unit, registers, splits_at_holes=True)
        return await self._reader.explore()

    async def _passes(self, check: Check | None) -> bool:
        return check is not None and not check.failure(await Reader(self._unit, check.registers()).explore())

    async def sample(self) -> Reading:
        await self._unit.gaps.check()
        return self._reading(await self._reader.read())

    def _reading(self, contents: Contents) -> Reading:
        points, volts = self._points, self._volts(contents)
        state = points.states.state(contents) if points.states else None
        reading = Reading(
            asyncio.get_running_loop().time(),
            tuple(volts.values()),
            kilo(points.p, contents),
            kilo(points.q, contents),
            kilo(points.p_available, contents),
            state or (OperatingState.RUNNING if volts else OperatingState.ASLEEP),
            (points.frequency.value(contents) or None) if points.frequency else None,
            phases="".join(volts),
        )
        if not (points.currents or points.phase_p or points.phase_q):
            return reading
        currents_a = _values(points.currents, contents)
        return with_meter_flows(
            reading, currents_a, _kilos(points.phase_p, contents), _kilos(points.phase_q, contents)
        )

    def _volts(self, contents: Contents) -> dict[str, float]:
        """Line to neutral, by the terminals that have a voltage."""
        points = self._points
        volts = live_voltages(_values(points.voltages, contents))
        if self._is_line_to_line or not volts:
            lines = volts or live_voltages(_values(points.line_voltages, contents))
            volts = {terminal: value / math.sqrt(3) for terminal, value in lines.items()}
        if points.one_phase_voltage and "c" not in volts:
            return live_voltages([points.one_phase_voltage.value(contents)]) or volts
        return volts


def kilo(point: Scaled | None, contents: Contents) -> float | None:
    value = point.value(contents) if point else None
    return None if value is None else value / 1000


def _values(points: Sequence[Scaled], contents: Contents) -> list[float | None]:
    return [point.value(contents) for point in points]


def _kilos(points: Sequence[Scaled], contents: Contents) -> list[float | None]:
    return [kilo(point, contents) for point in points]
