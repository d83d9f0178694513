"""A register map: where a device keeps its measurements, ratings and controls."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from device_drivers.contract import Ratings
from device_drivers.modbus.knob import Knob, Switch
from device_drivers.modbus.ratings import bases_of
from device_drivers.modbus.registers import Number, Register
from device_drivers.profiles import Profile, QBase


class Scaled(NamedTuple):
    """Its value is the raw number over `gain`."""

    register: Number
    gain: float = 1.0
    no_value: tuple[int, ...] = ()

    def value(self, contents: Mapping[Register, bytes]) -> float | None:
        data = contents.get(self.register)
        raw = None if data is None else self.register.decode(data)
        return None if raw is None or raw in self.no_value else raw / self.gain


class States(NamedTuple):
    """Any other code means asleep."""

    point: Scaled
    running: tuple[int, ...]
    fault: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Command:
    value: Scaled
    base: QBase
    """What the value is a percentage of. "var" stands for watts or vars themselves."""
    enable: Switch | None = None
    setup: tuple[tuple[Number, float], ...] = ()
    release: tuple[tuple[Number, float], ...] = ()
    timer: Scaled | None = None
    fallback: Scaled | None = None

    def knobs(self, bases: Ratings, *, is_limit: bool, inverted: bool = False) -> list[Knob]:
        """None while a rating that it needs is unknown."""
        up, down = bases_of(self.base, bases)
        if not up or not down or (is_limit and not bases.rated_kw):
            return []
        gain = abs(self.value.gain)
        step_up, step_down = up / 100 / gain, down / 100 / gain
        knob = Knob(
            self.value.register,
            step_up,
            step_down,
            neutral=(bases.rated_kw or 0) / step_up if is_limit else 0,
            inverted=inverted != (self.value.gain < 0),
            enable=self.enable,
            settings=self.setup,
            on_release=self.release,
            timer=self.timer.register if self.timer else None,
            timer_raw_per_s=self.timer.gain if self.timer else 1,
            revert_value=self.fallback.register if self.fallback else None,
            revert_raw_per_raw=abs(self.fallback.gain) / gain if self.fallback else 1,
        )
        return [knob]


@dataclass(frozen=True, slots=True)
class RegisterMap:
    """Measurements are in volts, watts, vars and hertz."""

    manufacturer: str | None
    model: str | None
    profile: Profile
    voltages: tuple[Scaled, ...]
    """Line to neutral."""
    p: Scaled | None = None
    q: Scaled | None = None
    p_available: Scaled | None = None
    frequency: Scaled | None = None
    states: States | None = None
    ratings: Mapping[str, Scaled] = field(default_factory=dict)
    """By the field of Ratings."""
    p_command: Command | None = None
    q_command: Command | None = None

    def polled(self) -> list[Number]:
        state = self.states.point if self.states else None
        points = (*self.voltages, self.p, self.q, self.p_available, self.frequency, state)
        return [point.register for point in points if point]
