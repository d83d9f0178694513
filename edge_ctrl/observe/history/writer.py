"""Saves the history in a thread of its own, so that the control loop never waits for the disk."""

import threading
from collections import deque
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from edge_ctrl.observe.history.intervals import join
from edge_ctrl.observe.history.schema import NewerHistoryError, is_damage
from edge_ctrl.observe.history.store import MOST_DAMAGED_FILES, HistoryBatch, Store
from edge_ctrl.textfile import MIB

_MOST_WAITING_BYTES = 4 * MIB
_ARRAY_BYTES = 200
_EVENT_BYTES = 400
_STUCK = "the disk does not keep up, so the oldest unsaved history is being dropped"


class HistoryWriter:
    """Keeps batches in memory while they cannot be saved, and drops the oldest when too many wait."""

    def __init__(self, state_dir: Path) -> None:
        self.trouble: str | None = None
        """Why the history is not being saved."""
        self.damaged: tuple[Path, ...] = ()
        """Damaged files that were set aside, and are still there."""
        self._store = Store(state_dir)
        self._waiting: deque[HistoryBatch] = deque()
        self._waiting_bytes = 0
        self._work = threading.Condition()
        self._due = self._closing = False
        # A daemon, so that a disk that hangs cannot keep the service from exiting.
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._thread.start()

    def submit(self, batch: HistoryBatch) -> None:
        with self._work:
            self._enqueue(batch)
            self._due = True
            self._work.notify()

    def close(self, within_s: float) -> bool:
        """Block for up to `within_s` while the last batches are saved, and return whether they all were."""
        with self._work:
            self._due = self._closing = True
            self._work.notify()
        self._thread.join(within_s)
        return not self._thread.is_alive() and not self._waiting

    def _run(self) -> None:
        closing = False
        while not closing:
            with self._work:
                self._work.wait_for(lambda: self._due)
                self._due, closing = False, self._closing
            self._save_waiting()

    def _save_waiting(self) -> None:
        with self._work:
            batches, self._waiting, self._waiting_bytes = self._waiting, deque(), 0
        if not batches:
            return
        try:
            self._store.save(_as_one(batches))
            self.trouble = None
        except Exception as error:  # Whatever it is, control goes on and an alarm names it.
            self.trouble = _explain(self._store.path, error)
            with self._work:
                batches, self._waiting, self._waiting_bytes = batches + self._waiting, deque(), 0
                for batch in batches:
                    self._enqueue(batch)
        self.damaged = self._store.damaged_files()

    def _enqueue(self, batch: HistoryBatch) -> None:
        if self._waiting and batch.status:
            self._waiting[-1] = replace(self._waiting[-1], status=None)
        self._waiting.append(batch)
        self._waiting_bytes += _bytes_of(batch)
        while self._waiting_bytes > _MOST_WAITING_BYTES and len(self._waiting) > 1:
            self._waiting_bytes -= _bytes_of(self._waiting.popleft())
            self.trouble = self.trouble or _STUCK


def _as_one(batches: deque[HistoryBatch]) -> HistoryBatch:
    """Combine the waiting batches, so that a backlog of any length is saved in one transaction."""
    runs = groupby((block for batch in batches for block in batch.blocks), key=lambda block: block[0])
    return replace(
        batches[-1],
        blocks=[(device_list, join([table for _, table in run])) for device_list, run in runs],
        events=[event for batch in batches for event in batch.events],
    )


def _bytes_of(batch: HistoryBatch) -> int:
    arrays = sum(_ARRAY_BYTES + column.nbytes for _, table in batch.blocks for column in table.values())
    return arrays + _EVENT_BYTES * (1 + len(batch.events))


def _explain(path: Path, error: Exception) -> str:
    if isinstance(error, NewerHistoryError):
        return f"{path} is left alone: {error}. Upgrade edge-ctrl, or move the file away"
    if is_damage(error):
        return f"{path} is damaged, like {MOST_DAMAGED_FILES} before it. Check the disk, and move them away"
    cause = getattr(error, "strerror", None) or error
    return f"{path} cannot be written ({cause}). Check the disk's free space and the folder's permissions"
