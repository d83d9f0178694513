"""The outcome of a request for which no task waits."""

from collections.abc import Callable


class Outcome:
    """Like a future, but it tells its owner at once, and not in a later turn of the event loop."""

    __slots__ = ("_error", "_on_end", "reply")

    def __init__(self, on_end: Callable[[], None]) -> None:
        self._on_end: Callable[[], None] | None = on_end
        self._error: Exception | None = None
        self.reply = b""
        """Empty unless the request was answered."""

    def done(self) -> bool:
        return self._on_end is None

    def cancel(self) -> None:
        self._on_end = None

    def set_result(self, reply: bytes, /) -> None:
        self.reply, on_end, self._on_end = reply, self._on_end, None
        if on_end:
            on_end()

    def set_exception(self, error: Exception, /) -> None:
        self._error = error
        self.set_result(b"")

    def result(self) -> bytes:
        if self._error:
            raise self._error
        return self.reply
