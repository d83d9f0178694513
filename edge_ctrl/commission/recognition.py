"""Works out which of the shipped register maps a device follows, by reading alone."""

from enum import IntEnum
from typing import NamedTuple

from device_drivers.contract import DeviceError, Reading
from device_drivers.modbus.mapped.identity import read_singly
from device_drivers.modbus.mapped.layout import Measurements, RegisterMap
from device_drivers.modbus.mapped.points import Check
from device_drivers.modbus.mapped.sampler import MapSampler
from device_drivers.modbus.reader import Contents
from device_drivers.modbus.registers import Register
from device_drivers.modbus.transport.unit import Unit
from device_drivers.profiles import shipped_maps
from edge_ctrl.config.connections.register_map import shipped_map

# From a 100 V service to the line voltage of an 800 V plant.
_PLAUSIBLE_V = (80, 920)
_PLAUSIBLE_HZ = (45, 65)
_MOST_UNBALANCE = 1.25
_LARGEST_KW = 1e5


class Fit(IntEnum):
    """How well a map fits a device. Higher is better."""

    NONE = 0
    ASLEEP = 1
    """Its identity matches, but it gives no voltage."""
    PLAUSIBLE = 2
    """Its values are plausible, but nothing proves what it is."""
    IDENTIFIED = 3


class Recognition(NamedTuple):
    names: list[str]
    """The maps that fit best."""
    fit: Fit

    @property
    def is_sure(self) -> bool:
        """Plausible values alone are enough for a map that cannot write, if no other gives any."""
        if len(self.names) != 1:
            return False
        layout = shipped_map(self.names[0])
        return self.fit is not Fit.PLAUSIBLE or not (layout.p_command or layout.q_command)


class Recogniser:
    """Asks one unit, and remembers its answers, since several maps check the same registers."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._asked: set[Register] = set()
        self._contents: Contents = {}

    async def own_registers(self) -> Recognition:
        """For a unit that has no SunSpec models."""
        untried = sorted((name for name in shipped_maps() if shipped_map(name).measurements), key=_gap_s)
        fits = {}
        while untried:
            if self._unit.has_needed_repeats:
                self._unit.slow_down(slowest_gap_s())
            # The slow makes come last so that they delay no others, unless this device is slow itself.
            is_slow = self._unit.request_gap_s >= slowest_gap_s()
            name = untried.pop(-1 if is_slow else 0)
            try:
                fits[name] = await self._fit(name)
            except DeviceError:
                # It may be a make that refuses requests which come too fast, so it gets a slower try.
                self._unit.slow_down(slowest_gap_s())
                await self._unit.open()
                fits[name] = await self._fit_or_none(name)
            if is_slow and fits[name] is Fit.IDENTIFIED:
                # Each request now takes long, so only this maker's other layouts are still ruled out.
                maker = shipped_map(name).manufacturer
                untried = [each for each in untried if shipped_map(each).manufacturer == maker]
        best = max(fits.values())
        return Recognition(sorted(name for name in fits if fits[name] is best) if best else [], best)

    async def beside_sunspec(self, manufacturer: str | None) -> str | None:
        """The map that adds its maker's controls to this SunSpec inverter, if it has them."""
        for name in shipped_maps():
            layout = shipped_map(name)
            if layout.measurements is None and layout.is_made_by(manufacturer):
                try:
                    return None if await self._failed_check(name) else name
                except DeviceError:
                    await self._unit.open()
        return None

    async def _fit_or_none(self, name: str) -> Fit:
        try:
            return await self._fit(name)
        except DeviceError:
            await self._unit.open()
            return Fit.NONE

    async def _fit(self, name: str) -> Fit:
        layout = shipped_map(name)
        assert layout.measurements
        failed = await self._failed_check(name)
        if (failed and failed.is_required) or not await self._has_voltage_register(layout.measurements):
            return Fit.NONE
        self._unit.slow_down(_gap_s(name))
        reading = await MapSampler(self._unit, layout.measurements).start()
        is_identified = bool(layout.identity) and not failed
        if not reading.phase_voltages_v:
            return Fit.ASLEEP if is_identified else Fit.NONE
        if not _is_plausible(reading, layout):
            return Fit.NONE
        return Fit.IDENTIFIED if is_identified else Fit.PLAUSIBLE

    async def _failed_check(self, name: str) -> Check | None:
        """The first that fails, taking the required ones first."""
        for check in sorted(shipped_map(name).identity, key=lambda each: not each.is_required):
            if check.failure(await self._read(check.registers())):
                return check
            self._unit.slow_down(_gap_s(name))
        return None

    async def _has_voltage_register(self, points: Measurements) -> bool:
        """A few requests spare a device that lacks them the many of a first sample."""
        for point in filter(None, (*points.voltages, points.one_phase_voltage)):
            if point.register in await self._read([point.register]):
                return True
        return False

    async def _read(self, registers: list[Register]) -> Contents:
        new = [each for each in registers if each not in self._asked]
        self._contents |= await read_singly(self._unit, new)
        self._asked.update(new)
        return self._contents


def slowest_gap_s() -> float:
    return max(map(_gap_s, shipped_maps()))


def _gap_s(name: str) -> float:
    return shipped_map(name).link.get("request_gap_s", 0.0)


def _is_plausible(reading: Reading, layout: RegisterMap) -> bool:
    lowest_v, highest_v = min(reading.phase_voltages_v), max(reading.phase_voltages_v)
    if lowest_v < _PLAUSIBLE_V[0] or highest_v > min(_PLAUSIBLE_V[1], _MOST_UNBALANCE * lowest_v):
        return False
    has_frequency = layout.measurements and layout.measurements.frequency
    # An inverter that stands by may show the grid's voltage and no frequency. A meter never does.
    hertz = reading.frequency_hz or (0 if has_frequency and layout.is_meter else 50)
    return _PLAUSIBLE_HZ[0] <= hertz <= _PLAUSIBLE_HZ[1] and abs(reading.p_kw or 0) < _LARGEST_KW
