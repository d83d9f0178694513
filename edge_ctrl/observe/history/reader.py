"""Reads the history while the service may be writing to it.

A reader blocks the writer, so a long period is read with several short queries.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import Event
from edge_ctrl.observe.history import schema
from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals, join, row_count, select
from edge_ctrl.observe.history.packing import DamagedBlockError, unpack
from edge_ctrl.observe.history.rename_lock import while_reading
from edge_ctrl.observe.history.time_range import TimeRange, time_text
from edge_ctrl.observe.status.document import Json
from edge_ctrl.problems import InputError, Problem, RunError, printable
from edge_ctrl.textfile import MIB

_BUSY_WAIT_S = 10.0
_BYTES_PER_QUERY = 4 * MIB
_READINGS_PER_TABLE = 50_000
_IN_PERIOD = "end_s > :from_s AND start_s < :to_s"


class History:
    def __init__(self, db: sqlite3.Connection, path: Path, inputs: list[Path]) -> None:
        self.path = path
        self.inputs = inputs
        """The site's files, which no output may replace."""
        self.damaged_blocks = 0
        """How many damaged blocks the latest pass of `intervals` has skipped."""
        self._db = db

    def require_records(self, period: TimeRange) -> None:
        if not self.device_lists(period):
            first_s, last_s = self._db.execute("SELECT min(start_s), max(end_s) FROM blocks").fetchone()
            if first_s is None:
                raise _nothing_yet(self.path)
            held = f"It runs from {time_text(first_s)} to {time_text(last_s)}."
            raise RunError(printable(f"{self.path}: the history has nothing in that period. {held}"))

    def nothing_readable(self) -> RunError:
        damage = f", apart from {self.damaged_blocks} damaged blocks" if self.damaged_blocks else ""
        return RunError(printable(f"{self.path}: the history has nothing in that period{damage}."))

    def device_lists(self, period: TimeRange) -> dict[int, DeviceList]:
        query = f"SELECT id, json FROM rosters WHERE id IN (SELECT roster FROM blocks WHERE {_IN_PERIOD})"
        rows = self._db.execute(query, _bounds(period)).fetchall()
        return {device_list_id: schema.device_list_from_json(text) for device_list_id, text in rows}

    def intervals(
        self, period: TimeRange, device_lists: dict[int, DeviceList]
    ) -> Iterator[tuple[DeviceList, Intervals]]:
        """The intervals that overlap the period and belong to one of `device_lists`, in recorded order."""
        held: list[Intervals] = []
        held_id = readings = self.damaged_blocks = 0
        for device_list_id, table in self._blocks(period):
            if held and (device_list_id != held_id or readings > _READINGS_PER_TABLE):
                yield device_lists[held_id], join(held)
                held, readings = [], 0
            if device_list_id in device_lists and row_count(table):
                held.append(table)
                held_id, readings = device_list_id, readings + table["good_s"].size
        if held:
            yield device_lists[held_id], join(held)

    def events(self, period: TimeRange, most: int) -> tuple[list[Event], int]:
        """Up to `most` of the period's latest events, newest first, and the number of all its events."""
        where = "FROM events WHERE wall_time_s BETWEEN :from_s AND :to_s"
        (count,) = self._db.execute(f"SELECT count(*) {where}", _bounds(period)).fetchone()
        query = f"SELECT wall_time_s, change, kind, device, text {where} ORDER BY id DESC LIMIT {most:d}"
        return [Event(*row) for row in self._db.execute(query, _bounds(period))], count

    def last_status(self) -> Json | None:
        row = self._db.execute("SELECT data FROM last_status").fetchone()
        try:
            return dict(json.loads(zlib.decompress(row[0]))) if row else None
        except (zlib.error, ValueError, TypeError):
            raise schema.DamagedHistoryError("the last status cannot be read") from None

    def _blocks(self, period: TimeRange) -> Iterator[tuple[int, Intervals]]:
        last_id = -1
        while rows := self._next_blocks(period, last_id):
            last_id = rows[-1][0]
            for _, device_list_id, _, data in rows:
                try:
                    table = unpack(data)
                except DamagedBlockError:
                    self.damaged_blocks += 1
                    continue
                wanted = (table["end_s"] > period.from_s) & (table["start_s"] < period.to_s)
                yield device_list_id, table if wanted.all() else select(table, wanted)

    def _next_blocks(self, period: TimeRange, after_id: int) -> list[tuple[Any, ...]]:
        query = (
            "SELECT id, roster, start_s, data FROM blocks CROSS JOIN block_data USING (id) "
            f"WHERE id > :after AND {_IN_PERIOD} ORDER BY blocks.id"
        )
        rows: list[tuple[Any, ...]] = []
        size = 0
        with closing(self._db.execute(query, _bounds(period) | {"after": after_id})) as cursor:
            for row in cursor:
                # The writer may merge a group of old blocks into its first one before our next query. If we
                # stopped inside such a group, we would miss the rest of it.
                if size > _BYTES_PER_QUERY and not schema.thinned_together(row[1:3], rows[-1][1:3]):
                    break
                rows.append(row)
                size += len(row[3] or b"")
        return rows


def _bounds(period: TimeRange) -> dict[str, float]:
    return {"from_s": period.from_s, "to_s": period.to_s}


def _nothing_yet(path: Path) -> RunError:
    mend = "`edge-ctrl run` records one, and saves it in batches."
    return RunError(printable(f"{path}: there is no history yet. {mend}"))


@contextmanager
def open_history(site: Site, site_file: Path) -> Iterator[History]:
    """Open the site's history. Any fault of the file, also within the `with` block, becomes a RunError."""
    if site.state_dir is None:
        mend = 'Add state_dir = "state" at the top, and run the service.'
        raise InputError(Problem(site_file, "", "a site without a state_dir keeps no history", mend))
    path = schema.history_path(site.state_dir)
    try:
        # The file is opened for writing too, because after a kill in the middle of a write, whoever opens it
        # first must roll that write back. SQLite opens it read-only if the user may not write.
        uri = f"{path.absolute().as_uri()}?mode=rw"
        with (
            while_reading(path),
            closing(sqlite3.connect(uri, uri=True, timeout=_BUSY_WAIT_S, isolation_level=None)) as db,
        ):
            if not schema.has_tables(db):
                raise _nothing_yet(path)
            yield History(db, path, [site_file, site.control.sensitivity or path, path])
    except (sqlite3.Error, schema.DamagedHistoryError, schema.NewerHistoryError) as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: Exception) -> RunError:
    mend = "Check that this user may read it; the service's user and root may."
    if isinstance(error, schema.NewerHistoryError):
        mend = "Upgrade edge-ctrl."
    elif schema.is_damage(error):
        mend = "It is damaged; the sqlite3 shell's .recover may save most of it."
    else:
        try:
            path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return _nothing_yet(path)
        except OSError:
            pass
    return RunError(printable(f"{path}: the history cannot be read ({error}). {mend}"))
