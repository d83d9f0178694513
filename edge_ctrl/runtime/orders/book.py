"""The orders of the running service. Every source places its orders here, and each cycle reads them."""

import asyncio
from collections.abc import Sequence

from edge_ctrl.config.control_room import SourceConfig
from edge_ctrl.config.site import Site
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.orders import Kind, Source
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.orders.files import Found
from edge_ctrl.runtime.orders.keeper import TableKeeper
from edge_ctrl.runtime.orders.table import KINDS, Order, OrderTable
from edge_ctrl.runtime.state.site_lock import SiteLock

_REMOTE_SOURCES: tuple[Source, ...] = ("sunspec", "iec104", "mqtt")


class OrderBook:
    def __init__(self, site_lock: SiteLock, alarms: AlarmBoard) -> None:
        self._alarms = alarms
        self._keeper = TableKeeper(site_lock, alarms, self._take_requests)
        self._heard_at_s: dict[Source, float] = {}
        self._fleet: Fleet | None = None

    @property
    def table(self) -> OrderTable:
        """Change its orders only through this book."""
        return self._keeper.table

    @property
    def clock_jumps(self) -> int:
        """It rises whenever the wall clock jumps, which moves the expiries that are shown."""
        return self._keeper.clock_jumps

    async def open(self) -> None:
        await self._keeper.open()
        for order in self.table.orders:
            if order.remaining_s(_now_s()) > 0:
                self._note(order.source, f"{order.with_expiry(_now_s())}, is in force at the start")

    async def close(self) -> None:
        await self._keeper.close()

    def place(self, order: Order) -> None:
        self.hear(order.source)
        old = self.table.put(order.source, order.kind, order)
        if order != old:
            self._keeper.save_order(order)
        # A remote source may renew its order every few seconds, which is no news.
        if str(order) != str(old) or order.source == "operator":
            self._note(order.source, order.with_expiry(_now_s()))
        self._alarms.clear("orders_damaged", "an order has been given since")

    def cancel(self, source: Source, kind: Kind, how: str = "is cancelled") -> None:
        if old := self.table.put(source, kind, None):
            self._keeper.save_soon()
            self._note(source, f"{old} {how}")

    def keep_sunspec_settings(self, settings: dict[str, int]) -> None:
        if settings != self.table.sunspec_settings:
            self.table.sunspec_settings = settings
            self._keeper.save_soon()

    def remember_ratings(self, site: Site, fleet: Fleet, devices: Sequence[DeviceStatus]) -> None:
        """Call this in every cycle. It keeps each inverter's `last_rated_kw`."""
        if fleet is self._fleet:
            return
        self._fleet, ratings_kw = fleet, {}
        for inverter, rated_kw in zip(devices, fleet.rated_kw.tolist(), strict=False):
            inverter.last_rated_kw = rated_kw or self.table.ratings_kw.get(inverter.name)
            if inverter.last_rated_kw:
                ratings_kw[inverter.name] = inverter.last_rated_kw
        if ratings_kw != self.table.ratings_kw:
            self.table.ratings_kw = ratings_kw
            # Any other site saves them with its first order.
            if self.table.orders or site.control_room.sources:
                self._keeper.save_soon()

    async def saved(self) -> None:
        """Await this before confirming an order, so that what was confirmed survives a kill."""
        await self._keeper.saved()

    def hear(self, source: Source) -> None:
        """Note that the source's link is alive."""
        self._heard_at_s[source] = _now_s()
        self._end_link_loss(source, "is back")

    def in_force(self, site: Site, now_s: float) -> list[Order]:
        """Call this in every cycle. It ends the orders that have lapsed, and judges the links."""
        self._keeper.check(now_s)
        for order in self.table.lapse(now_s):
            self._keeper.save_soon()
            successor = order.successor()
            self._note(
                order.source, f"{order} has lapsed" + (f", and {successor} follows" if successor else "")
            )
        for source in _REMOTE_SOURCES:
            self._judge_link(source, site, now_s)
        return self.table.in_force(site)

    def _judge_link(self, source: Source, site: Site, now_s: float) -> None:
        config: SourceConfig | None = getattr(site.control_room, source)
        if config is None:
            self._heard_at_s.pop(source, None)
            self._end_link_loss(source, "is no longer in the site file")
            self._cancel_all(source, "ends, because its source is no longer in the site file")
            return
        # A link that is only looked at once in each cycle must not count as lost between two cycles.
        timeout_s = max(config.link_timeout_s, 2 * site.control.period_s)
        is_silent = now_s - self._heard_at_s.setdefault(source, now_s) > timeout_s
        if is_silent and source not in self.table.lost_links:
            self.table.lost_links.append(source)
            self._keeper.save_soon()
            for order in self.table.in_force(site):
                if order.is_default and order.source == source:
                    self._note(source, f"{order} while the link is lost")
        if source in self.table.lost_links:
            if config.on_link_loss == "cancel":
                self._cancel_all(source, "ends, because the link is lost")
            text = f"the {source} link to the control room has been silent for {timeout_s:g} s"
            self._alarms.set(f"{source}_link", text)

    def _end_link_loss(self, source: Source, how: str) -> None:
        if source in self.table.lost_links:
            self.table.lost_links.remove(source)
            self._keeper.save_soon()
            self._alarms.clear(f"{source}_link", f"the {source} link {how}, so no default limit applies")

    def _cancel_all(self, source: Source, how: str) -> None:
        for kind in KINDS if self.table.orders else ():
            self.cancel(source, kind, how)

    def _take_requests(self, found: Found) -> None:
        for source, kind, order in found.take_requests(self.table, _now_s()):
            self._keeper.save_soon()
            if order:
                self.place(order)
            else:
                self.cancel(source, kind, "is cancelled by the operator")
                self._alarms.clear("orders_damaged", "the operator has cancelled the orders since")

    def _note(self, source: Source, text: str) -> None:
        self._alarms.note("order", f"order from {source}: {text}")


def _now_s() -> float:
    return asyncio.get_running_loop().time()
