"""SMA's own register map. Its points are named by their wire addresses."""

import math
import struct
from collections.abc import Collection, Mapping
from typing import NamedTuple

from simulators.devices.channel import Command, SetpointInput
from simulators.devices.device import SimulatedDevice, State
from simulators.devices.inverter import SimulatedInverter
from simulators.modbus.bank import Bank, Rules, ServedBlock, ServedPoint
from simulators.modbus.link import ServedUnit
from simulators.modbus.pdu import Code, RefusedError

UNIT = 3
SUNSPEC_UNIT_OFFSET = 123
_FIRST_SERIAL = 3_000_000_001
OFF, _KEEP, _FALL_BACK = 303, 2506, 2507
_P_FIXED_W, _P_FIXED_PCT, P_EXTERNAL = 1077, 1078, 1079
_Q_FIXED_PCT, _Q_FIXED_VAR, Q_EXTERNAL, _Q_FIXED_COS_PHI = 1070, 1071, 1072, 1074
Q_EXTERNAL_COS_PHI = 1075
_STATUS = {State.FAULT: 35, State.STANDBY: OFF, State.ASLEEP: 0xFFFFFD}
_STATUS_OK = 307


class _Fallback(NamedTuple):
    mode: str
    timeout_s: str
    percent: str


_P_FALLBACK = _Fallback("41193", "41195", "41197")
_Q_FALLBACK = _Fallback("41219", "41221", "41223")


def _block(
    first: int,
    last: int,
    size: int,
    *,
    signed: Collection[int],
    hundredths: Collection[int],
    tenths: Collection[int] = (),
) -> ServedBlock:
    points = {}
    for address in range(first, last + 1, size):
        type_name = f"{'int' if address in signed else 'uint'}{16 * size}"
        scale = "hundredths" if address in hundredths else "tenths" if address in tenths else None
        points[str(address)] = ServedPoint(str(address), type_name, address - first, size, scale)
    block = ServedBlock("sma", points)
    block.scale("hundredths", -2)
    block.scale("tenths", -1)
    return block


def serial_of(inverter: SimulatedDevice) -> int:
    return _FIRST_SERIAL + inverter.index


