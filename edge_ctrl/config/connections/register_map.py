"""The register-map file, which describes a Modbus device by its maker's own registers."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from device_drivers.modbus.mapped.layout import Measurements, RegisterMap
from device_drivers.modbus.mapped.points import Scaled, States
from device_drivers.modbus.registers import FORMATS
from device_drivers.profiles import Profile, shipped_maps
from edge_ctrl.config.connections.map_commands import LimitTable, ReactiveTable
from edge_ctrl.config.connections.map_points import CheckPoint, Measured, StatePoint, TextPoint, WordOrder
from edge_ctrl.config.connections.modbus import LinkKeys, Quirks
from edge_ctrl.config.section import Conflict, Section
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.problems import InputError

_RATINGS = {
    "rated_w": "rated_kw",
    "max_w": "max_kw",
    "rated_va": "rated_kva",
    "q_inject_var": "q_inject_kvar",
    "q_absorb_var": "q_absorb_kvar",
}
_ByPhase = Annotated[tuple[Measured, ...], Field(min_length=1, max_length=3)]


class ReadTable(Section):
    sunspec: bool = False
    voltages_v: _ByPhase | None = None
    line_voltages_v: _ByPhase | None = None
    one_phase_if: CheckPoint | None = None
    one_phase_voltage_v: Measured | None = None
    line_to_line: bool = False
    line_to_line_if: CheckPoint | None = None
    p_w: Measured | None = None
    q_var: Measured | None = None
    p_available_w: Measured | None = None
    frequency_hz: Measured | None = None
    state: StatePoint | None = None
    currents_a: _ByPhase | None = None
    phase_p_w: _ByPhase | None = None
    phase_q_var: _ByPhase | None = None
    model: TextPoint | None = None
    serial: TextPoint | None = None
    rated_w: Measured | None = None
    max_w: Measured | None = None
    rated_va: Measured | None = None
    q_inject_var: Measured | None = None
    q_absorb_var: Measured | None = None

    def conflicts(self) -> Iterator[Conflict]:
        if self.sunspec:
            for key in sorted(self.model_fields_set - {"sunspec", *_RATINGS}):
                yield Conflict(key, f"{key} has no effect with sunspec = true", "Remove one of the two.")
        elif self.voltages_v is None:
            yield Conflict("voltages_v", "voltages_v is missing", "Add it, or set sunspec = true.")
        else:
            for key in ("line_voltages_v", "currents_a", "phase_p_w", "phase_q_var"):
                if len(getattr(self, key) or self.voltages_v) != len(self.voltages_v):
                    yield Conflict(key, f"{key} and voltages_v differ in length", "Give one for each phase.")
        if self.line_to_line and self.line_to_line_if:
            yield Conflict("line_to_line", "line_to_line contradicts line_to_line_if", "Keep one.")

    def measurements(self, order: WordOrder) -> Measurements | None:
        def scaled(point: Measured | None) -> Scaled | None:
            return point.scaled(order) if point else None

        def by_phase(points: tuple[Measured, ...] | None) -> tuple[Scaled, ...]:
            return tuple(point.scaled(order) for point in points or ())

        if self.sunspec:
            return None
        voltages, state = by_phase(self.voltages_v), self.state
        if self.line_to_line:
            voltages = tuple(each._replace(gain=each.gain * math.sqrt(3)) for each in voltages)
        return Measurements(
            voltages,
            line_to_line_if=self.line_to_line_if.check(order) if self.line_to_line_if else None,
            line_voltages=by_phase(self.line_voltages_v),
            one_phase_if=self.one_phase_if.check(order) if self.one_phase_if else None,
            one_phase_voltage=scaled(self.one_phase_voltage_v),
            p=scaled(self.p_w),
            q=scaled(self.q_var),
            p_available=scaled(self.p_available_w),
            frequency=scaled(self.frequency_hz),
            states=States(state.scaled(order), state.running, state.fault) if state else None,
            currents=by_phase(self.currents_a),
            phase_p=by_phase(self.phase_p_w),
            phase_q=by_phase(self.phase_q_var),
        )

    def ratings(self, order: WordOrder) -> dict[str, Scaled]:
        return {name: point.scaled(order) for key, name in _RATINGS.items() if (point := getattr(self, key))}


class RegisterMapFile(Section):
    version: Literal[1]
    manufacturer: str | None = None
    model: str | None = None
    kind: Literal["inverter", "meter"] | None = None
    """By default, a map without commands is a meter's."""
    products: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    word_order: WordOrder = "high_first"
    positive: Literal["import", "export"] | None = None
    link: LinkKeys | None = None
    quirks: Quirks | None = None
    identity: tuple[CheckPoint, ...] = ()
    private: tuple[TextPoint, ...] = ()
    read: ReadTable
    p_limit: LimitTable | None = None
    q_setpoint: ReactiveTable | None = None

    def conflicts(self) -> Iterator[Conflict]:
        if self.quirks and self.quirks.q_base:
            yield Conflict("quirks", "q_base is for SunSpec devices", "Set unit in [q_setpoint] instead.")
        tables = [table for table in (self.p_limit, self.q_setpoint) if table]
        if tables and self.kind == "meter":
            yield Conflict("kind", 'kind is "meter", but the map has commands', "Remove one of the two.")
        owned = [place for table in tables for place in table.written()]
        if len(tables) == 2 and tables[0].timer and tables[0].timer == tables[1].timer:
            owned.remove(tables[0].timer)
        # Both quantities may need the same set-up write.
        shared = {(write.address, write.type, write.value): write for each in tables for write in each.setup}
        taken: set[int] = set()
        for place in (*owned, *shared.values()):
            addresses = range(place.address, place.address + FORMATS[place.type].size)
            if taken.intersection(addresses):
                cause = f"the address {place.address} is written for two purposes"
                mend = "Correct one. A shared enable is a setup write, and a shared timer has equal keys."
                yield Conflict("address", cause, mend)
            taken.update(addresses)

    def layout(self, name: str) -> RegisterMap:
        read, order = self.read, self.word_order
        is_meter = self.kind == "meter" if self.kind else not (self.p_limit or self.q_setpoint)
        return RegisterMap(
            self.manufacturer,
            self.model,
            replace(Profile(name), **(self.quirks.overrides() if self.quirks else {})),
            read.measurements(order),
            is_meter=is_meter,
            positive=self.positive or (None if is_meter else "export"),
            identity=tuple(each.check(order) for each in self.identity),
            model_text=read.model.text() if read.model else None,
            serial_text=read.serial.text() if read.serial else None,
            private=tuple(each.text() for each in self.private),
            caveats=self.caveats,
            link=self.link.model_dump(exclude_unset=True) if self.link else {},
            ratings=read.ratings(order),
            p_command=self.p_limit.command(order) if self.p_limit else None,
            q_command=self.q_setpoint.command(order) if self.q_setpoint else None,
        )


def read_register_map(path: Path) -> RegisterMap:
    if shipped_maps().get(path.stem) == path:
        return shipped_map(path.stem)
    layout = _read(path)
    for name in shipped_maps():
        layout = layout.informed_by(shipped_map(name))
    return layout


def map_of(path: Path | None) -> RegisterMap | None:
    """For estimates. A bad map gives None, since it is reported where the driver is built."""
    with suppress(InputError):
        return read_register_map(path) if path else None
    return None


@cache
def shipped_map(name: str) -> RegisterMap:
    return _read(shipped_maps()[name])


def _read(path: Path) -> RegisterMap:
    return read_toml(path, RegisterMapFile).layout(f"map {path.stem}")
