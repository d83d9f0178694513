"""What follows from the register maps that a site file names."""

from collections.abc import Iterator

from edge_ctrl.config.connections.register_map import map_of
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.site import Site
from edge_ctrl.problems import first_few


def takes_no_limit(inverter: InverterConfig) -> bool:
    """Whether its map already shows that it will get no power limit, and so no fallback."""
    layout = map_of(inverter.register_map)
    if layout is None:
        return False
    return layout.p_command is None or not (layout.p_command.timer or inverter.allow_no_revert)


def map_warnings(site: Site) -> Iterator[str]:
    lease_s, longer = site.timeouts.revert_after_s, dict[float, list[str]]()
    for inverter in site.inverters:
        layout = map_of(inverter.register_map)
        shortest_s = layout.p_command.lease_range_s[0] if layout and layout.p_command else 0
        if shortest_s > lease_s and inverter.mode != "shadow":
            longer.setdefault(shortest_s, []).append(inverter.name)
    for shortest_s, names in longer.items():
        yield (
            f"A lease on {first_few(names)} lasts {shortest_s:g} s, not {lease_s:g} s, "
            "because that make honours no shorter time."
        )
