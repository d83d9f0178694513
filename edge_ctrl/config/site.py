"""The site file."""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from socket import gethostname
from typing import Literal

from pydantic import Field

from edge_ctrl.config.connections.mqtt import StatusConfig
from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.control_room import ControlRoomConfig
from edge_ctrl.config.devices import (
    DeviceConfig,
    InverterConfig,
    MeterConfig,
    Name,
    repeated_addresses,
    repeated_names,
)
from edge_ctrl.config.history import HistoryConfig
from edge_ctrl.config.http import HttpConfig, is_same_port
from edge_ctrl.config.limits import LimitedMeter, export_meter_among
from edge_ctrl.config.section import Conflict, FilePath, Section
from edge_ctrl.config.toml.limits import MOST_DEVICES
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.config.watchdog import Timeouts, WatchdogConfig

_USUAL_NAMES = ("site", "edge-ctrl")

NEEDS_STATE_DIR = Conflict(
    "state_dir",
    'mode = "active" needs a state_dir',
    'Add state_dir = "state" at the top, for the lock and the journal.',
)
NEEDS_INVERTER = Conflict(
    "inverter",
    "the site has no inverter",
    "Add an [[inverter]] table; `edge-ctrl setup SITE URL` writes one.",
)


class Installation(Section):
    """The devices behind one gateway, and the rules for writing to them."""

    mode: Literal["active", "shadow"] = "shadow"
    state_dir: FilePath | None = None
    watchdog: WatchdogConfig = Field(default_factory=WatchdogConfig)
    inverters: list[InverterConfig] = Field(default_factory=list, alias="inverter", max_length=MOST_DEVICES)
    meters: list[MeterConfig] = Field(default_factory=list, alias="meter", max_length=MOST_DEVICES)

    @property
    def devices(self) -> list[DeviceConfig]:
        """The inverters and then the meters. Every array with an entry for each device has this order."""
        return [*self.inverters, *self.meters]

    @property
    def export_meter(self) -> MeterConfig | None:
        """The meter at which export orders are held."""
        return export_meter_among(self.meters)

    @property
    def flow_meters(self) -> list[LimitedMeter]:
        """The meters whose power and current the controller watches."""
        export_meter = self.export_meter
        return [
            LimitedMeter(meter.name, meter.v_nominal_v, meter, takes_orders=meter is export_meter)
            for meter in self.meters
            if meter.has_limit or meter is export_meter
        ]

    def is_active(self, inverter: InverterConfig) -> bool:
        return self.mode == "active" and inverter.mode != "shadow"

    def conflicts(self) -> Iterator[Conflict]:
        if self.mode == "active" and self.state_dir is None:
            yield NEEDS_STATE_DIR
        yield from repeated_names([device.name for device in self.devices])
        yield from repeated_addresses(self.inverters)
        yield from repeated_addresses(self.meters)
        yield from self._fallback_conflicts()

    def _fallback_conflicts(self) -> Iterator[Conflict]:
        own = [i for i in self.inverters if i.fallback_p_kw is not None or i.fallback_q_kvar is not None]
        if self.watchdog.fallback == "release":
            for inverter in own:
                cause = f'inverter "{inverter.name}" has a fallback value, but the fallback is "release"'
                yield Conflict(
                    "inverter", cause, 'Set fallback = "fixed" under [watchdog], or remove the value.'
                )
        elif not own and self.watchdog.fallback_p_pct is None and self.watchdog.fallback_q_pct is None:
            mend = (
                "Give fallback_p_pct or fallback_q_pct under [watchdog], or fallback_p_kw for each inverter."
            )
            yield Conflict("watchdog", 'fallback = "fixed" has no setpoint to fall back to', mend)


class Site(Installation):
    name: Name | None = None
    control: ControlConfig = Field(default_factory=ControlConfig)
    http: HttpConfig = Field(default_factory=HttpConfig)
    history: HistoryConfig = Field(default_factory=HistoryConfig)
    mqtt: StatusConfig | None = None
    control_room: ControlRoomConfig = Field(default_factory=ControlRoomConfig)

    @property
    def timeouts(self) -> Timeouts:
        return self.watchdog.timeouts(self.control)

    @property
    def learns(self) -> bool:
        return self.control.sensitivity is None if self.control.learn is None else self.control.learn

    def title(self, path: Path) -> str:
        """The `name`, or else the name of the file, its folder or the host: the first that is its own."""
        names = (path.stem, path.absolute().parent.name)
        return self.name or next((name for name in names if name and name not in _USUAL_NAMES), gethostname())

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        if not self.inverters:
            yield NEEDS_INVERTER
        if self.control.objective != "band" and any(meter.has_limit for meter in self.meters):
            cause = 'objective = "reference" holds no limit at a meter'
            yield Conflict("control", cause, 'Set objective = "band", or remove the limit.')
        limited = next((meter for meter in self.meters if meter.has_limit), None)
        if limited and self.watchdog.fallback != "fixed":
            cause = f'meter "{limited.name}" has a limit, which the fallback "release" would break'
            mend = (
                'Set fallback = "fixed" under [watchdog], with a fallback_p_pct that keeps it at zero load.'
            )
            yield Conflict("watchdog", cause, mend)
        yield from self._timing_conflicts()
        yield from self._control_room_conflicts()

    def _control_room_conflicts(self) -> Iterator[Conflict]:
        if self.control_room.mqtt and not self.mqtt:
            mend = "Add an [mqtt] table, with the broker's url and a topic."
            yield Conflict("control_room", "[control_room.mqtt] has no broker to take orders from", mend)
        listens = {f"[control_room.{name}]": each.listen for name, each in self.control_room.servers.items()}
        listens |= {"the status page": self.http.listen} if self.http.listen != "off" else {}
        for (name, listen), (other_name, other) in combinations(listens.items(), 2):
            if is_same_port(listen, other):
                cause = f"{name} listens on {listen}, and {other_name} on {other}"
                yield Conflict("control_room", cause, "Give each its own port.")
        for name, source in self.control_room.sources.items():
            if self.control.objective != "band":
                cause = f'objective = "reference" holds no orders from [control_room.{name}]'
                yield Conflict("control_room", cause, 'Set objective = "band", or remove the table.')
            if source.default_export_max_kw is not None and self.export_meter is None:
                cause = f"[control_room.{name}] has default_export_max_kw, but the site has no export meter"
                yield Conflict("control_room", cause, "Mark a [[meter]] with connection_point = true.")

    def _timing_conflicts(self) -> Iterator[Conflict]:
        period_s, timeouts = self.control.period_s, self.timeouts
        for key, periods, otherwise in (
            ("revert_after_s", 2, "a lease could end before it is renewed"),
            ("stale_after_s", 1, "a reading could be stale before the next is due"),
            ("hang_after_s", 2, "a healthy loop could count as hung"),
        ):
            given_s = getattr(timeouts, key)
            if given_s < periods * period_s:
                cause = f"{key} is {given_s:g} and period_s is {period_s:g}, so {otherwise}"
                yield Conflict("watchdog", cause, f"Raise {key} to at least {periods * period_s:g}.")


def load_site(path: Path) -> Site:
    """Read the site file alone, without the files that it names."""
    return read_toml(path, Site)
