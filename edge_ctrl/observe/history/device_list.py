"""The devices that a part of the history describes, with their modes and the band at that time."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats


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
    ignored: tuple[str, ...] = ()
    """The devices whose voltage is recorded, but is no part of the site's figures."""

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(
            inverters=tuple(inverter.name for inverter in site.inverters),
            meters=tuple(meter.name for meter in site.meters),
            active=tuple(map(site.is_active, site.inverters)),
            v_min_pu=site.control.v_min_pu,
            v_max_pu=site.control.v_max_pu,
            v_nominal_v=tuple(device.v_nominal_v for device in site.devices),
            ignored=tuple(device.name for device in site.devices if device.ignore_voltage),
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


def by_name(values: Floats, old: Sequence[Hashable], new: Sequence[Hashable], filler: float) -> Floats:
    """Rearrange the last axis from the `old` devices to the `new` ones. One that has joined gets `filler`."""
    place = {name: index for index, name in enumerate(old)}
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), filler, values.dtype)], axis=-1)
    return padded[..., [place.get(name, len(old)) for name in new]]
