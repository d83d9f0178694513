"""The orders in force, as the observers see them."""

from dataclasses import dataclass
from typing import Literal

Source = Literal["operator", "sunspec", "iec104", "mqtt"]
"""Where an order came from. The operator's come from `edge-ctrl order`."""
Kind = Literal["production", "export"]
"""What an order limits: the inverters' summed power, or the power that the export meter measures."""
Compliance = Literal["met", "settling", "unmet"]


@dataclass(frozen=True, slots=True)
class OrderStatus:
    source: Source
    kind: Kind
    limit_kw: float
    until_wall_time_s: float | None
    """When it lapses, by the wall clock as that reads now. None if it lasts until it is changed."""
    is_default: bool
    """Whether this is the site file's default for a source whose link is lost."""
    is_tightest: bool
    """Whether no other order of its kind is lower."""
    actual_kw: float | None
    """The production or the export. None if that is not measured."""
    state: Compliance
    why: str | None
    """A phrase that says why it is not met. None while it is."""
