"""A scenario's `[bench]` and `[[fault]]` tables."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field

from edge_ctrl.config.connections.mqtt import BrokerKeys, Topic, login_in_url
from edge_ctrl.config.section import Conflict, FilePath, Section
from simulators.devices.faults import DEFAULTS, Fault, FaultKind
from simulators.sunspec.makes import Chain

InverterKind = Literal[
    "sunspec",
    "sunspec_1xx",
    "sunspec_7xx",
    "sunspec_float",
    "sma",
    "fronius",
    "kaco",
    "kostal",
    "sma_native",
    "mqtt",
    "opendtu",
    "ahoydtu",
    "huawei",
    "solaredge",
    "sungrow-sg",
    "sungrow-sh",
    "growatt",
    "growatt-min",
    "growatt-legacy",
    "solis",
    "solis-hybrid",
    "goodwe",
    "goodwe-dt",
    "deye",
    "deye-hybrid-1p",
    "deye-hybrid-3p",
]
MeterKind = Literal[
    "sunspec",
    "sunspec_float",
    "sunspec_7xx",
    "mqtt",
    "shelly",
    "tasmota",
    "sdm630",
    "em24",
    "em24-rs485",
    "umg",
    "iem3000",
]
Transport = Literal["tcp", "rtu+tcp", "rtu"]

INVERTER_KINDS: tuple[str, ...] = get_args(InverterKind)
METER_KINDS: tuple[str, ...] = get_args(MeterKind)
MQTT_KINDS = ("mqtt", "opendtu", "ahoydtu", "shelly", "tasmota")
HIGHEST_UNIT = 247

_OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


class DeviceOptions(Section):
    """What `[bench]` sets for all devices and `[[bench.device]]` for one. None leaves it to the kind."""

    transport: Transport | None = None
    base_address: Literal[0, 40000, 50000] | None = None
    phases: int | None = Field(None, ge=1, le=3)
    percent_scale_factor: int | None = Field(None, ge=-2, le=0)
    revert_timer: bool | None = None
    chain: Chain | None = None
    max_read_registers: int | None = Field(None, ge=16, le=125)


class BenchDeviceConfig(DeviceOptions):
    name: str
    kind: Literal[InverterKind, MeterKind] | None = None
    link: str | None = None
    """Devices that name the same link share one port or serial line."""
    unit: int | None = Field(None, ge=1, le=HIGHEST_UNIT)
    capture: FilePath | None = None

    def conflicts(self) -> Iterator[Conflict]:
        if self.capture and self.kind:
            yield Conflict("kind", "kind has no effect beside capture", "Remove one of the two.")


class BenchConfig(DeviceOptions, BrokerKeys):
    inverter_kinds: Annotated[list[InverterKind], _OneOrMore] = Field(["sunspec"], min_length=1)
    """Dealt out in turn, like the next."""
    meter_kinds: Annotated[list[MeterKind], _OneOrMore] = Field(["sunspec"], min_length=1)
    units_per_link: int = Field(1, ge=1, le=HIGHEST_UNIT)
    baud: int = Field(115200, ge=1200, le=921600)

    broker: str | None = None
    topic_prefix: Topic = "bench"
    publish_period_s: float | None = Field(None, ge=0.02, le=3600)

    device: list[BenchDeviceConfig] = Field(default_factory=list)

    def conflicts(self) -> Iterator[Conflict]:
        yield from self._broker_conflicts()
        for name, count in Counter(device.name for device in self.device).items():
            if count > 1:
                yield Conflict("device", f'"{name}" has {count} entries', "Merge them into one.")

    def _broker_conflicts(self) -> Iterator[Conflict]:
        kinds = [*self.inverter_kinds, *self.meter_kinds, *(device.kind for device in self.device)]
        if self.broker is not None:
            for key, cause, mend in list(login_in_url(self.broker)) or self.broker_conflicts(self.broker):
                yield Conflict("broker" if key == "url" else key, cause.replace("url", "broker", 1), mend)
        elif any(kind in MQTT_KINDS for kind in kinds):
            yield Conflict("broker", "MQTT devices need a broker", 'Add broker = "mqtt://HOST:PORT".')


class FaultConfig(Section):
    kind: FaultKind
    devices: Annotated[list[str], Field(min_length=1), _OneOrMore] | None = None
    """By default, every device that can have this fault."""
    at_s: float = Field(0.0, ge=0)
    duration_s: float | None = Field(None, gt=0)
    """By default a reboot takes 30 s, and any other fault stays."""

    delay_s: float | None = Field(None, ge=0, le=86400)
    probability: float | None = Field(None, ge=0, le=1)
    factor: float | None = Field(None, ge=-1000, le=1000)
    limit_pct: float | None = Field(None, ge=0, le=100)
    above_pu: float | None = Field(None, ge=0.5, le=2)
    at_pu: float | None = Field(None, ge=0.5, le=2)

    def fault(self) -> Fault:
        return Fault.of(self.kind, **self._numbers())

    def _numbers(self) -> dict[str, float]:
        return self.model_dump(exclude={"kind", "devices", "at_s", "duration_s"}, exclude_none=True)

    def conflicts(self) -> Iterator[Conflict]:
        usual = DEFAULTS.get(self.kind, {})
        mend = f"Remove it; this fault takes {' and '.join(usual) or 'no number'}."
        for key in self._numbers():
            if key not in usual:
                yield Conflict(key, f'{key} has no effect on a "{self.kind}" fault', mend)
