"""The keys of a register map that name one value: where it is, how it is scaled, and what it must be."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from device_drivers.modbus.mapped.points import Check, Scaled
from device_drivers.modbus.registers import FORMATS, READ_HOLDING, READ_INPUT, Number, NumberType, Text
from edge_ctrl.config.connections.modbus import Address
from edge_ctrl.config.section import Conflict, Section

WordOrder = Literal["high_first", "low_first"]
Table = Literal["holding", "input"]

_FUNCTIONS = {"holding": READ_HOLDING, "input": READ_INPUT}
_Words = Annotated[int, Field(ge=2, le=32)]


def _usable_gain(gain: float) -> float:
    if not 1e-6 <= abs(gain) <= 1e9:
        raise ValueError("must lie between 0.000001 and 1000000000, with either sign")
    return gain


class RegisterPlace(Section):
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


class Gained(RegisterPlace):
    gain: Annotated[float, AfterValidator(_usable_gain)] = 1.0

    def scaled(self, usual: WordOrder) -> Scaled:
        return Scaled(self.number(usual), self.gain)


class Measured(Gained):
    table: Table = "holding"
    no_value: tuple[int, ...] = ()
    bits: int | None = Field(None, ge=1, le=32)
    high_word_address: Address | None = None

    def conflicts(self) -> Iterator[Conflict]:
        if self.bits and (self.type == "float32" or self.bits > 16 * FORMATS[self.type].size):
            yield Conflict("bits", f"bits ({self.bits}) does not suit the type {self.type}", "Correct one.")
        if self.high_word_address is not None and FORMATS[self.type].size != 2:
            cause = f"high_word_address needs a 32-bit type, not {self.type}"
            yield Conflict("high_word_address", cause, "Give the type of the whole value.")

    def scaled(self, usual: WordOrder) -> Scaled:
        register = self.number(usual, _FUNCTIONS[self.table])
        # Makers' documents give the `no_value` codes as unsigned numbers, even for a signed register, so both
        # readings of each code are accepted.
        span = 1 << 16 * register.size
        marks = (*self.no_value, *(mark - span for mark in self.no_value if mark >= span // 2))
        return Scaled(register, self.gain, marks, self.bits, self.high_word_address)


class StatePoint(Measured):
    running: tuple[int, ...] = Field(min_length=1)
    fault: tuple[int, ...] = ()


class TextPoint(Section):
    address: Address
    table: Table = "holding"
    words: _Words

    def text(self) -> Text:
        return Text(self.address, self.words, _FUNCTIONS[self.table])


class CheckPoint(RegisterPlace):
    what: str = "the register"
    table: Table = "holding"
    values: tuple[float | tuple[float, float], ...] = ()
    """Raw numbers, and ranges as pairs."""
    same_as: Address | None = None
    words: _Words | None = None
    starts_with: str = ""
    required: bool = True
    advice: str = ""

    def conflicts(self) -> Iterator[Conflict]:
        if self.words and self.model_fields_set & {"values", "same_as", "type"}:
            yield Conflict("words", "words makes it a text, which has no type or values", "Keep one kind.")
        if self.starts_with and not self.words:
            yield Conflict("starts_with", "starts_with needs words", "Give the text's length in registers.")
        if any(isinstance(each, tuple) and each[0] > each[1] for each in self.values):
            yield Conflict("values", "a range in values runs backwards", "Write it as [lowest, highest].")

    def check(self, usual: WordOrder) -> Check:
        number = self.number(usual, _FUNCTIONS[self.table])
        return Check(
            self.what,
            Text(self.address, self.words, number.function) if self.words else number,
            tuple(each if isinstance(each, tuple) else (each, each) for each in self.values),
            self.starts_with,
            None if self.same_as is None else number._replace(address=self.same_as),
            self.required,
            self.advice,
        )
