"""Keeps the history within its size limit.

The oldest blocks are first thinned, which means merged into long intervals. When thinned blocks take up too
much of the file, the oldest of them are deleted.
"""

import sqlite3
from itertools import takewhile

from edge_ctrl.observe.history.intervals import Intervals, coarsen, join
from edge_ctrl.observe.history.packing import DamagedBlockError, pack, unpack
from edge_ctrl.observe.history.schema import THINNED_STEP_S, thinned_together

# These are shares of the size limit. The share that stays unused is room for the next batch.
_USED_SHARE = 0.9
_THINNED_SHARE = 0.25
_EVENT_SHARE = 0.1
_USUAL_EVENT_BYTES = 200
# A lowered limit is reached over several batches, so that no transaction grows long.
_MOST_STEPS = 50


def trim(db: sqlite3.Connection, max_bytes: int) -> None:
    most_events = int(max_bytes * _EVENT_SHARE / _USUAL_EVENT_BYTES)
    db.execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", (most_events,))
    for _ in range(_MOST_STEPS):
        if _bytes(db, "page_count") - _bytes(db, "freelist_count") <= max_bytes * _USED_SHARE:
            break
        (thinned_bytes,) = db.execute("SELECT total(bytes) FROM blocks WHERE thinned").fetchone()
        if thinned_bytes > max_bytes * _THINNED_SHARE or not _thin_oldest(db):
            _drop_oldest(db)


def give_back_space(db: sqlite3.Connection, max_bytes: int) -> None:
    """Shrink the file if it is over its limit. Otherwise its free pages are kept for later batches."""
    if (excess := _bytes(db, "page_count") - max_bytes) > 0:
        (page_bytes,) = db.execute("PRAGMA page_size").fetchone()
        db.executescript(f"PRAGMA incremental_vacuum({-(-excess // page_bytes)})")


def _bytes(db: sqlite3.Connection, pages: str) -> int:
    return int(db.execute(f"SELECT {pages} * page_size FROM pragma_{pages}, pragma_page_size").fetchone()[0])


def _thin_oldest(db: sqlite3.Connection) -> bool:
    cursor = db.execute("SELECT id, roster, start_s FROM blocks WHERE NOT thinned ORDER BY id")
    if (first := cursor.fetchone()) is None:
        return False
    group = [first, *takewhile(lambda row: thinned_together(row[1:], first[1:]), cursor)]
    cursor.close()
    merged: Intervals = {}
    merged_ids = []
    for block_id, _, _ in group:
        (data,) = db.execute("SELECT data FROM block_data WHERE id = ?", (block_id,)).fetchone() or (b"",)
        try:
            merged = coarsen(join([merged, unpack(data)]), THINNED_STEP_S)
            merged_ids.append(block_id)
        except DamagedBlockError:
            # A damaged block cannot be merged. Marking it as thinned lets it be deleted in its turn.
            db.execute("UPDATE blocks SET thinned = 1 WHERE id = ?", (block_id,))
    if merged_ids:
        _delete(db, merged_ids)
        insert_block(db, first[1], merged, in_place_of=merged_ids[0])
    return True


def _drop_oldest(db: sqlite3.Connection) -> None:
    query = "SELECT id FROM blocks ORDER BY id LIMIT (SELECT 1 + count(*) / 100 FROM blocks WHERE thinned)"
    oldest = db.execute(query).fetchall()
    _delete(db, [block_id for (block_id,) in oldest])
    db.execute("DELETE FROM rosters WHERE id NOT IN (SELECT roster FROM blocks)")


def _delete(db: sqlite3.Connection, block_ids: list[int]) -> None:
    for table in ("block_data", "blocks"):
        db.executemany(f"DELETE FROM {table} WHERE id = ?", zip(block_ids))


def insert_block(
    db: sqlite3.Connection, device_list_id: int, table: Intervals, in_place_of: int | None = None
) -> None:
    """Append a block, or store a thinned one under the id of the first block that it replaces."""
    data, start_s, end_s = pack(table), float(table["start_s"].min()), float(table["end_s"].max())
    row = (in_place_of, device_list_id, start_s, end_s, in_place_of is not None, len(data))
    block_id = db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?)", row).lastrowid
    db.execute("INSERT INTO block_data VALUES (?, ?)", (block_id, data))
