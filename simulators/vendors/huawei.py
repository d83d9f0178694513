"""A Huawei SUN2000."""

import math
from collections.abc import Collection

from simulators.devices.inverter import PowerStage, SimulatedInverter
from simulators.modbus.link import ServedUnit
from simulators.vendors import table as t
from simulators.vendors.table import HOLDING, I16, I32, U16, U32, Build, VendorTable

_Q_RATIO, _LIMIT_PCT, _LIMIT_W, _VALID_S = 40123, 40125, 40126, 42019
_SHORTEST_TIMER_S = 60
_OVERLOAD = 1.1


class Huawei:
    """One timer ends both of our commands. A time under 60 s means for ever, as on a 70KTL-C1."""

    def __init__(self, inverter: SimulatedInverter, build: Build) -> None:
        self._inverter = inverter
        self._q_sign, reading_sign = t.q_signs(build.variant)
        self._max_w = round(inverter.rated_kw * 1e3 * _OVERLOAD)
        self.timer_covers_q = self.any_write_restarts_timer = True
        """No source settles these two."""
        self.table = table = VendorTable(inverter, "huawei")
        table.max_read_registers = 64
        table.show_text(HOLDING, 30000, 15, "SUN2000-SIM")
        table.show_text(HOLDING, 30015, 10, t.serial_of(inverter))
        table.show(HOLDING, 30073, U32, t.stated(inverter, inverter.rated_kw), 1e3)
        table.show(HOLDING, 30075, U32, self._max_w)
        table.show(HOLDING, 30077, U32, inverter.rated_kva, 1e3)
        table.show(HOLDING, 30079, I32, inverter.q_max_kvar, 1e3)
        table.show(HOLDING, 30081, I32, -inverter.q_max_kvar, 1e3)
        is_single = build.phases == 1
        table.show_phases(
            HOLDING, [32066], U16, build.phases, t.volts, 10 if is_single else 10 * math.sqrt(3)
        )
        table.show_phases(HOLDING, (32069, 32070, 32071), U16, 0 if is_single else build.phases, t.volts, 10)
        table.show(HOLDING, 32080, I32, t.watts)
        table.show(HOLDING, 32082, I32, t.reactive_vars, reading_sign)
        table.show(HOLDING, 32085, U16, t.hertz, 100)
        table.show(HOLDING, 32089, U16, t.state_code(running=512, limited=513, fault=768, idle=40960))
        table.accept(_Q_RATIO, I16, 0, t.between(-1000, 1000))
        table.accept(_LIMIT_PCT, I16, 1000, t.between(0, 1000))
        table.accept(_LIMIT_W, U32, self._max_w, t.between(0, self._max_w))
        table.accept(_VALID_S, U32, 0, t.between(0, 86400), in_flash=True)
        table.after_write = self._written
        # A limit of 0 shuts it down.
        inverter.stage = PowerStage(floor_kw=1e-6, restart_s=60, has_second_limit=True)
        inverter.firmware = self

    def unit(self) -> ServedUnit:
        return ServedUnit(self._inverter, self.table, one_connection=True, silent_after_connect_s=1.0)

    def restart(self) -> None:
        self.table.settings.update({_Q_RATIO: 0, _LIMIT_PCT: 1000, _LIMIT_W: self._max_w})
        self._inverter.p.release()
        self._inverter.q.release()

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self.table.settings[_LIMIT_PCT] = 1000 if limit_pct is None else round(10 * limit_pct)
        if limit_pct is not None:
            self.table.settings[_LIMIT_W] = self._max_w
        self._inverter.p.force(self._limit_kw())

    def _written(self, addresses: Collection[int]) -> None:
        inverter, settings = self._inverter, self.table.settings
        if _LIMIT_PCT in addresses or _LIMIT_W in addresses:
            inverter.p.request(self._limit_kw())
        if _Q_RATIO in addresses:
            inverter.q.request(self._q_sign * settings[_Q_RATIO] / 1000 * inverter.rated_kva or None)
        if self.any_write_restarts_timer or _VALID_S in addresses:
            valid_s = settings[_VALID_S]
            inverter.p.start_lease(valid_s if valid_s >= _SHORTEST_TIMER_S else 0, self._lapse)

    def _lapse(self) -> None:
        self.table.settings[_LIMIT_W] = self._max_w
        self._inverter.p.force(self._limit_kw())
        if self.timer_covers_q:
            self.table.settings[_Q_RATIO] = 0
            self._inverter.q.force(None)

    def _limit_kw(self) -> float | None:
        settings, rated_kw = self.table.settings, self._inverter.rated_kw
        limit_kw = min(settings[_LIMIT_W] / 1e3, settings[_LIMIT_PCT] / 1000 * rated_kw)
        return limit_kw if limit_kw < rated_kw else None
