"""Which devices a stretch of history describes, and under which rules they ran."""

from dataclasses import dataclass
from typing import Self

from edge_ctrl.config.site import Site


@dataclass(frozen=True, slots=True)
class DeviceList:
    inverters: tuple[str, ...]
    meters: tuple[str, ...]
    active: tuple[bool, ...]
    """Per inverter: false in shadow mode, where its setpoints were not sent."""
    v_min_pu: float
    v_max_pu: float

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(
            inverters=tuple(inverter.name for inverter in site.inverters),
            meters=tuple(meter.name for meter in site.meters),
            active=tuple(map(site.is_active, site.inverters)),
            v_min_pu=site.control.v_min_pu,
            v_max_pu=site.control.v_max_pu,
        )

    @property
    def devices(self) -> tuple[str, ...]:
        return self.inverters + self.meters
