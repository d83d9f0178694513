"""The table of orders. Each source has at most one order of each kind, and a new one replaces the old."""

import math
import time
from collections.abc import Iterator
from typing import Self

from pydantic import BaseModel, ConfigDict, Field

from edge_ctrl.config.site import Site
from edge_ctrl.observe.history.time_range import time_text
from edge_ctrl.observe.orders import Kind, Source
from edge_ctrl.runtime.orders.expiry import Expiry

KINDS: tuple[Kind, ...] = ("production", "export")


class Order(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    source: Source
    kind: Kind
    limit_kw: float = Field(ge=0)
    limit_pct: float | None = Field(default=None, ge=0, le=100)
    """If it is given, the limit is this share of the summed ratings, and follows them.

    `limit_kw` is then what it came to when it was given, and stands in while no rating is known.
    """
    until_s: float | None = None
    """On the monotonic clock, so that a jump of the wall clock does not move it. None is never."""
    until_unix_s: float | None = None
    """In its place, for an order that names a date. That ends when the wall clock shows it."""
    afterwards_pct: float | None = Field(default=None, ge=0, le=100)
    """The limit that takes its place when it lapses, as SunSpec's revert value does."""
    afterwards_kw: float = Field(default=0.0, ge=0)
    is_default: bool = False

    @classmethod
    def timed(cls, source: Source, kind: Kind, limit_kw: float, expiry: Expiry, now_s: float) -> Self:
        if expiry.unix_s is None:
            return cls(source=source, kind=kind, limit_kw=limit_kw, until_s=now_s + expiry.duration_s)
        return cls(source=source, kind=kind, limit_kw=limit_kw, until_unix_s=expiry.unix_s)

    def in_kw(self, rated_kw: float) -> float:
        return self.limit_kw if self.limit_pct is None or not rated_kw else rated_kw * self.limit_pct / 100

    def remaining_s(self, now_s: float) -> float:
        """Infinite if it lasts until it is changed."""
        if self.until_unix_s is not None:
            return self.until_unix_s - time.time()
        return math.inf if self.until_s is None else self.until_s - now_s

    def until_wall_time_s(self, now_s: float) -> float | None:
        remaining_s = self.remaining_s(now_s)
        return None if remaining_s == math.inf else round(time.time() + remaining_s, 3)

    def differs_only_in_expiry(self, other: "Order") -> bool:
        return other == self.model_copy(update={"until_s": other.until_s, "until_unix_s": other.until_unix_s})

    def successor(self) -> Self | None:
        if self.afterwards_pct is None:
            return None
        limits = {"limit_pct": self.afterwards_pct, "limit_kw": self.afterwards_kw}
        return self.model_copy(update={**limits, "until_s": None, "afterwards_pct": None})

    def __str__(self) -> str:
        limit = f"{self.limit_kw:g} kW" if self.limit_pct is None else f"{self.limit_pct:g} % of the ratings"
        return f"{self.kind} at most {limit}"

    def with_expiry(self, now_s: float) -> str:
        until = self.until_wall_time_s(now_s)
        return f"{self} until {'it is changed' if until is None else time_text(until)}"


class OrderTable(BaseModel):
    """All that has to survive a restart."""

    model_config = ConfigDict(defer_build=True)

    orders: list[Order] = Field(default_factory=list)
    lost_links: list[Source] = Field(default_factory=list)
    sunspec_settings: dict[str, int] = Field(default_factory=dict)
    """What a client last wrote to the SunSpec server's points, which its next order builds on."""
    taken_serials: dict[str, int] = Field(default_factory=dict)
    """For each file that `edge-ctrl order` writes, the serial of the last request taken from it."""
    ratings_kw: dict[str, float] = Field(default_factory=dict)
    """By the inverter's name, so that an order means the same after a restart at which one is silent."""

    def find(self, source: Source, kind: Kind) -> Order | None:
        return next((each for each in self.orders if (each.source, each.kind) == (source, kind)), None)

    def put(self, source: Source, kind: Kind, order: Order | None) -> Order | None:
        """Replace or remove an order, and return the one that was there."""
        old = self.find(source, kind)
        self.orders = [each for each in [*self.orders, order] if each and each is not old]
        return old

    def lapse(self, now_s: float) -> list[Order]:
        """End the orders whose time is over, and return them."""
        lapsed = [each for each in self.orders if each.remaining_s(now_s) <= 0]
        for order in lapsed:
            self.put(order.source, order.kind, order.successor())
        return lapsed

    def in_force(self, site: Site) -> list[Order]:
        """The orders, and the site file's defaults for the links that are lost."""
        return [*self.orders, *self._defaults(site)]

    def _defaults(self, site: Site) -> Iterator[Order]:
        for source, config in site.control_room.sources.items():
            limits_kw = config.default_production_max_kw, config.default_export_max_kw
            for kind, limit_kw in zip(KINDS, limits_kw, strict=True):
                if source in self.lost_links and limit_kw is not None:
                    yield Order(source=source, kind=kind, limit_kw=limit_kw, is_default=True)


def refusal(site: Site, kind: Kind) -> str | None:
    """Why this site cannot hold an order of that kind, if it cannot."""
    if site.control.objective != "band":
        return 'the site has objective = "reference", which holds no limits'
    if kind == "export" and site.export_meter is None:
        return "the site has no export meter"
    return None
