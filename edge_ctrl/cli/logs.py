"""Logs to a terminal or to journald from a thread, so that a stalled reader cannot block control."""

import logging
import os
import queue
import threading
from contextlib import suppress

from edge_ctrl.problems import printable

_MOST_WAITING_LINES = 5000
_LONGEST_FLUSH_S = 0.5
_SYSLOG_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4}
_SYSLOG_INFO = 6


class _OneLineFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(super().formatMessage(record))


class _JournalFormatter(_OneLineFormatter):
    """Formats for journald, which adds the time itself and reads the level from a prefix."""

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return f"<{_SYSLOG_PRIORITIES.get(record.levelno, _SYSLOG_INFO)}>{super().formatMessage(record)}"


class _BackgroundHandler(logging.Handler):
    """Queues lines for a thread to write. If standard error blocks and the queue fills, lines are dropped."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.SimpleQueue[str | threading.Event] = queue.SimpleQueue()
        threading.Thread(target=self._drain, name="log writer", daemon=True).start()

    def handle(self, record: logging.LogRecord) -> bool:
        """Skip the usual lock, so that a thread that hangs in here cannot stop others from logging."""
        self.emit(record)
        return True

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() < _MOST_WAITING_LINES:
            self._lines.put(self.format(record))

    def flush(self) -> None:
        written = threading.Event()
        if self._lines.qsize() < _MOST_WAITING_LINES:
            self._lines.put(written)
            written.wait(_LONGEST_FLUSH_S)

    def _drain(self) -> None:
        while True:
            line = self._lines.get()
            if isinstance(line, threading.Event):
                line.set()
            else:
                # We avoid sys.stderr, because a blocked write would hold its lock and keep the process from
                # exiting.
                with suppress(OSError):
                    os.write(2, f"{line}\n".encode(errors="backslashreplace"))


def log_to_stderr(level: int = logging.INFO) -> None:
    handler = _BackgroundHandler()
    handler.setFormatter(
        _JournalFormatter()
        if _writes_to_journal()
        else _OneLineFormatter("%(asctime)s %(levelname)s %(message)s")
    )
    logging.basicConfig(level=level, handlers=[handler], force=True)
    # pymodbus logs every failed attempt. The service itself logs once when a device is lost and once when it
    # is back.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)


def flush_logs() -> None:
    for handler in logging.getLogger().handlers:
        handler.flush()


def _writes_to_journal() -> bool:
    with suppress(OSError):
        stream = os.fstat(2)
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False
