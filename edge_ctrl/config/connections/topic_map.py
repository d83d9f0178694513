"""A topic map: the file that says where an MQTT device publishes, and how it is commanded."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from string import Template
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from device_drivers.mqtt import layout
from device_drivers.mqtt.layout import LEASE_VARIABLE, P_VARIABLES, Q_VARIABLES
from edge_ctrl.config.connections.mqtt import MqttKeys, Topic
from edge_ctrl.config.section import Conflict, Section
from edge_ctrl.problems import InputError, Problem, suggest

PRESETS = Path(layout.__file__).with_name("presets")

_TOPIC_VARIABLES = frozenset({"topic", "parent", "device_id"})


def file_of(config: MqttKeys) -> Path:
    return config.topic_map or PRESETS / f"{config.preset}.toml"


def _naming_only(known: frozenset[str]) -> AfterValidator:
    def check(text: str) -> str:
        template = Template(text)
        if not template.is_valid():
            raise ValueError("has a $ that names no variable; write $$ for the sign itself")
        for name in sorted(set(template.get_identifiers()) - known):
            hint = suggest(name, known, f"Use one of {', '.join(sorted(known))}.")
            raise ValueError(f"names ${name}, which is no variable here. {hint}")
        return text

    return AfterValidator(check)


_Topic = Annotated[Topic, _naming_only(_TOPIC_VARIABLES)]
_Text = Annotated[str, Field(max_length=4096)]
_Template = Annotated[_Text, _naming_only(P_VARIABLES | Q_VARIABLES | {LEASE_VARIABLE})]


class _TopicPlace(Section):
    topic: _Topic
    path: str = Field("", max_length=256)


class _Value(_TopicPlace):
    scale: float = 1.0

    def conflicts(self) -> Iterator[Conflict]:
        if self.scale == 0:
            yield Conflict("scale", "scale is 0", "Give the factor into the key's unit: 0.001 for W into kW.")


class _Flag(_TopicPlace):
    values: list[str] = Field(min_length=1)


class _Read(Section):
    v_v: _Value | None = None
    phases_v: list[_Value] = Field(default_factory=list, max_length=3)
    p_kw: _Value | None = None
    q_kvar: _Value | None = None
    current_a: _Value | None = None
    phases_current_a: list[_Value] = Field(default_factory=list, max_length=3)
    phases_p_kw: list[_Value] = Field(default_factory=list, max_length=3)
    phases_q_kvar: list[_Value] = Field(default_factory=list, max_length=3)
    p_available_kw: _Value | None = None
    frequency_hz: _Value | None = None
    p_limit_pct: _Value | None = None
    updated: _Value | None = None
    rated_kw: _Value | None = None
    rated_kva: _Value | None = None
    q_inject_kvar: _Value | None = None
    q_absorb_kvar: _Value | None = None
    p_floor_kw: _Value | None = None
    offline: list[_Flag] = Field(default_factory=list)
    asleep: list[_Flag] = Field(default_factory=list)
    fault: list[_Flag] = Field(default_factory=list)

    def conflicts(self) -> Iterator[Conflict]:
        if self.v_v is None and not self.phases_v:
            yield Conflict("v_v", "neither v_v nor phases_v is given", "Say where the voltage is published.")
        for key in ("phases_current_a", "phases_p_kw", "phases_q_kvar"):
            if (count := len(getattr(self, key))) not in (0, len(self.phases_v)):
                cause = f"{key} has {count} entries, and phases_v has {len(self.phases_v)}"
                yield Conflict(key, cause, "Give one for each entry of phases_v, in the same order.")

    @property
    def counts_consumption(self) -> bool:
        """A negative scale turns the device's own number into power that is produced."""
        return any(power.scale < 0 for power in (self.p_kw, *self.phases_p_kw) if power)


class _Command(Section):
    topic: _Topic
    payload: _Template
    release_topic: _Topic | None = None
    release_payload: _Text | None = None

    def conflicts(self) -> Iterator[Conflict]:
        named = set(Template(self.payload).get_identifiers())
        if not named & (P_VARIABLES | Q_VARIABLES):
            yield Conflict("payload", "payload names no setpoint", "Use a variable such as $p_limit_w.")
        if self.release_payload is not None:
            if named & P_VARIABLES and named & Q_VARIABLES:
                cause = "release_payload cannot release P or Q alone, and the payload holds both"
                yield Conflict("release_payload", cause, "Remove it to send null, or split the command.")
        elif self.release_topic is not None or not self.payload.lstrip().startswith(("{", "[")):
            # Some firmware reads the word null as a limit of 0.
            cause = "release_payload is missing, and only a JSON payload on the same topic can carry null"
            yield Conflict("release_payload", cause, 'Give what lifts the limit, such as "100".')


