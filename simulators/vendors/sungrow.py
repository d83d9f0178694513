"""Sungrow's SG string inverters and SH hybrids. Addresses are one lower than in the manual."""

import math
from collections.abc import Collection

from simulators.devices.inverter import SimulatedInverter
from simulators.modbus.link import ServedUnit
from simulators.vendors import table as t
from simulators.vendors.table import I16, I32, INPUT, U16, Build, VendorTable

_START_STOP, _ENABLE, _LIMIT, _OVERLOAD, _Q_MODE, _Q_PCT = 5005, 5006, 5007, 5019, 5035, 5036
_ON, _OFF, _START, _Q_IN_PERCENT = 170, 85, 0xCF, 162
_SG12RT, _SH10RT = 0x2434, 0x0E03


def _common(inverter: SimulatedInverter, build: Build, type_code: int) -> VendorTable:
    table = VendorTable(inverter, "sungrow", low_first=True)
    wiring = 0 if build.phases == 1 else 2 if build.variant % 2 and not inverter.phase_count else 1
    table.show_text(INPUT, 4989, 10, t.serial_of(inverter))
    table.show(INPUT, 4999, U16, type_code)
    table.show(INPUT, 5000, U16, t.stated(inverter, inverter.rated_kw), 10)
    table.show(INPUT, 5001, U16, wiring)
    # With three wires, the voltages are between lines.
    gain = 10 * math.sqrt(3) if wiring == 2 else 10
    table.show_phases(INPUT, (5018, 5019, 5020), U16, build.phases, t.volts, gain)
    table.show(INPUT, 5032, I32, t.reactive_vars, t.q_signs(build.variant)[1])
    table.show(INPUT, 5035, U16, t.hertz, 10)
    return table


def sungrow_sh(inverter: SimulatedInverter, build: Build) -> VendorTable:
    table = _common(inverter, build, _SH10RT)
    table.show(INPUT, 5241, U16, t.hertz, 100)
    table.show(INPUT, 12999, U16, t.state_code(running=0x40, fault=0x100, idle=8))
    table.show(INPUT, 13033, I32, t.watts)
    return table


class SungrowSg:
    """It has no timer, and forgets its limit at a restart."""

    def __init__(self, inverter: SimulatedInverter, build: Build) -> None:
        self._inverter, self._q_sign = inverter, t.q_signs(build.variant)[0]
        # Its percentages refer to the ratings that it shows, which are in steps of 0.1 kW.
        self._rated_kw, self._rated_kvar = (
            round(inverter.rated_kw, 1),
            math.floor(10 * inverter.q_max_kvar) / 10,
        )
        self.table = table = _common(inverter, build, _SG12RT)
        table.show(INPUT, 5030, I32, t.watts)
        table.show(INPUT, 5037, U16, t.state_code(running=0, limited=0x8200, fault=0x5500, idle=0x1400))
        table.show(INPUT, 5048, U16, self._rated_kvar, 10)
        table.show(INPUT, 5147, U16, t.hertz, 100)
        table.accept(_START_STOP, U16, _START, t.between(0, 0xFFFF))
        table.accept(_ENABLE, U16, _OFF, t.one_of(_ON, _OFF))
        table.accept(_LIMIT, U16, 1100, t.between(0, 1100))
        table.accept(_OVERLOAD, U16, _OFF, t.one_of(_ON, _OFF), in_flash=True)
        table.accept(_Q_MODE, U16, _OFF, t.one_of(_OFF, 161, _Q_IN_PERCENT, 163, 164))
        table.accept(_Q_PCT, I16, 0, t.between(-1000, 1000))
        table.after_write = self._written
        inverter.firmware = self

    def unit(self) -> ServedUnit:
        return ServedUnit(self._inverter, self.table)

    def restart(self) -> None:
        self.table.settings.update({_ENABLE: _OFF, _LIMIT: 1100, _Q_MODE: _OFF, _Q_PCT: 0})
        self._inverter.p.release()
        self._inverter.q.release()

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        free = {_ENABLE: _OFF, _LIMIT: 1100}
        self.table.settings.update(
            free if limit_pct is None else {_ENABLE: _ON, _LIMIT: round(10 * limit_pct)}
        )
        self._inverter.p.force(self._limit_kw())

    def _written(self, addresses: Collection[int]) -> None:
        inverter, settings = self._inverter, self.table.settings
        if _START_STOP in addresses:
            inverter.halt("stopped", on=settings[_START_STOP] != _START)
        if _ENABLE in addresses or _LIMIT in addresses:
            inverter.p.request(self._limit_kw())
        if _Q_MODE in addresses or _Q_PCT in addresses:
            q_kvar = self._q_sign * settings[_Q_PCT] / 1000 * self._rated_kvar
            inverter.q.request(q_kvar if settings[_Q_MODE] == _Q_IN_PERCENT else None)

    def _limit_kw(self) -> float | None:
        settings = self.table.settings
        base_kw = self._rated_kw * (1.1 if settings[_OVERLOAD] == _ON else 1)
        is_limited = settings[_ENABLE] == _ON and settings[_LIMIT] < 1000
        return settings[_LIMIT] / 1000 * base_kw if is_limited else None
