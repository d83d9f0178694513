"""Event loops whose clock jumps over every wait, so that hours of service take seconds.

Threads run in line, and on `VirtualLoop` TCP becomes pipes in memory, since the kernel's timing would make
a seed's outcome depend on the machine. tests/process covers the same code on real sockets and the real clock.
"""

import asyncio
import functools
import itertools
import selectors
from collections import deque
from types import SimpleNamespace
from unittest.mock import patch

_LATENCY_S = 0.001
_MIDNIGHT_UNIX_S = 1_780_272_000


class _JumpingSelector(selectors.DefaultSelector):
    now_s = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "everything waits for something that cannot happen"
        # Real time never stands still, and a timer that rounding left just ahead has to come due.
        self.now_s += timeout + 1e-7 * (timeout > 0)
        return []


class _LoopbackSelector(selectors.DefaultSelector):
    now_s = 0.0

    def select(self, timeout=None):
        # On the loopback, what one side has sent is already there for the other.
        ready = super().select(0 if timeout is not None else None)
        self.now_s += 0 if ready else timeout or 0
        return ready


class _PipeEnd(asyncio.Transport):
    def __init__(self, loop, protocol):
        super().__init__()
        self._loop, self._protocol = loop, protocol
        self._inbox = deque()
        self._is_closing = False
        self.peer = None

    def write(self, data):
        if not self._is_closing:
            self.peer._send(bytes(data))

    def close(self):
        if not self._is_closing:
            self._is_closing = True
            self._loop.pipes.pop(self, None)
            self._loop.call_soon(self._protocol.connection_lost, None)
            self.peer._send(None)

    abort = close

    def is_closing(self):
        return self._is_closing

    def _send(self, data):
        self._inbox.append(data)
        self._loop.call_later(_LATENCY_S, self._deliver)

    def _deliver(self):
        data = self._inbox.popleft()
        if data is None:
            self.close()
        elif not self._is_closing:
            self._protocol.data_received(data)


class JumpingLoop(asyncio.SelectorEventLoop):
    """With real sockets and signals. Both ends of a socket must be on this loop."""

    def __init__(self, selector_type=_LoopbackSelector):
        self._jumping = selector_type()
        super().__init__(self._jumping)

    def time(self):
        return self._jumping.now_s

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


class VirtualLoop(JumpingLoop):
    """With pipes in place of TCP."""

    def __init__(self):
        super().__init__(_JumpingSelector)
        self.pipes = {}
        self._listeners = {}
        self._ports = itertools.count(20000)
        self._is_network_up = True

    def set_network(self, *, up):
        self._is_network_up = up
        for end in [] if up else list(self.pipes):
            end.close()

    async def create_server(self, protocol_factory, host, port):
        port = port or next(self._ports)
        self._listeners[port] = protocol_factory
        socket = SimpleNamespace(getsockname=lambda: (host, port))
        return SimpleNamespace(sockets=[socket], close=lambda: self._listeners.pop(port, None))

    async def create_connection(self, protocol_factory, host, port):
        await asyncio.sleep(_LATENCY_S)
        if not self._is_network_up or port not in self._listeners:
            raise ConnectionRefusedError(111, "Connection refused")
        client, server = protocol_factory(), self._listeners[port]()
        near, far = _PipeEnd(self, client), _PipeEnd(self, server)
        near.peer, far.peer = far, near
        self.pipes.update({near: None, far: None})
        client.connection_made(near)
        server.connection_made(far)
        return near, client


def virtual_wall_clock():
    """A context in which `time.time` follows the running loop, from a midnight in UTC."""
    loop = asyncio.get_running_loop()
    return patch("time.time", lambda: _MIDNIGHT_UNIX_S + loop.time())


def run_in_virtual_time(coroutine, loop_factory=VirtualLoop):
    """Also fails if a callback raised, or a task is left."""

    async def checked():
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        result = await coroutine
        assert errors == []
        assert asyncio.all_tasks() == {asyncio.current_task()}
        return result

    with asyncio.Runner(loop_factory=loop_factory) as runner:
        return runner.run(checked())


def in_virtual_time(test):
    @functools.wraps(test)
    def run(*arguments, **keywords):
        run_in_virtual_time(test(*arguments, **keywords))

    return run


def over_real_sockets(test):
    """As `in_virtual_time`, but the service and the bench talk through the kernel's TCP."""

    @functools.wraps(test)
    def run(*arguments, **keywords):
        run_in_virtual_time(test(*arguments, **keywords), JumpingLoop)

    return run
