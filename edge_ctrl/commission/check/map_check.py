"""What follows from the register maps and topic maps that a site file names."""

from collections.abc import Iterator
from functools import cache
from string import Template

from device_drivers.mqtt.layout import LEASE_VARIABLE, P_VARIABLES
from device_drivers.profiles import profiles
from edge_ctrl.config.connections.register_map import map_of
from edge_ctrl.config.connections.topic_map import TopicMap, file_of
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.site import Site
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.problems import first_few


class Maps:
    """Reads each file once. It serves one check, since a file may change before the next."""

    def __init__(self) -> None:
        self._register_map = cache(map_of)
        self._topic_map = cache(lambda path: read_toml(path, TopicMap))

    def takes_no_limit(self, inverter: InverterConfig) -> bool:
        """Whether its map already shows that it will get no power limit, and so no fallback."""
        if inverter.driver == "mqtt":
            commands = self._topic_map(file_of(inverter)).commands
            named = [set(Template(each.payload).get_identifiers()) for each in commands]
            return not any(
                each & P_VARIABLES and (LEASE_VARIABLE in each or inverter.allow_no_revert) for each in named
            )
        layout = self._register_map(inverter.register_map)
        if layout is None:
            return False
        return layout.p_command is None or not (layout.p_command.timer or inverter.allow_no_revert)

    def floor_kw(self, inverter: InverterConfig, rated_kw: float) -> float:
        """The lowest limit that it is sent, as the files show it. A profile may be known only on contact."""
        least_kw = pct = 0.0
        if inverter.driver == "mqtt":
            topics = self._topic_map(file_of(inverter))
            least_kw, pct = topics.p_floor_kw, topics.p_floor_pct
        elif inverter.quirks and inverter.quirks.p_floor_pct is not None:
            pct = inverter.quirks.p_floor_pct
        elif layout := self._register_map(inverter.register_map):
            pct = layout.profile.p_floor_pct
        elif inverter.profile:
            pct = profiles()[inverter.profile.lower()].p_floor_pct
        return max(pct and rated_kw * pct / 100, least_kw)


def map_warnings(site: Site) -> Iterator[str]:
    lease_s, longer = site.timeouts.revert_after_s, dict[float, list[str]]()
    layout_of = cache(map_of)
    for inverter in site.inverters:
        layout = layout_of(inverter.register_map)
        shortest_s = layout.p_command.lease_range_s[0] if layout and layout.p_command else 0
        if shortest_s > lease_s and inverter.mode != "shadow":
            longer.setdefault(shortest_s, []).append(inverter.name)
    for shortest_s, names in longer.items():
        yield (
            f"A lease on {first_few(names)} lasts {shortest_s:g} s, not {lease_s:g} s, "
            "because that make honours no shorter time."
        )
