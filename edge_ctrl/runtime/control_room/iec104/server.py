"""Serves the points to each connected control room, and takes its setpoints as orders."""

import asyncio
from collections.abc import Iterable
from datetime import UTC, datetime

from hat.drivers import iec104
from hat.drivers.iec104.encoder import Encoder

from edge_ctrl.config.control_room import LARGEST_LIMIT_KW
from edge_ctrl.observe.orders import Kind
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.runtime.control_room.iec104.points import (
    POINTS,
    Values,
    cycle_values,
    has_changed,
    order_values,
    type_ids_text,
)
from edge_ctrl.runtime.control_room.iec104.transport import connection_over
from edge_ctrl.runtime.control_room.interface import Service
from edge_ctrl.runtime.control_room.tcp_server import Client, TcpServer
from edge_ctrl.runtime.orders.table import KINDS, Order, refusal
from edge_ctrl.runtime.orders.totals import summed_ratings_kw

_Asked, _Answer = iec104.CommandReqCause, iec104.CommandResCause
_BROADCAST_ADDRESS = 0xFFFF
_STATION_INTERROGATION = 20
_LARGEST_FLOAT = 1e38
# A measurement that has moved less than its deadband is still sent this often.
_REFRESH_S = 60.0


class Iec104Server:
    takes_orders = True

    def __init__(self, record: CycleRecord, service: Service) -> None:
        book, alarms = service.book, service.alarms
        config = record.site.control_room.iec104
        assert config
        self._config, self._book, self._alarms = config, book, alarms
        self._addresses: dict[str, int] = dict(config.addresses)
        self._names = {address: name for name, address in self._addresses.items()}
        self._server = TcpServer("iec104", config, alarms, self._serve)
        self._news: dict[iec104.Connection, asyncio.Event] = {}
        """For each connection: set when a value may have changed."""
        self.observe(record)

    def observe(self, record: CycleRecord) -> None:
        self._record = record
        self._cycle_values: Values = {}
        # The link layer tests each connection, and closes one whose other end has gone.
        if any(connection.is_enabled for connection in self._news):
            self._book.hear("iec104")
        self._announce()

    async def run(self) -> None:
        await self._server.run()

    def _announce(self) -> None:
        for news in self._news.values():
            news.set()

    def _values(self) -> Values:
        self._cycle_values = self._cycle_values or cycle_values(self._record)
        return self._cycle_values | order_values(self._record, self._book.table)

    async def _serve(self, client: Client) -> None:
        connection = connection_over(client)
        self._news[connection] = asyncio.Event()
        sent: Values = {}
        reporting = connection.async_group.spawn(self._report_changes, connection, sent)
        try:
            while not reporting.done():
                for message in await _receive(connection):
                    await connection.send(await self._answer(message, sent))
                    self._announce()
            if not reporting.cancelled():
                reporting.result()
        finally:
            del self._news[connection]
            await connection.async_close()

    async def _report_changes(self, connection: iec104.Connection, sent: Values) -> None:
        """A slow client gets the latest values when it is ready, so nothing piles up for it."""
        news, loop = self._news[connection], asyncio.get_running_loop()
        refreshed_at_s = loop.time()
        try:
            while True:
                await news.wait()
                news.clear()
                if not connection.is_enabled or loop.time() - refreshed_at_s > _REFRESH_S:
                    refreshed_at_s = loop.time()
                    sent.clear()
                if connection.is_enabled:
                    values = self._values()
                    changed = [
                        name
                        for name, value in values.items()
                        if name not in sent or has_changed(name, value, sent[name], values["rated_kw"] or 0)
                    ]
                    await connection.send(self._data(changed, values, iec104.DataResCause.SPONTANEOUS, sent))
        except ConnectionError:
            return

    async def _answer(self, message: iec104.Msg, sent: Values) -> list[iec104.Msg]:
        is_for_all = isinstance(message, iec104.InterrogationMsg | iec104.ClockSyncMsg)
        if is_for_all and message.asdu_address == _BROADCAST_ADDRESS:
            message = message._replace(asdu_address=self._config.common_address)
        if message.asdu_address != (own := self._config.common_address):
            if isinstance(message, iec104.CommandMsg):
                self._note_refusal(
                    f"it is for common address {message.asdu_address}, and this station has {own}"
                )
            return _refused(message, _Answer.UNKNOWN_ASDU_ADDRESS)
        self._book.hear("iec104")
        if isinstance(message, iec104.ReadMsg):
            values = self._values()
            if (name := self._names.get(message.io_address)) in values:
                return self._data([str(name)], values, iec104.DataResCause.REQUEST, sent)
            return _refused(message, _Answer.UNKNOWN_IO_ADDRESS)
        if not (is_for_all or isinstance(message, iec104.CommandMsg | iec104.TestMsg)):
            return _refused(message, _Answer.UNKNOWN_TYPE)
        if getattr(message.cause, "name", None) != "ACTIVATION":
            if message.cause is _Asked.DEACTIVATION:
                return [message._replace(cause=_Answer.DEACTIVATION_CONFIRMATION)]
            return _refused(message, _Answer.UNKNOWN_CAUSE)
        if isinstance(message, iec104.CommandMsg):
            return await self._command(message)
        return self._activate(message, sent)

    def _activate(self, message: iec104.Msg, sent: Values) -> list[iec104.Msg]:
        confirmation = message._replace(cause=_Answer.ACTIVATION_CONFIRMATION)
        if isinstance(message, iec104.ClockSyncMsg):
            # The gateway's clock is not ours to set, so the answer tells the time that it has.
            return [confirmation._replace(time=_time_tag())]
        if isinstance(message, iec104.TestMsg):
            return [confirmation]
        if message.request != _STATION_INTERROGATION:
            return _refused(message, _Answer.ACTIVATION_CONFIRMATION)
        values = self._values()
        data = self._data(values, values, iec104.DataResCause.INTERROGATED_STATION, sent)
        return [confirmation, *data, message._replace(cause=_Answer.ACTIVATION_TERMINATION)]

    async def _command(self, message: iec104.CommandMsg) -> list[iec104.Msg]:
        name, command = self._names.get(message.io_address), message.command
        if name is None or POINTS[name].kind not in ("setpoint", "command"):
            self._note_refusal(f"{message.io_address} is not the address of a setpoint or a command")
            return _refused(message, _Answer.UNKNOWN_IO_ADDRESS)
        if not isinstance(
            command, iec104.SingleCommand if name == "cancel_orders" else iec104.FloatingCommand
        ):
            self._note_refusal(f"{name} takes only type {type_ids_text(name)}")
            return _refused(message, _Answer.UNKNOWN_TYPE)
        if cause := self._why_refused(name, message):
            self._note_refusal(cause)
            return _refused(message, _Answer.ACTIVATION_CONFIRMATION)
        confirmation = message._replace(cause=_Answer.ACTIVATION_CONFIRMATION)
        if command.select:
            return [confirmation]
        self._execute(name, command.value.value)
        await self._book.saved()
        return [confirmation, message._replace(cause=_Answer.ACTIVATION_TERMINATION)]

    def _note_refusal(self, cause: str) -> None:
        self._alarms.note("order_refused", f"an order from iec104 is refused, because {cause}")

    def _why_refused(self, name: str, message: iec104.CommandMsg) -> str | None:
        value = message.command.value.value
        if message.is_test or message.is_negative_confirm:
            return "it is marked as a test, or as negative"
        if name == "cancel_orders":
            return None if value else "cancel_orders takes only ON"
        largest = 100 if name.endswith("_pct") else LARGEST_LIMIT_KW
        if not 0 <= value <= largest:
            return f"{name} must be from 0 to {largest:,.0f}, and is {value:g}"
        return refusal(self._record.site, _kind_of(name))

    def _execute(self, name: str, value: float) -> None:
        is_share, valid_for_s = name.endswith("_pct"), self._config.valid_for_s
        if name == "cancel_orders" or (is_share and value == 100):
            for kind in KINDS if name == "cancel_orders" else (_kind_of(name),):
                self._book.cancel("iec104", kind)
            return
        rated_kw = summed_ratings_kw(self._record)
        self._book.place(
            Order(
                source="iec104",
                kind=_kind_of(name),
                limit_kw=rated_kw * value / 100 if is_share else value,
                limit_pct=value if is_share else None,
                until_s=asyncio.get_running_loop().time() + valid_for_s if valid_for_s else None,
            )
        )

    def _data(
        self, names: Iterable[str], values: Values, cause: iec104.DataResCause, sent: Values
    ) -> list[iec104.Msg]:
        # The standard allows no time tag in the answer to an interrogation.
        has_tag = self._config.time_tags and cause is iec104.DataResCause.SPONTANEOUS
        tag, common_address, messages = _time_tag() if has_tag else None, self._config.common_address, []
        for name in names:
            sent[name] = values[name]
            data = _encoded(values[name])
            messages.append(iec104.DataMsg(False, 0, common_address, self._addresses[name], data, tag, cause))
        return messages


