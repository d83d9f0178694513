"""The devices that a part of the history describes, with their modes and the band at that time."""

from dataclasses import dataclass
from typing import Self

from edge_ctrl.config.site import Site


@dataclass(frozen=True, slots=True)
class DeviceList:
    inverters: tuple[str, ...]
    meters: tuple[str, ...]
    active: tuple[bool, ...]
    """For each inverter, whether its setpoints were sent. It is false in shadow mode."""
    v_min_pu: float
    v_max_pu: float
    v_nominal_v: tuple[float, ...] = ()
    """For each device. Format 1 did not store it."""

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(
            inverters=tuple(inverter.name for inverter in site.inverters),
            meters=tuple(meter.name for meter in site.meters),
            active=tuple(map(site.is_active, site.inverters)),
            v_min_pu=site.control.v_min_pu,
            v_max_pu=site.control.v_max_pu,
            v_nominal_v=tuple(device.v_nominal_v for device in site.devices),
        )

    @property
    def devices(self) -> tuple[str, ...]:
        return self.inverters + self.meters

    @property
    def modes(self) -> tuple[str, ...]:
        """For each device: "active", "shadow" or "meter"."""
        return tuple("active" if active else "shadow" for active in self.active) + ("meter",) * len(
            self.meters
        )
