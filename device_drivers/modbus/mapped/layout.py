"""A register map: where a device keeps its measurements, ratings and controls."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from device_drivers.contract import Ratings
from device_drivers.modbus.commands.control_point import ControlPoint, Guard, Harmless, OtherLimit, Switch
from device_drivers.modbus.mapped.points import Check, Scaled, States
from device_drivers.modbus.ratings import bases_of
from device_drivers.modbus.registers import Number, Register, Text
from device_drivers.profiles import Profile, QBase


class Replaceable(NamedTuple):
    """A mode that a setup write may replace. With `value`, only while that register is at `neutral`."""

    mode: float
    value: Scaled | None = None
    neutral: float | Literal["max_w"] = 0

    def harmless(self, max_kw: float, *, is_limit: bool) -> Harmless:
        if self.value is None:
            return Harmless(self.mode)
        neutral = round((max_kw * 1000 if self.neutral == "max_w" else self.neutral) * self.value.gain, 3)
        return Harmless(
            self.mode, self.value.register, lambda raw: raw >= neutral if is_limit else raw == neutral
        )


class LimitElsewhere(NamedTuple):
    """A register through which someone else may limit the power."""

    point: Scaled
    base: QBase
    mirror_base: Scaled | None = None
    """A rating in watts that the percentage may refer to instead."""

    def other_limit(self, bases: Ratings) -> OtherLimit:
        point, second = self.point, self.mirror_base
        kw_per_raw = (bases_of(self.base, bases)[0] or 0) / 100 / point.gain
        mirror_base = (second.register, 1e-3 / second.gain / 100 / point.gain) if second else None
        return OtherLimit(point.register, kw_per_raw, point.no_value, mirror_base)


@dataclass(frozen=True, slots=True)
class CommandRegisters:
    value: Scaled
    base: QBase
    """What the value is a percentage of. "var" stands for watts or vars themselves."""
    enable: Switch | None = None
    setup: tuple[tuple[Number, float], ...] = ()
    release: tuple[tuple[Number, float], ...] = ()
    timer: Scaled | None = None
    fallback: Scaled | None = None
    replaceable: Mapping[Number, tuple[Replaceable, ...]] = field(default_factory=dict)
    """For the setup registers whose modes the map explains."""
    is_write_only: bool = False
    side_settings: tuple[Number, ...] = ()
    enables_first: bool = False
    enable_is_mode: bool = False
    """Any value of the enable but on and off is someone else's mode."""
    lease_range_s: tuple[float, float] = (0.0, math.inf)
    timer_ends_any_limit: bool = False
    other_limits: tuple[LimitElsewhere, ...] = ()
    preconditions: tuple[Check, ...] = ()
    changes_per_hour: float | None = None
    needs_sign: bool = False
    """Nobody has documented the sign of this Q setpoint, so it has to be measured on each device."""

    def informed_by(self, other: "CommandRegisters | None") -> "CommandRegisters":
        """Borrow what `other` says about the modes of the setup writes that both have."""
        if other is None:
            return self
        shared = (register for register, _ in {*self.setup} & {*other.setup} if register in other.replaceable)
        borrowed = {register: other.replaceable[register] for register in shared}
        return replace(self, replaceable={**borrowed, **self.replaceable})

    def within_full_scale(self, ratings: Ratings, bases: Ratings) -> Ratings:
        """Narrow the range of Q to 100 % of what its percentage refers to."""
        up, down = bases_of(self.base, bases)
        if self.base == "var" or not up or not down:
            return ratings
        inject, absorb = ratings.q_inject_kvar, ratings.q_absorb_kvar
        return replace(
            ratings, q_inject_kvar=inject and min(inject, up), q_absorb_kvar=absorb and min(absorb, down)
        )

    def control_points(self, bases: Ratings, *, is_limit: bool, inverted: bool = False) -> list[ControlPoint]:
        """None while a rating that it needs is unknown."""
        up, down = bases_of(self.base, bases)
        if not up or not down or (is_limit and not bases.rated_kw):
            return []
        gain = abs(self.value.gain)
        step_up, step_down = up / 100 / gain, down / 100 / gain
        control_point = ControlPoint(
            self.value.register,
            step_up,
            step_down,
            neutral=(bases.rated_kw or 0) / step_up if is_limit else 0,
            inverted=inverted != (self.value.gain < 0),
            enable=self.enable,
            settings=self.setup,
            keeps_settings_in_flash=bool(self.setup),
            on_release=self.release,
            timer=self.timer.register if self.timer else None,
            timer_raw_per_s=self.timer.gain if self.timer else 1,
            revert_value=self.fallback.register if self.fallback else None,
            revert_raw_per_raw=abs(self.fallback.gain) / gain if self.fallback else 1,
            guards=tuple(self._guards(bases.rated_kw or math.inf, is_limit=is_limit)),
            is_write_only=self.is_write_only,
            side_settings=self.side_settings,
            enables_first=self.enables_first,
            lease_range_s=self.lease_range_s,
            other_limits=tuple(each.other_limit(bases) for each in self.other_limits),
        )
        return [control_point]

    def _guards(self, max_kw: float, *, is_limit: bool) -> Iterator[Guard]:
        for register, modes in self.replaceable.items():
            yield Guard(register, tuple(mode.harmless(max_kw, is_limit=is_limit) for mode in modes))
        if self.enable and self.enable_is_mode:
            yield Guard(self.enable.register, (Harmless(self.enable.on), Harmless(self.enable.off)))