class SmaRegisters:
    """Setpoints are volatile and write-only. Everything else that can be written lives in flash."""

    def __init__(self, inverter: SimulatedInverter, *, phases: int, max_read_registers: int) -> None:
        self._inverter = inverter
        self._phases = phases
        self.max_kw = inverter.rated_kw
        self.serial = serial_of(inverter)
        self.guarded: dict[int, Code | None] = {}
        """The addresses that take no write, as they do until a Grid Guard code has been entered.

        How a real inverter answers such a write is not known, so each has its exception, or None
        if the write is acknowledged and dropped.
        """
        self._external_cos_phi = 1.0
        self._identity = _block(30057, 30057, 2, signed=(), hundredths=())
        self._nameplate = _block(30201, 30233, 2, signed=(), hundredths=())
        self._measurements = _block(
            30775,
            30805,
            2,
            signed=(30775, 30777, 30779, 30781, 30805),
            hundredths=(30783, 30785, 30787, 30803),
        )
        self._setpoints = _block(40016, 40023, 1, signed=(40016, 40022, 40023), hundredths=(40022, 40023))
        self._modes = _block(
            40200, 40214, 2, signed=(40202, 40204, 40206), hundredths=(40206,), tenths=(40204,)
        )
        self._fallbacks = _block(41193, 41223, 2, signed=(41223,), hundredths=(41197, 41223))
        self._implement_points()
        blocks = (
            self._identity,
            self._nameplate,
            self._measurements,
            self._setpoints,
            self._modes,
            self._fallbacks,
        )
        rules = Rules(max_read_registers, reads_whole_points=True)
        self._bank = Bank({int(min(block.points)): block for block in blocks}, rules, inverter.counts)
        inverter.firmware = self

    def unit(self) -> ServedUnit:
        return ServedUnit(self._inverter, self)

    def read(self, address: int, count: int) -> bytes:
        words = self._bank.read(address, count)
        if "swapped_words" in self._inverter.faults and count % 2 == 0:
            return b"".join(low + high for high, low in struct.iter_unpack("2s2s", words))
        return words

    def write(self, address: int, words: bytes, function: int) -> None:
        if address not in self.guarded:
            self._bank.write(address, words, function)
        elif code := self.guarded[address]:
            raise RefusedError(code)

    def take(self, values: Mapping[int, float]) -> None:
        """Act on values that a client has written through SunSpec, by their addresses on this map."""
        self._external_cos_phi = values.get(41257, self._external_cos_phi)
        for address in values.keys() - self.guarded.keys():
            for block in (self._setpoints, self._modes):
                if str(address) in block.points:
                    block.put(str(address), values[address])
        self._written([str(address) for address in values])

    @property
    def settings(self) -> dict[int, float]:
        """What is stored in flash, by address."""
        blocks = (self._modes, self._fallbacks)
        return {int(name): block.get(name) for block in blocks for name in block.accepted}

    def install(self, settings: Mapping[int, float]) -> None:
        """Change stored settings as an installer does, without Modbus."""
        for address, value in settings.items():
            (self._modes if str(address) in self._modes.points else self._fallbacks).put(str(address), value)
        self._inverter.p.force(self._limit_kw())
        self._inverter.q.force(self._q_command())

    def set_maximum(self, max_kw: float) -> None:
        """The set maximum caps the output, and every percentage refers to it."""
        self.max_kw = max_kw
        self._inverter.cap(max_kw)
        self.install({})

    def restart(self) -> None:
        self._setpoints.put_all(**{"40022": 0, "40023": 100})
        for channel in (self._inverter.p, self._inverter.q):
            channel.stop_lease()
        self._inverter.p.force(self._limit_kw())
        self._inverter.q.force(self._q_command())

    def take_foreign_limit(self, limit_pct: float | None) -> None:
        self._modes.put("40210", OFF if limit_pct is None else _P_FIXED_PCT)
        self._modes.put("40214", 100 if limit_pct is None else limit_pct)
        self._inverter.p.stop_lease()
        self._inverter.p.force(self._limit_kw())

    def _implement_points(self) -> None:
        setpoints, modes, fallbacks = self._setpoints, self._modes, self._fallbacks
        rated_w = round(self._inverter.rated_kw * 1e3)
        setpoints.accept("40016", 100, 0, 100)
        setpoints.accept("40022", 0, -100, 100)
        setpoints.accept("40023", 100, 0, 100)
        setpoints.write_only = dict.fromkeys(setpoints.accepted, math.nan)
        q_modes = (OFF, _Q_FIXED_PCT, _Q_FIXED_VAR, Q_EXTERNAL, _Q_FIXED_COS_PHI, Q_EXTERNAL_COS_PHI)
        modes.accept_one_of("40200", OFF, q_modes)
        modes.accept("40202", 0, -rated_w, rated_w)
        modes.accept("40204", 0, -100, 100)
        modes.accept("40206", 1, 0.8, 1)
        modes.accept_one_of("40210", OFF, (OFF, _P_FIXED_W, _P_FIXED_PCT, P_EXTERNAL))
        modes.accept("40212", rated_w, 0, rated_w)
        modes.accept("40214", 100, 0, 100)
        for fallback, initial_pct, lowest_pct in ((_P_FALLBACK, 100, 0), (_Q_FALLBACK, 0, -100)):
            fallbacks.accept_one_of(fallback.mode, _KEEP, (_KEEP, _FALL_BACK))
            fallbacks.accept(fallback.timeout_s, 600, 1, 86400)
            fallbacks.accept(fallback.percent, initial_pct, lowest_pct, 100)
        for block in (modes, fallbacks):
            block.in_flash.update(block.accepted)
        for block in (setpoints, modes, fallbacks):
            block.after_write = self._written
        self._identity.before_read = lambda: self._identity.put("30057", self.serial)
        self._nameplate.before_read = self._refresh_nameplate
        self._measurements.before_read = self._refresh_measurements

    def _refresh_nameplate(self) -> None:
        inverter = self._inverter
        self._nameplate.put("30201", _STATUS.get(inverter.measure().state, _STATUS_OK))
        for name, kw in (("30231", inverter.rated_kw), ("30233", self.max_kw)):
            self._nameplate.put(name, kw * 1e3 * inverter.faults.factor("misread_rating"))

    def _refresh_measurements(self) -> None:
        measured = self._inverter.measure()
        values = {"30775": measured.p_kw * 1e3, "30803": measured.hertz, "30805": measured.q_kvar * 1e3}
        volts = (phase.volts for phase in measured.on_terminals(self._phases))
        values.update(zip(("30783", "30785", "30787"), volts, strict=False))
        for name, value in values.items():
            self._measurements.put(name, None if measured.state is State.ASLEEP else value)

    def _written(self, names: Collection[str]) -> None:
        if "40016" in names:
            self._setpoints.put("40023", self._setpoints.get("40016"))
        if not {"40016", "40023", "40210", "40212", "40214", *_P_FALLBACK}.isdisjoint(names):
            self._inverter.p.request(self._limit_kw())
            self._arm(self._inverter.p, _P_FALLBACK, "40023")
        if not {"40022", "40200", "40202", "40204", "40206", "41257", *_Q_FALLBACK}.isdisjoint(names):
            self._inverter.q.request(self._q_command())
            self._arm(self._inverter.q, _Q_FALLBACK, "40022")

    def _arm(self, channel: SetpointInput, fallback: _Fallback, setpoint: str) -> None:
        def fall_back() -> None:
            self._setpoints.put(setpoint, self._fallbacks.get(fallback.percent))
            channel.force(self._limit_kw() if channel is self._inverter.p else self._q_command())

        falls_back = self._fallbacks.get(fallback.mode) == _FALL_BACK
        channel.start_lease(self._fallbacks.get(fallback.timeout_s) if falls_back else 0, fall_back)

    def _limit_kw(self) -> float | None:
        percent_kw = self.max_kw / 100
        return {
            _P_FIXED_W: self._modes.get("40212") / 1e3,
            _P_FIXED_PCT: self._modes.get("40214") * percent_kw,
            P_EXTERNAL: self._setpoints.get("40023") * percent_kw,
        }.get(int(self._modes.get("40210")))

    def _q_command(self) -> Command:
        by_mode = {_Q_FIXED_COS_PHI: self._modes.get("40206"), Q_EXTERNAL_COS_PHI: self._external_cos_phi}
        if cos_phi := by_mode.get(int(self._modes.get("40200"))):
            # A negative power factor is over-excited.
            q_per_p = -math.copysign(math.tan(math.acos(min(abs(cos_phi), 1.0))), cos_phi)
            return lambda: q_per_p * self._inverter.output_kw
        # Its percentages of reactive power refer to the maximum active power.
        percent_kvar = self.max_kw / 100
        return {
            _Q_FIXED_VAR: self._modes.get("40202") / 1e3,
            _Q_FIXED_PCT: self._modes.get("40204") * percent_kvar,
            Q_EXTERNAL: self._setpoints.get("40022") * percent_kvar,
        }.get(int(self._modes.get("40200")))
