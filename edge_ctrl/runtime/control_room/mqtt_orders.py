"""Takes orders from TOPIC/order/set, answers on TOPIC/order/reply, and keeps TOPIC/orders, retained."""

import asyncio
import json
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from device_drivers.contract import DeviceError
from device_drivers.mqtt.link import BrokerLink
from edge_ctrl.config.control_room import LARGEST_LIMIT_KW
from edge_ctrl.config.site import Site
from edge_ctrl.observe.orders import Kind
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.problems import InputError, printable
from edge_ctrl.runtime.control_room.interface import Service
from edge_ctrl.runtime.devices.mqtt_factory import load_broker
from edge_ctrl.runtime.orders.expiry import Expiry, at_date, checked_s, parse_until
from edge_ctrl.runtime.orders.table import KINDS, Order, refusal

_LONGEST_MESSAGE_BYTES = 1024
_MOST_WAITING = 16
_BETWEEN_ORDERS_S = 0.02
_RETRY_SECRETS_S = 5.0
_KEYS = ("production_max_kw", "export_max_kw", "for_s", "until", "cancel", "id")


class MqttOrders:
    """It has a connection of its own, so that a flood of orders cannot hold up the status or the alarms."""

    takes_orders = True

    def __init__(self, record: CycleRecord, service: Service) -> None:
        book, alarms = service.book, service.alarms
        assert record.site.mqtt
        self._site, self._config, self._book, self._alarms = record.site, record.site.mqtt, book, alarms
        self._order_topic = f"{self._config.topic}/order/set"
        self._link: BrokerLink | None = None
        self._waiting: asyncio.Queue[tuple[bytes, bool]] = asyncio.Queue(_MOST_WAITING)
        self._echoed: object = None

    def observe(self, record: CycleRecord) -> None:
        self._site, link = record.site, self._link
        if record.site.control_room.mqtt is None:
            self._withdraw()
            return
        if not link or not link.is_connected:
            return
        if link.refused:
            self._alarms.set("subscription", f"the broker refuses the subscription to {self._order_topic}")
            return
        self._alarms.clear("subscription", "the broker grants the subscription to the orders")
        self._book.hear("mqtt")
        # The measured power and the expiry's last digits change in every cycle, and are no news.
        news = [(each.source, each.kind, each.limit_kw, each.state, each.why) for each in record.orders]
        summary = link.logins, self._book.clock_jumps, news, list(self._book.table.orders)
        if summary != self._echoed:
            echo = {"wall_time_s": round(record.wall_time_s, 3), "orders": list(map(asdict, record.orders))}
            with suppress(DeviceError):
                link.send(f"{self._config.topic}/orders", json.dumps(echo).encode(), retain=True)
                self._echoed = summary

    def _withdraw(self) -> None:
        """Nothing will update the retained echo any more, so it would show ended orders for ever."""
        self._alarms.clear("subscription", "orders are no longer taken from the broker")
        if self._link:
            with suppress(DeviceError):
                self._link.send(f"{self._config.topic}/orders", b"", retain=True)

    async def run(self) -> None:
        link = self._link = await self._make_link()
        link.join(self, self._take, [self._order_topic])
        try:
            while True:
                reply = self._act_on(*await self._waiting.get())
                await self._book.saved()
                with suppress(DeviceError):
                    link.send(f"{self._config.topic}/order/reply", json.dumps(reply).encode())
                await asyncio.sleep(_BETWEEN_ORDERS_S)
        finally:
            await link.close()

    async def _make_link(self) -> BrokerLink:
        while True:
            # The files were good when the site file was read. Until they are again, the link counts as lost.
            with suppress(InputError):
                return BrokerLink(await asyncio.to_thread(load_broker, self._config.url, self._config))
            await asyncio.sleep(_RETRY_SECRETS_S)

    def _take(self, _topic: str, payload: bytes, is_retained: bool) -> None:
        # An empty message only clears a retained one.
        if payload:
            if self._waiting.full():
                self._waiting.get_nowait()
                self._alarms.note("order_refused", "orders from mqtt come too fast, so the oldest is dropped")
            self._waiting.put_nowait((payload[: _LONGEST_MESSAGE_BYTES + 1], is_retained))

    def _act_on(self, payload: bytes, is_retained: bool) -> dict[str, object]:
        request: dict[str, Any] = {}
        try:
            request = _parsed(payload)
            if is_retained:
                raise ValueError("it is the broker's retained copy, which may be of any age")
            changes = _changes(request, self._site)
        except ValueError as error:
            self._alarms.note("order_refused", f"an order from mqtt is refused, because {error}")
            return {"id": request.get("id"), "accepted": False, "why": str(error)}
        for kind, order in changes.items():
            if order:
                self._book.place(order)
            else:
                self._book.cancel("mqtt", kind)
        return {"id": request.get("id"), "accepted": True, "why": None}


def _parsed(payload: bytes) -> dict[str, Any]:
    if len(payload) > _LONGEST_MESSAGE_BYTES:
        raise ValueError(f"it is longer than {_LONGEST_MESSAGE_BYTES} bytes")
    try:
        request = json.loads(payload)
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise ValueError("it is not a JSON object")
    if not isinstance(request.get("id"), str | int | None):
        raise ValueError("id must be a text or a whole number")
    return request


def _changes(request: dict[str, Any], site: Site) -> dict[Kind, Order | None]:
    """The new order of each kind that the request names, or None to cancel. ValueError says why not."""
    if unknown := sorted(request.keys() - _KEYS):
        raise ValueError(f'the key "{printable(unknown[0][:40])}" is not one of {", ".join(_KEYS)}')
    if "cancel" in request:
        if request["cancel"] is not True or request.keys() - {"cancel", "id"}:
            raise ValueError("cancel must be true, and stand alone")
        return dict.fromkeys(KINDS)
    changes: dict[Kind, Order | None] = {}
    for kind in KINDS:
        if (key := f"{kind}_max_kw") in request:
            if not _is_number(request[key]) or not 0 <= request[key] <= LARGEST_LIMIT_KW:
                raise ValueError(f"{key} must be a number from 0 to {LARGEST_LIMIT_KW:,.0f}")
            if cause := refusal(site, kind):
                raise ValueError(cause)
            now_s = asyncio.get_running_loop().time()
            changes[kind] = Order.timed("mqtt", kind, request[key], _expiry(request), now_s)
    if not changes:
        raise ValueError("it has neither production_max_kw nor export_max_kw")
    return changes


def _expiry(request: dict[str, Any]) -> Expiry:
    if ("for_s" in request) == ("until" in request):
        raise ValueError("a limit needs either for_s or until")
    key = "for_s" if "for_s" in request else "until"
    try:
        if _is_number(value := request[key]):
            return Expiry(checked_s(value)) if key == "for_s" else at_date(value, time.time())
        # A time of day alone would turn a late message into an order for a whole day.
        if key == "until" and isinstance(value, str) and value[:4].isdigit():
            return parse_until(value, time.time())
        raise ValueError(
            "is not a number" if key == "for_s" else "is neither a Unix time nor a date and time"
        )
    except ValueError as error:
        raise ValueError(f"{key} {error}") from None


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