class _Keepalive(Section):
    topic: _Topic
    payload: _Text = ""
    every_s: float = Field(30.0, ge=1)


class TopicMap(Section):
    version: Literal[1]
    p_floor_kw: float = Field(0.0, ge=0)
    p_floor_pct: float = Field(0.0, ge=0, le=100)
    interval_s: float | None = Field(None, gt=0, le=3600)
    wait_for_limit: bool = False
    positive: Literal["import", "export"] | None = None
    read: _Read
    commands: list[_Command] = Field(default_factory=list, alias="command", max_length=8)
    keepalive: _Keepalive | None = None

    def conflicts(self) -> Iterator[Conflict]:
        if self.positive == "export" and self.read.counts_consumption:
            cause = 'positive is "export", but the power has a negative scale, which says the opposite'
            yield Conflict("positive", cause, "Remove it, or make the scale positive.")

    def layout_for(self, keys: MqttKeys, file: Path, *, is_meter: bool = False) -> layout.TopicLayout:
        """The layout for one device, with its topic put into the templates.

        `file` is the path of this map. A meter's powers keep the device's own sign, since that is
        what the site file's `positive` speaks of.
        """
        fill = _Filler(keys, file)
        read, keepalive = self.read, self.keepalive
        waits_for_limit = self.wait_for_limit if keys.wait_for_limit is None else keys.wait_for_limit
        if waits_for_limit and read.p_limit_pct is None:
            cause = "wait_for_limit is set, but this map does not say where the limit is published"
            mend = "Remove wait_for_limit, or give p_limit_pct in a topic map."
            raise InputError(Problem(file, "read", cause, mend))
        sign = -1 if is_meter and read.counts_consumption else 1
        return layout.TopicLayout(
            name=file.stem,
            values={
                name: fill.source(value, sign if name in ("p_kw", "q_kvar") else 1)
                for name, value in read
                if isinstance(value, _Value)
            },
            phases=tuple(map(fill.source, read.phases_v)),
            phase_currents=tuple(map(fill.source, read.phases_current_a)),
            phase_p=tuple(fill.source(each, sign) for each in read.phases_p_kw),
            phase_q=tuple(fill.source(each, sign) for each in read.phases_q_kvar),
            positive="import" if sign < 0 else self.positive,
            offline=tuple(map(fill.flag, read.offline)),
            asleep=tuple(map(fill.flag, read.asleep)),
            fault=tuple(map(fill.flag, read.fault)),
            commands=tuple(map(fill.command, self.commands)),
            keepalive=fill.message(keepalive.topic, keepalive.payload) if keepalive else None,
            keepalive_every_s=keepalive.every_s if keepalive else 0,
            p_floor_kw=self.p_floor_kw,
            p_floor_pct=self.p_floor_pct,
            interval_s=self.interval_s,
            waits_for_limit=waits_for_limit,
        )


class _Filler:
    def __init__(self, keys: MqttKeys, file: Path) -> None:
        topic = keys.topic or ""
        self._file = file
        self._variables: Mapping[str, object] = {
            name: value
            for name, value in (
                ("topic", topic),
                ("parent", topic.rpartition("/")[0] or None),
                ("device_id", keys.device_id),
            )
            if value is not None
        }
        self._filled: dict[str, str] = {}

    def topic(self, template: str) -> str:
        try:
            return self._filled.setdefault(template, Template(template).substitute(self._variables))
        except KeyError as error:
            name = error.args[0]
            cause = f'the device with topic "{self._variables["topic"]}" gives no ${name}'
            mend = "Add its device_id." if name == "device_id" else "Write the topic as PREFIX/DEVICE."
            raise InputError(Problem(self._file, template, cause, mend)) from None

    def source(self, place: _TopicPlace, sign: int = 1) -> layout.Source:
        path = tuple(place.path.split(".")) if place.path else ()
        scale = place.scale if isinstance(place, _Value) else 1
        return layout.Source(self.topic(place.topic), path, sign * scale)

    def flag(self, flag: _Flag) -> layout.Flag:
        return layout.Flag(self.source(flag), frozenset(value.casefold() for value in flag.values))

    def message(self, topic: str, payload: str) -> layout.Message:
        return layout.Message(self.topic(topic), payload)

    def command(self, command: _Command) -> layout.CommandMessage:
        template = self.message(command.topic, command.payload)
        if command.release_payload is None:
            return layout.CommandMessage(template)
        release = self.message(command.release_topic or command.topic, command.release_payload)
        return layout.CommandMessage(template, release)