async def _receive(connection: iec104.Connection) -> list[iec104.Msg]:
    try:
        messages: list[iec104.Msg] = await connection.receive()
        # The decoder lets some messages pass that are cut short. Those could not be mirrored in an answer.
        list(Encoder().encode(messages))
    except ConnectionError:
        raise
    except Exception as error:
        # The decoder raises all sorts of errors for a malformed message.
        raise ConnectionAbortedError from error
    if not connection.is_enabled or len(messages) != 1:
        raise ConnectionAbortedError("a request needs STARTDT before it, and holds one object")
    return messages


def _refused(message: iec104.Msg, cause: iec104.CommandResCause) -> list[iec104.Msg]:
    if isinstance(message, iec104.DataMsg | iec104.InitializationMsg):
        raise ConnectionAbortedError("only a server sends these")
    if hasattr(message, "is_negative_confirm"):
        message = message._replace(is_negative_confirm=True)
    return [message._replace(cause=cause)]


def _kind_of(setpoint_name: str) -> Kind:
    return "export" if "export" in setpoint_name else "production"


def _encoded(value: float | bool | None) -> iec104.Data:
    if isinstance(value, bool):
        quality = iec104.IndicationQuality(invalid=False, not_topical=False, substituted=False, blocked=False)
        return iec104.SingleData(iec104.SingleValue(int(value)), quality)
    is_valid = value is not None and abs(value) < _LARGEST_FLOAT
    quality = iec104.MeasurementQuality(
        invalid=not is_valid, not_topical=False, substituted=False, blocked=False, overflow=False
    )
    return iec104.FloatingData(iec104.FloatingValue(value if is_valid else 0.0), quality)


def _time_tag() -> iec104.Time:
    """In the gateway's local time."""
    return iec104.time_from_datetime(datetime.now(UTC))
