"""The connection that all users of one broker share. It reconnects for as long as it has a user."""

import asyncio
import contextlib
import random
from collections.abc import Collection
from typing import Protocol

from device_drivers.contract import DeviceError
from device_drivers.mqtt.broker import Broker
from device_drivers.mqtt.session import Farewell, Session

_SHORTEST_PAUSE_S = 0.2
_LONGEST_PAUSE_S = 5.0
_TOPICS_PER_REQUEST = 100
_NOT_CONNECTED = "not connected"


class Listener(Protocol):
    def __call__(self, topic: str, payload: bytes, retained: bool, /) -> None:
        """`retained` marks the broker's stored copy, which may be of any age."""


class BrokerLink:
    def __init__(self, broker: Broker, farewell: Farewell | None = None) -> None:
        self.broker = broker
        self.logins = 0
        self.failure: str | None = None
        """Why there is no connection, whenever there is none. None during the first attempt."""
        self.refused: set[str] = set()
        """Topics that the broker would not let us subscribe to."""
        self._farewell = farewell
        self._users: dict[object, tuple[Listener | None, Collection[str]]] = {}
        self._listeners: dict[str, list[Listener]] = {}
        self._unsubscribed: set[str] = set()
        self._session: Session | None = None
        self._task: asyncio.Task[None] | None = None
        self._wanted = asyncio.Event()
        self._waiters: list[asyncio.Future[str | None]] = []

    @property
    def is_connected(self) -> bool:
        self._raise_bug()
        return self._session is not None and not self._session.is_lost

    def join(self, user: object, listener: Listener | None = None, topics: Collection[str] = ()) -> None:
        """Start connecting, if nobody has. Joining again asks for the retained messages again."""
        self._raise_bug()
        self._forget(user)
        self._users[user] = listener, topics
        if listener is not None:
            for topic in topics:
                self._listeners.setdefault(topic, []).append(listener)
        self._unsubscribed.update(topics)
        self._wanted.set()
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._stay_connected(), name=f"broker {self.broker}")

    async def leave(self, user: object) -> None:
        """The last user to leave waits until the connection is closed."""
        self._forget(user)
        while not self._users and self._task is not None and not self._task.done():
            await self._next_turn()

    async def close(self) -> None:
        for user in list(self._users):
            self._forget(user)
        await self.leave(self)

    async def confirm(self, topics: Collection[str] = ()) -> None:
        """Wait until the broker has all that was sent, and `topics` are subscribed.

        Without a connection, this waits for the outcome of the next attempt.
        """
        self._raise_bug()
        failure = await self._next_turn() if self._users else _NOT_CONNECTED
        self._raise_bug()
        if failure is None and (refused := self.refused.intersection(topics)):
            failure = f"the subscription to {min(refused)} was refused"
        if failure is not None:
            raise self._error(failure)

    def require_connection(self) -> None:
        self._live_session()

    def send(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Publish on the present connection, or raise DeviceError. Nothing waits for the next one."""
        session = self._live_session()
        try:
            session.send(topic, payload, retain=retain)
        except DeviceError as error:
            raise self._error(str(error)) from None

    def _live_session(self) -> Session:
        if not self.is_connected or self._session is None:
            raise self._error(self.failure or _NOT_CONNECTED)
        return self._session

    def _error(self, failure: str) -> DeviceError:
        return DeviceError(f"broker {self.broker}: {failure}")

    def _raise_bug(self) -> None:
        if self._task is not None and self._task.done() and not self._task.cancelled():
            # Raised once, so that the link can still carry the releases that follow a bug.
            ended, self._task = self._task, None
            ended.result()

    def _forget(self, user: object) -> None:
        listener, topics = self._users.pop(user, (None, ()))
        if listener is not None:
            for topic in topics:
                self._listeners[topic].remove(listener)

    def _dispatch(self, topic: str, payload: bytes, retained: bool) -> None:
        for listener in self._listeners.get(topic, ()):
            listener(topic, payload, retained)

    def _next_turn(self) -> asyncio.Future[str | None]:
        waiter: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        self._wanted.set()
        return waiter

    def _end_turn(self, failure: str | None, count: int | None = None) -> None:
        for waiter in self._waiters[:count]:
            if not waiter.done():
                waiter.set_result(failure)
        del self._waiters[:count]

    async def _stay_connected(self) -> None:
        loop = asyncio.get_running_loop()
        pause_s = _SHORTEST_PAUSE_S
        try:
            while self._users:
                began_s = loop.time()
                try:
                    await self._connect_once()
                except DeviceError as error:
                    self.failure = str(error)
                    self._end_turn(self.failure)
                    lasted = loop.time() - began_s > 2 * _LONGEST_PAUSE_S
                    pause_s = _SHORTEST_PAUSE_S if lasted else min(2 * pause_s, _LONGEST_PAUSE_S)
                    await self._pause(pause_s * random.uniform(0.5, 1))
        finally:
            self._end_turn(_NOT_CONNECTED)

    async def _pause(self, pause_s: float) -> None:
        """Someone who waits for the connection shortens the pause, but never to nothing."""
        self._wanted.clear()
        if self._users:
            await asyncio.sleep(_SHORTEST_PAUSE_S)
        if self._users:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause_s - _SHORTEST_PAUSE_S):
                    await self._wanted.wait()

    async def _connect_once(self) -> None:
        session = Session(self.broker, self._farewell, self._dispatch, self._wanted.set)
        try:
            await session.log_in()
            self.logins += 1
            self._session, self.failure = session, "the connection was lost"
            self._unsubscribed = {topic for topic, listeners in self._listeners.items() if listeners}
            while self._users:
                await self._take_turn(session)
            self._session = None
            if self._farewell:
                # A broker sends no will after a clean exit.
                session.send(*self._farewell, retain=True)
            await session.log_out()
        finally:
            self._session = None
            await session.discard()

    async def _take_turn(self, session: Session) -> None:
        """One exchange with the broker serves everyone who was waiting when it began."""
        self._wanted.clear()
        waiting = len(self._waiters)
        topics, self._unsubscribed = sorted(self._unsubscribed), set()
        self.refused.difference_update(topics)
        for start in range(0, len(topics), _TOPICS_PER_REQUEST):
            self.refused |= await session.listen_to(topics[start : start + _TOPICS_PER_REQUEST])
        # This also lets the retained messages of a new subscription arrive first.
        await session.round_trip()
        self._end_turn(None, waiting)
        await self._wanted.wait()