@dataclass(frozen=True, slots=True)
class Measurements:
    """In volts, amperes, watts, vars and hertz. Tuples are by terminal."""

    voltages: tuple[Scaled, ...]
    """Line to neutral, unless the device passes the check `line_to_line_if`."""
    line_to_line_if: Check | None = None
    line_voltages: tuple[Scaled, ...] = ()
    """Between lines. They are polled only on a device that gives none of `voltages`."""
    one_phase_if: Check | None = None
    """On a device that passes it, only the first of `voltages` means anything."""
    one_phase_voltage: Scaled | None = None
    """Takes the place of `voltages` on a device that gives none for its third phase."""
    p: Scaled | None = None
    q: Scaled | None = None
    p_available: Scaled | None = None
    frequency: Scaled | None = None
    states: States | None = None
    currents: tuple[Scaled, ...] = ()
    phase_p: tuple[Scaled, ...] = ()
    phase_q: tuple[Scaled, ...] = ()

    def polled(self) -> list[Number]:
        state = self.states.point if self.states else None
        points = (*self.voltages, self.p, self.q, self.p_available, self.frequency, state)
        points += (self.one_phase_voltage, *self.currents, *self.phase_p, *self.phase_q)
        return [register for point in points if point for register in point.registers()]

    def line_registers(self) -> list[Number]:
        return [register for point in self.line_voltages for register in point.registers()]


@dataclass(frozen=True, slots=True)
class RegisterMap:
    manufacturer: str | None
    model: str | None
    profile: Profile
    measurements: Measurements | None
    """None for a device that gives its measurements, model and serial number over SunSpec."""
    is_meter: bool = False
    positive: Literal["import", "export"] | None = None
    identity: tuple[Check, ...] = ()
    model_text: Text | None = None
    serial_text: Text | None = None
    private: tuple[Text, ...] = ()
    """Other registers that tell one device from the next, and so stay out of a capture."""
    caveats: tuple[str, ...] = ()
    link: Mapping[str, float] = field(default_factory=dict)
    """The make's usual unit id and pace, under the names of the site file's keys."""
    ratings: Mapping[str, Scaled] = field(default_factory=dict)
    """By the field of Ratings. "max_kw" is a set maximum, which comes before the rating."""
    p_command: CommandRegisters | None = None
    q_command: CommandRegisters | None = None

    def registers(self) -> list[Register]:
        """All that the map names."""
        checks = [*self.identity]
        found: list[Register] = [each for point in self.ratings.values() for each in point.registers()]
        found += filter(None, (self.model_text, self.serial_text))
        if self.measurements:
            found += self.measurements.polled() + self.measurements.line_registers()
            checks += filter(None, [self.measurements.line_to_line_if, self.measurements.one_phase_if])
        for command in filter(None, (self.p_command, self.q_command)):
            checks += command.preconditions
            # The ratings only scale the values, so any will do.
            (control_point,) = command.control_points(Ratings(1, 1, 1, 1), is_limit=command is self.p_command)
            found += [control_point.value, *control_point.registers()]
        return found + [each for check in checks for each in check.registers()]

    def is_made_by(self, manufacturer: str | None) -> bool:
        """Whether the name that a device gives over SunSpec is that of this map's maker."""
        return (self.manufacturer or "").lower() in (manufacturer or "").lower()

    def informed_by(self, shipped: "RegisterMap") -> "RegisterMap":
        """A user's map of a make that we ship gains the safeguards which it does not state itself."""
        p = self.p_command and self.p_command.informed_by(shipped.p_command)
        q = self.q_command and self.q_command.informed_by(shipped.q_command)
        if (p, q) == (self.p_command, self.q_command):
            return self
        ratings, profile = dict(self.ratings), self.profile
        if "max_kw" in shipped.ratings and ratings.get("rated_kw") == shipped.ratings.get("rated_kw"):
            ratings.setdefault("max_kw", shipped.ratings["max_kw"])
        if profile.refusal_advice == Profile().refusal_advice:
            profile = replace(profile, refusal_advice=shipped.profile.refusal_advice)
        return replace(self, p_command=p, q_command=q, ratings=ratings, profile=profile)
