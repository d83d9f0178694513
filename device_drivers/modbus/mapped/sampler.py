"""Polls the measurements of a register map."""

import asyncio
import math
from collections.abc import Sequence

from device_drivers.contract import DeviceError, OperatingState, Reading
from device_drivers.modbus.mapped.layout import Measurements
from device_drivers.modbus.mapped.points import Scaled
from device_drivers.modbus.reader import Contents, Reader
from device_drivers.modbus.transport.unit import Unit
from device_drivers.phases import with_phase_flows


class MapSampler:
    def __init__(self, unit: Unit, points: Measurements) -> None:
        self._unit, self._points = unit, points
        self._reader = Reader(unit, points.polled(), splits_at_holes=True)
        self._is_line_to_line = False
        self.unread: list[int] = []
        """The addresses of the map that the device rejects."""

    async def start(self) -> Reading:
        """Learn which reads the device accepts, and take a first sample."""
        points, contents = self._points, await self._reader.explore()
        if not any(
            each.register in contents for each in (*points.voltages, points.one_phase_voltage) if each
        ):
            raise DeviceError(f"unit {self._unit.id} rejects the map's voltage registers; check map and unit")
        self.unread = [each.address for each in points.polled() if each not in contents]
        if wiring := points.line_to_line_if:
            self._is_line_to_line = not wiring.failure(await Reader(self._unit, wiring.registers()).explore())
        return self._reading(contents)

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
        currents_a = [point.value(contents) for point in points.currents]
        return with_phase_flows(
            reading, currents_a, _kilos(points.phase_p, contents), _kilos(points.phase_q, contents)
        )

    def _volts(self, contents: Contents) -> dict[str, float]:
        """Line to neutral, by the terminals that have a voltage."""
        points, divisor = self._points, math.sqrt(3) if self._is_line_to_line else 1
        values = zip("abc", (point.value(contents) or 0 for point in points.voltages), strict=False)
        volts = {terminal: value / divisor for terminal, value in values if value > 0}
        if points.one_phase_voltage and volts.keys() <= {"a"}:
            value = points.one_phase_voltage.value(contents) or 0
            return {"a": value} if value > 0 else volts
        return volts


def kilo(point: Scaled | None, contents: Contents) -> float | None:
    value = point.value(contents) if point else None
    return None if value is None else value / 1000


def _kilos(points: Sequence[Scaled], contents: Contents) -> list[float | None]:
    return [kilo(point, contents) for point in points]
