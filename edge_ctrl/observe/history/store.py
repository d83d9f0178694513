"""Saves a batch to the history file, whole or not at all. It blocks, so only the writer's thread calls it."""

import shutil
import sqlite3
import time
import zlib
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from edge_ctrl.observe.alarms import Event
from edge_ctrl.observe.history import schema
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals
from edge_ctrl.observe.history.rename_lock import while_renaming
from edge_ctrl.observe.history.retention import give_back_space, insert_block, trim
from edge_ctrl.observe.status.document import Json, encoded
from edge_ctrl.problems import printable
from edge_ctrl.textfile import MIB

MOST_DAMAGED_FILES = 3
_BUSY_WAIT_S = 2.0
_LONGEST_EVENT_TEXT = 500
# Checking a larger file at each start would keep an SD card busy for many seconds.
_LARGEST_CHECKED_BYTES = 64 * MIB
# This much of the disk is left free for the journal, without which no inverter can be commanded.
_RESERVE_BYTES = 16 * MIB
_LARGEST_RESERVE_SHARE = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class HistoryBatch:
    blocks: list[tuple[DeviceList, Intervals]]
    events: list[Event]
    status: Json | None
    max_bytes: int


class Store:
    def __init__(self, state_dir: Path) -> None:
        self.path = schema.history_path(state_dir)
        self._checked = False

    def damaged_files(self) -> tuple[Path, ...]:
        try:
            return tuple(sorted(self.path.parent.glob("history.damaged-*.sqlite")))
        except OSError:
            return ()

    def save(self, batch: HistoryBatch) -> None:
        """Save the batch. If the file is damaged, it is renamed and a new one is started."""
        self._require_room()
        try:
            self._save(batch)
        except Exception as error:
            if not schema.is_damage(error) or len(self.damaged_files()) >= MOST_DAMAGED_FILES:
                raise
            with while_renaming(self.path, _BUSY_WAIT_S):
                self._set_aside()
            self._save(batch)

    def _require_room(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        disk = shutil.disk_usage(self.path.parent)
        if disk.free < min(_RESERVE_BYTES, disk.total * _LARGEST_RESERVE_SHARE):
            raise OSError(0, "the disk is nearly full")

    def _save(self, batch: HistoryBatch) -> None:
        # The file is opened anew for each batch, so it may be moved, replaced or repaired while we run.
        with closing(sqlite3.connect(self.path, timeout=_BUSY_WAIT_S, isolation_level=None)) as db:
            self._prepare(db)
            db.execute("BEGIN IMMEDIATE")
            schema.upgrade(db)
            _insert(db, batch)
            trim(db, batch.max_bytes)
            db.execute("COMMIT")
            self._shrink(db, batch.max_bytes)

    def _prepare(self, db: sqlite3.Connection) -> None:
        if not schema.has_tables(db):
            schema.create_tables(db)
        elif not self._checked and self.path.stat().st_size <= _LARGEST_CHECKED_BYTES:
            (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise schema.DamagedHistoryError(verdict)
        self._checked = True
        # A rollback journal writes new data once, where a write-ahead log writes it twice,
        # and lets a user who may only read the folder make a report.
        db.executescript(
            "PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF"
        )

    def _shrink(self, db: sqlite3.Connection, max_bytes: int) -> None:
        # The batch is saved by now: raising would have it saved twice. The next batch tries again.
        with suppress(sqlite3.Error):
            give_back_space(db, max_bytes)

    def _set_aside(self) -> None:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        names = (self.path.with_name(f"history.damaged-{stamp}-{n}.sqlite") for n in count(1))
        kept = next(name for name in names if not name.exists())
        self.path.rename(kept)
        for suffix in ("-journal", "-wal", "-shm"):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{kept}{suffix}")


def _insert(db: sqlite3.Connection, batch: HistoryBatch) -> None:
    for device_list, table in batch.blocks:
        insert_block(db, _device_list_id(db, device_list), table)
    db.executemany(
        "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)",
        (
            (e.wall_time_s, e.change, e.kind, e.device, printable(e.text[:_LONGEST_EVENT_TEXT]))
            for e in batch.events
        ),
    )
    if batch.status is not None:
        data = zlib.compress(encoded(batch.status, allow_nan=True), 3)
        db.execute("INSERT OR REPLACE INTO last_status VALUES (1, ?)", (data,))


def _device_list_id(db: sqlite3.Connection, device_list: DeviceList) -> int:
    text = schema.device_list_to_json(device_list)
    known = db.execute("SELECT id FROM rosters WHERE json = ?", (text,)).fetchone()
    return int(
        known[0] if known else db.execute("INSERT INTO rosters VALUES (NULL, ?)", (text,)).lastrowid or 0
    )
