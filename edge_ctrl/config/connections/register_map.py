"""The register-map file, which describes a Modbus device that does not speak SunSpec."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from device_drivers.modbus.commands.control_point import Switch
from device_drivers.modbus.mapped.layout import CommandRegisters, RegisterMap, Replaceable, Scaled, States
from device_drivers.modbus.registers import FORMATS, READ_HOLDING, READ_INPUT, Number, NumberType
from device_drivers.profiles import Profile, QBase, shipped_maps
from edge_ctrl.config.connections.modbus import Address, Quirks
from edge_ctrl.config.section import Conflict, Section
from edge_ctrl.config.toml.reader import read_toml

WordOrder = Literal["high_first", "low_first"]

_BASES: dict[str, QBase] = {
    "w": "var",
    "var": "var",
    "pct_rated_w": "w_max",
    "pct_rated_va": "va_max",
    "pct_q_max": "var_max",
}


def _usable_gain(gain: float) -> float:
    if not 1e-6 <= abs(gain) <= 1e9:
        raise ValueError("must lie between 0.000001 and 1000000000, with either sign")
    return gain


class _RegisterPlace(Section):
    address: Address
    type: NumberType = "uint16"
    word_order: WordOrder | None = None

    def number(self, usual: WordOrder, function: int = READ_HOLDING) -> Number:
        return Number(self.address, self.type, (self.word_order or usual) == "low_first", function)

    def _misfit(self, key: str, raw: float) -> Iterator[Conflict]:
        try:
            Number(self.address, self.type).encode(raw)
        except ValueError:
            yield Conflict(
                key, f"{key} ({raw:g}) does not fit the type {self.type}", "Correct one of the two."
            )


class _Gained(_RegisterPlace):
    gain: Annotated[float, AfterValidator(_usable_gain)] = 1.0

    def scaled(self, usual: WordOrder) -> Scaled:
        return Scaled(self.number(usual), self.gain)


class Measured(_Gained):
    table: Literal["holding", "input"] = "holding"
    no_value: tuple[int, ...] = ()

    def scaled(self, usual: WordOrder) -> Scaled:
        register = self.number(usual, READ_INPUT if self.table == "input" else READ_HOLDING)
        # Makers' documents give the `no_value` codes as unsigned numbers, even for a signed register, so both
        # readings of each code are accepted.
        span = 1 << 16 * register.size
        marks = (*self.no_value, *(mark - span for mark in self.no_value if mark >= span // 2))
        return Scaled(register, self.gain, marks)


class StatePoint(Measured):
    running: tuple[int, ...] = Field(min_length=1)
    fault: tuple[int, ...] = ()


class ReadTable(Section):
    voltages_v: tuple[Measured, ...] = Field(min_length=1, max_length=3)
    line_to_line: bool = False
    p_w: Measured | None = None
    q_var: Measured | None = None
    p_available_w: Measured | None = None
    frequency_hz: Measured | None = None
    state: StatePoint | None = None
    rated_w: Measured | None = None
    max_w: Measured | None = None
    rated_va: Measured | None = None
    q_inject_var: Measured | None = None
    q_absorb_var: Measured | None = None


class Write(_RegisterPlace):
    value: float

    def conflicts(self) -> Iterator[Conflict]:
        yield from self._misfit("value", self.value)


class NeutralPoint(_Gained):
    neutral: float | Literal["max_w"]


class Mode(Section):
    value: float
    only_if: NeutralPoint | None = None

    def replaceable(self, order: WordOrder) -> Replaceable:
        point = self.only_if
        return (
            Replaceable(self.value, point.scaled(order), point.neutral) if point else Replaceable(self.value)
        )


class SetupWrite(Write):
    replaces: tuple[Mode, ...] | None = None


class EnablePoint(_RegisterPlace):
    on: int = 1
    off: int = 0

    def conflicts(self) -> Iterator[Conflict]:
        yield from (*self._misfit("on", self.on), *self._misfit("off", self.off))
        if self.on == self.off:
            yield Conflict("on", "on and off are the same", "Correct one of the two.")


class TimerRegister(_Gained):
    gain: float = Field(1.0, ge=1, le=1e6)
    """Register counts per second. It is at least 1, since a coarser timer could not end a lease on time."""


class _CommandTable(_Gained):
    unit: str
    enable: EnablePoint | None = None
    write_only: bool = False
    setup: tuple[SetupWrite, ...] = ()
    release: tuple[Write, ...] = ()
    timer: TimerRegister | None = None
    fallback: _Gained | None = None

    def conflicts(self) -> Iterator[Conflict]:
        if self.fallback and not self.timer:
            yield Conflict("fallback", "fallback has no effect without timer", "Add timer, or remove it.")
        if self.fallback and self.fallback.gain * self.gain < 0:
            yield Conflict("fallback", "fallback's gain has the other sign", "Give both gains one sign.")
        for point in (self, self.fallback):
            if point and self.unit.startswith("pct") and 100 * abs(point.gain) > FORMATS[point.type].highest:
                cause = f"100 % at a gain of {point.gain:g} does not fit the type {point.type}"
                yield Conflict("gain", cause, "Correct the gain or the type.")

    def written(self) -> list[_RegisterPlace]:
        return [place for place in (self, self.enable, self.timer, self.fallback) if place]

    def command(self, order: WordOrder) -> CommandRegisters:
        enable = self.enable
        return CommandRegisters(
            self.scaled(order),
            _BASES[self.unit],
            Switch(enable.number(order), enable.on, enable.off) if enable else None,
            tuple((write.number(order), write.value) for write in self.setup),
            tuple((write.number(order), write.value) for write in self.release),
            self.timer.scaled(order) if self.timer else None,
            self.fallback.scaled(order) if self.fallback else None,
            {
                write.number(order): (
                    Replaceable(write.value),
                    *(each.replaceable(order) for each in write.replaces),
                )
                for write in self.setup
                if write.replaces is not None
            },
            self.write_only,
        )


class LimitTable(_CommandTable):
    unit: Literal["w", "pct_rated_w"]
    gain: float = Field(1.0, ge=1e-6, le=1e9)


class ReactiveTable(_CommandTable):
    unit: Literal["var", "pct_rated_w", "pct_rated_va", "pct_q_max"]
    type: NumberType = "int16"

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        for point in (self, self.fallback):
            if point and point.type.startswith("u"):
                cause = f"the type {point.type} at {point.address} cannot hold a negative value"
                yield Conflict("type", cause, "Reactive power needs int16, int32 or float32.")


class RegisterMapFile(Section):
    version: Literal[1]
    manufacturer: str | None = None
    model: str | None = None
    word_order: WordOrder = "high_first"
    quirks: Quirks | None = None
    read: ReadTable
    p_limit: LimitTable | None = None
    q_setpoint: ReactiveTable | None = None

    def conflicts(self) -> Iterator[Conflict]:
        if self.quirks and self.quirks.q_base:
            yield Conflict("quirks", "q_base is for SunSpec devices", "Set unit in [q_setpoint] instead.")
        tables = [table for table in (self.p_limit, self.q_setpoint) if table]
        owned = [place for table in tables for place in table.written()]
        # Both quantities may need the same set-up write.
        shared = {(write.address, write.type, write.value): write for each in tables for write in each.setup}
        taken: set[int] = set()
        for place in (*owned, *shared.values()):
            addresses = range(place.address, place.address + FORMATS[place.type].size)
            if taken.intersection(addresses):
                cause = f"the address {place.address} is written for two purposes"
                yield Conflict("address", cause, "Correct one, or make a shared enable a setup write.")
            taken.update(addresses)

    def layout(self, name: str) -> RegisterMap:
        read, order = self.read, self.word_order

        def scaled(point: Measured | None) -> Scaled | None:
            return point.scaled(order) if point else None

        voltages = [point.scaled(order) for point in read.voltages_v]
        if read.line_to_line:
            voltages = [each._replace(gain=each.gain * math.sqrt(3)) for each in voltages]
        ratings = {
            "rated_kw": read.rated_w,
            "max_kw": read.max_w,
            "rated_kva": read.rated_va,
            "q_inject_kvar": read.q_inject_var,
            "q_absorb_kvar": read.q_absorb_var,
        }
        return RegisterMap(
            self.manufacturer,
            self.model,
            replace(Profile(name), **(self.quirks.overrides() if self.quirks else {})),
            tuple(voltages),
            p=scaled(read.p_w),
            q=scaled(read.q_var),
            p_available=scaled(read.p_available_w),
            frequency=scaled(read.frequency_hz),
            states=States(read.state.scaled(order), read.state.running, read.state.fault)
            if read.state
            else None,
            ratings={key: point.scaled(order) for key, point in ratings.items() if point},
            p_command=self.p_limit.command(order) if self.p_limit else None,
            q_command=self.q_setpoint.command(order) if self.q_setpoint else None,
        )


def read_register_map(path: Path) -> RegisterMap:
    layout = _read(path)
    for shipped in shipped_maps().values():
        if shipped != path:
            layout = layout.informed_by(_read(shipped))
    return layout


def _read(path: Path) -> RegisterMap:
    return read_toml(path, RegisterMapFile).layout(f"map {path.stem}")
