"""The history file's name, tables and version."""

import json
import sqlite3
from dataclasses import asdict
from pathlib import Path

from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import TEN_MINUTES_S

FILE_NAME = "history.sqlite"
VERSION = 2
"""Format 2 only adds columns to the blocks, but an earlier edge-ctrl would thin those wrongly."""
_APPLICATION_ID = int.from_bytes(b"EDGC")

THINNED_STEP_S = TEN_MINUTES_S
"""Old blocks that start in the same step of this length are merged into one."""

# Rows are ordered by id and not by time, because the wall clock may jump. The table `rosters` holds the
# device lists, and keeps that name because existing files have it.
_TABLES = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN IMMEDIATE;
CREATE TABLE rosters (id INTEGER PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY,
    roster INTEGER NOT NULL REFERENCES rosters,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    thinned INTEGER NOT NULL,
    bytes INTEGER NOT NULL
);
CREATE TABLE block_data (id INTEGER PRIMARY KEY REFERENCES blocks, data BLOB NOT NULL);
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    wall_time_s REAL NOT NULL,
    change TEXT NOT NULL,
    kind TEXT NOT NULL,
    device TEXT,
    text TEXT NOT NULL
);
CREATE TABLE last_status (id INTEGER PRIMARY KEY CHECK (id = 1), data BLOB NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class DamagedHistoryError(Exception):
    """The file is not a history, or no longer a sound one."""


class NewerHistoryError(Exception):
    """The file was written by a later edge-ctrl."""


def history_path(state_dir: Path) -> Path:
    return state_dir / FILE_NAME


def has_tables(db: sqlite3.Connection) -> bool:
    """Whether the file has its tables yet. Raises if it is not a history that this version can use."""
    application_id, version, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application_id == tables == 0:
        return False
    if application_id != _APPLICATION_ID or version < 1:
        raise DamagedHistoryError("it is not an edge-ctrl history")
    if version > VERSION:
        raise NewerHistoryError(f"it has format {version}, and this edge-ctrl knows format {VERSION}")
    return True


def create_tables(db: sqlite3.Connection) -> None:
    db.executescript(_TABLES)


def upgrade(db: sqlite3.Connection) -> None:
    """Call this in the transaction that adds blocks. Those of format 1 stay as they are."""
    if db.execute("PRAGMA user_version").fetchone() != (VERSION,):
        db.execute(f"PRAGMA user_version = {VERSION}")


def is_damage(error: Exception) -> bool:
    """Whether the error means that the file is damaged. A full, busy or read-only disk is not damage."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    # With fixed statements, SQLITE_ERROR means a missing table or an unknown file format.
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)
    return isinstance(error, DamagedHistoryError | UnicodeDecodeError) or code in damage


def device_list_to_json(device_list: DeviceList) -> str:
    return json.dumps(asdict(device_list), separators=(",", ":"))


def device_list_from_json(text: str) -> DeviceList:
    try:
        fields = json.loads(text)
        inverters, meters, active = (tuple(fields[key]) for key in ("inverters", "meters", "active"))
        since_format_2 = (tuple(fields.get(key, ())) for key in ("v_nominal_v", "ignored"))
        return DeviceList(inverters, meters, active, fields["v_min_pu"], fields["v_max_pu"], *since_format_2)
    except (ValueError, TypeError, KeyError):
        raise DamagedHistoryError("a list of devices cannot be read") from None


def thinned_together(one: tuple[int, float], other: tuple[int, float]) -> bool:
    """Whether thinning would merge two neighbouring blocks, each given as (device list's id, start time)."""
    return one[0] == other[0] and one[1] // THINNED_STEP_S == other[1] // THINNED_STEP_S
