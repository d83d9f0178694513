"""A SolarEdge inverter: measurements over SunSpec, and its own block for power control."""

from collections.abc import Collection
from dataclasses import replace

from simulators.devices.inverter import PowerStage, SimulatedInverter
from simulators.modbus.link import ServedUnit
from simulators.modbus.pdu import WRITE_MANY
from simulators.sunspec.chain import sunspec_inverter
from simulators.sunspec.makes import Make
from simulators.vendors import table as t
from simulators.vendors.table import F32, HOLDING, I32, U16, U32, Build, VendorTable

_FIRST_OWN_ADDRESS = 61440
_SIMPLE_LIMIT, _COMMIT, _ADVANCED_CONTROL = 61441, 61696, 61762
_ENABLE, _BASE_W, _TIMEOUT_S, _FALLBACK = 62208, 62220, 62224, 62226
_RAMP_UP, _RAMP_DOWN, _LIMIT = 62232, 62234, 62242
_RAMP_STEP_S = 1.0
_RESTART_S = 300.0


class SolarEdge:
    """The limit moves at the stored ramps, and takes a value only while dynamic control is enabled."""

    def __init__(self, inverter: SimulatedInverter, build: Build) -> None:
        self._inverter = inverter
        make = Make((103,), "SolarEdge ", "SE-SIM", phases=build.phases, chain="short_common")
        self._sunspec = sunspec_inverter(inverter, make, ())
        self._target_pct = self._ramped_pct = 100.0
        self._ramp = inverter.new_timer(lambda: self._move(_RAMP_STEP_S))
        self._restarted = inverter.new_timer(lambda: inverter.halt("commit", on=False))
        self.table = table = VendorTable(inverter, "solaredge", low_first=True)
        table.write_functions = (WRITE_MANY,)
        rated_w = inverter.rated_kw * 1e3
        table.accept(_SIMPLE_LIMIT, U16, 100, t.between(0, 100))
        table.accept(_COMMIT, U16, 0, t.one_of(1), in_flash=True)
        table.accept(_ADVANCED_CONTROL, I32, 1, t.one_of(0, 1), in_flash=True)
        table.accept(_ENABLE, U16, 0, t.one_of(0, 1))
        table.show(HOLDING, 62212, F32, t.stated(inverter, rated_w))
        table.show(HOLDING, 62214, F32, inverter.q_max_kvar, 1e3)
        table.accept(_BASE_W, F32, rated_w, t.between(0, rated_w), in_flash=True)
        table.accept(_TIMEOUT_S, U32, 60, t.between(0, 0xFFFF_FFFE), in_flash=True)
        table.accept(_FALLBACK, F32, 100, t.between(0, 100), in_flash=True)
        for ramp in (_RAMP_UP, _RAMP_DOWN):
            table.accept(ramp, F32, 5, lambda rate: rate == -1 or 0 <= rate <= 100, in_flash=True)
        table.accept(_LIMIT, F32, 100, t.between(0, 100))
        table.after_write = self._written
        inverter.stage = PowerStage(has_second_limit=True)
        inverter.firmware = self

    def unit(self) -> ServedUnit:
        return replace(self._sunspec, registers=self, one_connection=True)

    def read(self, address: int, count: int) -> bytes:
        return (self.table if address >= _FIRST_OWN_ADDRESS else self._sunspec.registers).read(address, count)

    def write(self, address: int, words: bytes, function: int) -> None:
        self.table.write(address, words, function)

    def restart(self) -> None:
        self.table.settings.update({_SIMPLE_LIMIT: 100, _ENABLE: 0, _LIMIT: 100})
        self._target_pct = self._ramped_pct = 100.0
        self._inverter.p.release()

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self.table.settings[_SIMPLE_LIMIT] = 100 if limit_pct is None else round(limit_pct)
        if limit_pct is not None:
            self._target_pct = self._ramped_pct = self.table.settings[_LIMIT] = 100.0
            self._inverter.p.stop_lease()
        self._inverter.p.force(self._limit_kw())

    def _written(self, addresses: Collection[int]) -> None:
        settings, limit = self.table.settings, self._inverter.p
        if _COMMIT in addresses:
            self._inverter.halt("commit", on=True)
            self._restarted.start(_RESTART_S)
        if not (settings[_ENABLE] and settings[_ADVANCED_CONTROL]):
            self._target_pct = self._ramped_pct = 100.0
            limit.stop_lease()
        elif _LIMIT in addresses:
            self._target_pct = settings[_LIMIT]
            limit.start_lease(settings[_TIMEOUT_S], self._fall_back)
        if not {_ENABLE, _LIMIT, _SIMPLE_LIMIT}.isdisjoint(addresses):
            self._move(0)

    def _fall_back(self) -> None:
        self._target_pct = self.table.settings[_LIMIT] = self.table.settings[_FALLBACK]
        self._move(0)
        self._inverter.p.force(self._limit_kw())

    def _move(self, elapsed_s: float) -> None:
        gap_pct = self._target_pct - self._ramped_pct
        pct_per_min = self.table.settings[_RAMP_UP if gap_pct > 0 else _RAMP_DOWN]
        reach_pct = pct_per_min * elapsed_s / 60
        if pct_per_min < 0 or reach_pct >= abs(gap_pct):
            self._ramped_pct = self._target_pct
        else:
            self._ramped_pct += reach_pct if gap_pct > 0 else -reach_pct
            if self._ramp.remaining_s is None:
                self._ramp.start(_RAMP_STEP_S)
        self._inverter.p.request(self._limit_kw())

    def _limit_kw(self) -> float | None:
        settings = self.table.settings
        percent = min(self._ramped_pct, settings[_SIMPLE_LIMIT])
        return percent / 100 * settings[_BASE_W] / 1e3 if percent < 100 else None
