"""The relay's file. It is a site file without a controller, so `release` and `resume` accept it too."""

from collections.abc import Iterator
from pathlib import Path

from edge_ctrl.config.connections.mqtt import StatusConfig
from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.limits import MeterLimits
from edge_ctrl.config.section import Conflict, Section
from edge_ctrl.config.site import Installation, Site
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.config.watchdog import Timeouts

# The default lease is short, because a command stays in force for that long after the relay is killed.
_SHORTEST_USUAL_REVERT_S = 5.0
_REVERT_PERIODS = 5
_CONTROLLERS_KEYS = (
    *("weight", "p_ramp_kw_per_s", "q_ramp_kvar_per_s", "v_offset_pu", "ignore_voltage"),
    *MeterLimits.model_fields,
)


class RelayFile(Site):
    mqtt: StatusConfig

    @property
    def timeouts(self) -> Timeouts:
        usual_s = max(_REVERT_PERIODS * self.control.period_s, _SHORTEST_USUAL_REVERT_S)
        watchdog = self.watchdog.model_copy(
            update={"revert_after_s": self.watchdog.revert_after_s or usual_s}
        )
        return watchdog.timeouts(ControlConfig(period_s=self.control.period_s, response_time_s=0))

    def conflicts(self) -> Iterator[Conflict]:
        yield from Installation.conflicts(self)
        yield from self._timing_conflicts()
        yield from _unused(self, "", {*Installation.model_fields, "control", "mqtt"})
        yield from _unused(self.control, "control", {"period_s"})
        yield from _unused(self.watchdog, "watchdog", {"revert_after_s", "hang_after_s"})
        if not self.devices:
            mend = "Add an [[inverter]] or a [[meter]] table; `edge-ctrl scan URL` drafts one."
            yield Conflict("inverter", "the relay has no inverter or meter", mend)
        for device in self.devices:
            table = "inverter" if isinstance(device, InverterConfig) else "meter"
            place = f'{table} "{device.name}"'
            if device.driver == "mqtt":
                yield Conflict(table, f"{place} is on a broker already", "List it in the site file alone.")
            if set(device.name) & set("/+#"):
                yield Conflict(table, f"{place} cannot be part of a topic", "Name it without /, + and #.")
            yield from _unused(device, place, set(type(device).model_fields) - set(_CONTROLLERS_KEYS))


def _unused(section: Section, place: str, used: set[str]) -> Iterator[Conflict]:
    for key in sorted(section.model_fields_set - used):
        mend = "Remove it: it belongs in the controller's site file."
        yield Conflict(place or key, f"{key} has no effect in a relay", mend)


def load_relay(path: Path) -> RelayFile:
    return read_toml(path, RelayFile)
