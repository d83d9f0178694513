"""A maker's input and holding registers: values that are worked out when read, and settings."""

import asyncio
import math
import struct
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from simulators.devices.device import Metering, PhaseMetering, SimulatedDevice, State
from simulators.modbus.pdu import MAX_READ_REGISTERS, WRITE_MANY, WRITE_ONE, Code, RefusedError

U16, I16, U32, I32, F32 = "H", "h", "I", "i", "f"
HOLDING, INPUT = "holding", "input"

Value = float | Callable[[Metering], float]
_Words = dict[int, Callable[[Metering], bytes]]


class Build(NamedTuple):
    """What sets one device apart from others of its make."""

    phases: int = 3
    variant: int = 0


class _Setting(NamedTuple):
    code: str
    is_valid: Callable[[float], bool]
    in_flash: bool


class VendorTable:
    """Addresses are those on the wire. Only whole settings can be written."""

    def __init__(self, device: SimulatedDevice, label: str, *, low_first: bool = False) -> None:
        self.device, self._label, self._low_first = device, label, low_first
        self.settings: dict[int, float] = {}
        """The raw value of each register that can be written."""
        self.after_write: Callable[[Collection[int]], None] = lambda _: None
        self.refuses_holes = False
        """Otherwise a read may pass over unknown addresses, if it begins and ends at known ones."""
        self.max_read_registers = MAX_READ_REGISTERS
        self.write_functions: Collection[int] = (WRITE_ONE, WRITE_MANY)
        self.least_gap_s = 0.0
        """A request that follows the last one sooner finds the device busy."""
        self._words: dict[str, _Words] = {HOLDING: {}, INPUT: {}}
        self._rules: dict[int, _Setting] = {}
        self._asked_at_s = -math.inf

    def show(self, table: str, address: int, code: str, value: Value, gain: float = 1) -> None:
        """The register holds `value` times `gain`."""

        def encoded(measured: Metering) -> bytes:
            return self._encode(code, gain * (value(measured) if callable(value) else value))

        self._words[table][address] = lambda measured: encoded(measured)[:2]
        if struct.calcsize(code) == 4:
            self._words[table][address + 1] = lambda measured: encoded(measured)[2:]

    def show_phases(
        self,
        table: str,
        addresses: Collection[int],
        code: str,
        count: int,
        value: Callable[[PhaseMetering], float],
        gain: float = 1,
    ) -> None:
        """A terminal beyond the device's `count` of phases reads 0."""

        def on(terminal: int) -> Value:
            return (lambda measured: value(measured.on_terminals(count)[terminal])) if terminal < count else 0

        for terminal, address in enumerate(addresses):
            self.show(table, address, code, on(terminal), gain)

    def show_text(self, table: str, address: int, words: int, text: str) -> None:
        for offset, (word,) in enumerate(struct.iter_unpack(">H", text.encode().ljust(2 * words, b"\0"))):
            self.show(table, address + offset, U16, word)

    def accept(
        self,
        address: int,
        code: str,
        initial: float,
        is_valid: Callable[[float], bool],
        *,
        in_flash: bool = False,
    ) -> None:
        self.settings[address], self._rules[address] = initial, _Setting(code, is_valid, in_flash)
        self.show(HOLDING, address, code, lambda _: self.settings[address])

    def read(self, address: int, count: int) -> bytes:
        return self._read(self._words[HOLDING], address, count)

    def read_input(self, address: int, count: int) -> bytes:
        return self._read(self._words[INPUT], address, count)

    def write(self, address: int, words: bytes, function: int) -> None:
        self._keep_pace()
        if function not in self.write_functions:
            raise RefusedError(Code.ILLEGAL_FUNCTION)
        written = {}
        while words:
            rule = self._rules.get(address)
            if rule is None or len(words) < (size := struct.calcsize(rule.code)):
                raise RefusedError(Code.ILLEGAL_ADDRESS)
            (written[address],) = struct.unpack(f">{rule.code}", self._in_order(words[:size]))
            if not rule.is_valid(written[address]):
                raise RefusedError(Code.ILLEGAL_VALUE)
            address, words = address + size // 2, words[size:]
        self.settings.update(written)
        for address in written:
            self.device.counts.writes_by_point[f"{self._label}.{address}"] += 1
            if self._rules[address].in_flash:
                self.device.counts.flash_writes_by_point[f"{self._label}.{address}"] += 1
        self.after_write(written)

    def _read(self, words: _Words, address: int, count: int) -> bytes:
        self._keep_pace()
        if not words:
            raise RefusedError(Code.ILLEGAL_FUNCTION)
        if count > self.max_read_registers:
            raise RefusedError(Code.ILLEGAL_VALUE)
        addresses = range(address, address + count)
        if any(each not in words for each in (addresses if self.refuses_holes else (address, addresses[-1]))):
            raise RefusedError(Code.ILLEGAL_ADDRESS)
        measured = self.device.measure()
        return b"".join(words[each](measured) if each in words else b"\0\0" for each in addresses)

    def _keep_pace(self) -> None:
        now_s = asyncio.get_running_loop().time()
        if now_s < self._asked_at_s + self.least_gap_s:
            raise RefusedError(Code.BUSY)
        self._asked_at_s = now_s

    def _encode(self, code: str, raw: float) -> bytes:
        if code != F32:
            span = 1 << 8 * struct.calcsize(code)
            lowest = -span // 2 if code.islower() else 0
            raw = min(max(round(raw), lowest), lowest + span - 1)
        return self._in_order(struct.pack(f">{code}", raw))

    def _in_order(self, data: bytes) -> bytes:
        return data[2:] + data[:2] if self._low_first else data


def volts(phase: PhaseMetering) -> float:
    return phase.volts


def watts(measured: Metering | PhaseMetering) -> float:
    return measured.p_kw * 1e3


def reactive_vars(measured: Metering | PhaseMetering) -> float:
    return measured.q_kvar * 1e3


def hertz(measured: Metering) -> float:
    return measured.hertz


def state_code(*, running: int, fault: int, idle: int, limited: int | None = None) -> Value:
    codes: Mapping[State, int] = {
        State.RUNNING: running,
        State.THROTTLED: limited or running,
        State.FAULT: fault,
    }
    return lambda measured: codes.get(measured.state, idle)


def between(lowest: float, highest: float) -> Callable[[float], bool]:
    return lambda raw: lowest <= raw <= highest


def one_of(*choices: float) -> Callable[[float], bool]:
    return choices.__contains__


def serial_of(device: SimulatedDevice) -> str:
    return f"SIM{device.index + 1:07}"


def stated(device: SimulatedDevice, rating: float) -> Value:
    """A rating as the device reports it."""
    return lambda _: rating * device.faults.factor("misread_rating")


def q_signs(variant: int) -> tuple[int, int]:
    """Of the setpoint and the reading. No maker documents them, so successive devices differ."""
    return ((-1, 1), (1, 1), (-1, -1), (1, -1))[variant % 4]
