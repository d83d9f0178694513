"""Where one device publishes its values, and which messages command it."""

from collections.abc import Mapping
from dataclasses import dataclass
from string import Template
from typing import Literal

P_VARIABLES = frozenset({"p_limit_kw", "p_limit_w", "p_limit_pct"})
Q_VARIABLES = frozenset({"q_kvar", "q_var", "q_pct"})
LEASE_VARIABLE = "valid_for_s"


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    topic: str
    path: tuple[str, ...] = ()
    """Keys and list indices into a JSON payload. Empty for a bare value."""
    scale: float = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class Flag:
    """Raised while its source holds one of `words`."""

    source: Source
    words: frozenset[str]


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    payload: str


@dataclass(frozen=True, slots=True)
class CommandMessage:
    """A message whose payload is a template. What it names tells what the device can do."""

    template: Message
    release: Message | None = None
    """Without one, the template is sent with null."""

    def variables(self) -> frozenset[str]:
        return frozenset(Template(self.template.payload).get_identifiers())


@dataclass(frozen=True, slots=True)
class TopicLayout:
    name: str
    values: Mapping[str, Source]
    """By the names of a topic map's `[read]` table."""
    phases: tuple[Source, ...] = ()
    phase_currents: tuple[Source, ...] = ()
    phase_p: tuple[Source, ...] = ()
    phase_q: tuple[Source, ...] = ()
    positive: Literal["import", "export"] | None = None
    """What a meter's positive power means, if the map tells."""
    offline: tuple[Flag, ...] = ()
    asleep: tuple[Flag, ...] = ()
    fault: tuple[Flag, ...] = ()
    commands: tuple[CommandMessage, ...] = ()
    keepalive: Message | None = None
    keepalive_every_s: float = 30.0
    p_floor_kw: float = 0.0
    p_floor_pct: float = 0.0
    interval_s: float | None = None
    """The time between samples that is assumed until the device has shown its own pace."""
    waits_for_limit: bool = False
    """Until the device has reported its limit, it may have someone else's."""

    def voltages(self) -> tuple[Source, ...]:
        return (*self.phases, self.values["v_v"]) if "v_v" in self.values else self.phases

    def flows(self) -> tuple[tuple[Source, ...], ...]:
        return self.phase_currents, self.phase_p, self.phase_q

    def flags(self) -> tuple[Flag, ...]:
        return (*self.offline, *self.asleep, *self.fault)
