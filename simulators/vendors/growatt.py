"""Growatt's three layouts of measurements, which share one table of settings."""

from collections.abc import Collection
from typing import NamedTuple

from simulators.devices.inverter import SimulatedInverter
from simulators.modbus.link import ServedUnit
from simulators.modbus.pdu import WRITE_ONE
from simulators.vendors import table as t
from simulators.vendors.table import HOLDING, I32, INPUT, U16, U32, Build, VendorTable

_ON_OFF, _KEEPS_LIMIT, _LIMIT = 0, 2, 3
_NO_LIMIT = 255
# A little under the 0.85 s that clients are told, since two clocks never agree exactly.
_LEAST_GAP_S = 0.8


class GrowattLayout(NamedTuple):
    serial: int
    voltages: tuple[int, int, int]
    p: int
    q: int | None
    frequency: int
    state: int
    state_high_byte: int = 0


MAX = GrowattLayout(23, (38, 42, 46), 35, 232, 37, 0)
MIN = GrowattLayout(3001, (3026, 3030, 3034), 3023, 3021, 3025, 3000, 0x0500)
OLDEST = GrowattLayout(23, (14, 18, 22), 11, None, 13, 0)


class Growatt:
    """It has no timer and no enable. Its limit goes to flash only while holding 2 is 1."""

    def __init__(self, inverter: SimulatedInverter, build: Build, layout: GrowattLayout) -> None:
        self._inverter = inverter
        self.table = table = VendorTable(inverter, "growatt")
        table.least_gap_s, table.write_functions = _LEAST_GAP_S, (WRITE_ONE,)
        table.show_phases(INPUT, layout.voltages, U16, build.phases, t.volts, 10)
        table.show(INPUT, layout.p, U32, t.watts, 10)
        if layout.q:
            table.show(INPUT, layout.q, I32, t.reactive_vars, 10)
        table.show(INPUT, layout.frequency, U16, t.hertz, 100)
        high = layout.state_high_byte
        table.show(INPUT, layout.state, U16, t.state_code(running=high + 1, fault=high + 3, idle=high))
        table.accept(_ON_OFF, U16, 1, t.one_of(0, 1))
        table.accept(_KEEPS_LIMIT, U16, 0, t.one_of(0, 1), in_flash=True)
        table.accept(_LIMIT, U16, _NO_LIMIT, lambda raw: raw <= 100 or raw == _NO_LIMIT)
        table.show(HOLDING, 6, U32, t.stated(inverter, inverter.rated_kw), 1e4)
        table.show_text(HOLDING, layout.serial, 5, t.serial_of(inverter))
        table.show(HOLDING, 43, U16, 5000)
        table.after_write = self._written
        inverter.firmware = self

    def unit(self) -> ServedUnit:
        return ServedUnit(self._inverter, self.table)

    def restart(self) -> None:
        if not self.table.settings[_KEEPS_LIMIT]:
            self.take_foreign_limit(None)

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self.table.settings[_LIMIT] = _NO_LIMIT if limit_pct is None else round(limit_pct)
        self._inverter.p.force(self._limit_kw())

    def _written(self, addresses: Collection[int]) -> None:
        inverter, settings = self._inverter, self.table.settings
        inverter.halt("switched off", on=not settings[_ON_OFF])
        if _LIMIT in addresses:
            inverter.p.request(self._limit_kw())
            if settings[_KEEPS_LIMIT]:
                inverter.counts.flash_writes_by_point[f"growatt.{_LIMIT}"] += 1

    def _limit_kw(self) -> float | None:
        percent = self.table.settings[_LIMIT]
        return percent / 100 * self._inverter.rated_kw if percent < 100 else None
