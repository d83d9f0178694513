"""Whatever the disk does, cycles go on, an alarm says so, and nothing already saved is lost."""

import math
import os
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from edge_ctrl.observe.history import recorder, store
from edge_ctrl.observe.history.reader import open_history
from tests.observe.records import NOON_S, observed, report_of, saved_s, stored_rows, write_site
from tests.support.programs import in_process
from tests.support.waiting import until

FLEET = [f"pv{n}" for n in range(40)]


@contextmanager
def recording_process(folder, limit_bytes):
    arguments = [
        sys.executable,
        "-m",
        "tests.observe.recording_process",
        folder / "site.toml",
        str(limit_bytes),
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, cwd=Path(__file__).parents[2], **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


async def recorded(folder, count=600):
    site = write_site(folder, FLEET, interval_s=1)
    async with observed(site) as cycles:
        cycles.run(count)
    return site, folder / "state/history.sqlite"


async def run_until(cycles, condition):
    return await until(lambda: cycles.run(5) and condition(), "the history's alarms to change")


def stop_in_mid_commit(process, journal):
    """SQLite marks its journal just before it changes the file, and empties it just after."""

    def is_marked():
        with journal.open("rb") as file:
            return file.read(4) == b"\xd9\xd5\x05\xf9"

    while True:
        if is_marked():
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            if is_marked():
                return
            process.send_signal(signal.SIGCONT)


async def test_a_kill_in_mid_write_loses_only_what_was_being_written(tmp_path):
    site = write_site(tmp_path, FLEET, interval_s=1, batch_s=5)
    with recording_process(tmp_path, 0) as process:
        before_s = await until(lambda: (seconds := saved_s(site)) > 20 and seconds, "some batches", 60)
        stop_in_mid_commit(process, tmp_path / "state/history.sqlite-journal")
    start_s = list(stored_rows(site)["start_s"] - NOON_S)
    assert len(start_s) >= before_s
    assert start_s == list(range(len(start_s)))
    assert sql(tmp_path / "state/history.sqlite", "PRAGMA integrity_check") == [("ok",)]

    async with observed(site, NOON_S + 86400) as cycles:
        cycles.run(10)
    assert saved_s(site) == len(start_s) + 10
    assert not list(tmp_path.glob("state/*damaged*"))


def test_a_full_disk_raises_an_alarm_and_recording_catches_up_when_there_is_room(tmp_path):
    site = write_site(tmp_path, FLEET, interval_s=1, batch_s=5)
    with recording_process(tmp_path, 64 * 1024) as process:
        alarm = process.stdout.readline()
        assert "history.sqlite cannot be written" in alarm
        assert "control goes on" in alarm
        assert saved_s(site) > 0
        count = int(process.communicate("\n", timeout=60)[0])
    assert list(stored_rows(site)["start_s"] - NOON_S) == list(range(count))
    assert not list(tmp_path.glob("state/*damaged*"))


def overwrite(offset):
    return lambda good: good[:offset] + b"\xa5" * 8192 + good[offset + 8192 :]


@pytest.mark.parametrize(
    "damage",
    [overwrite(0), overwrite(4 * 4096), lambda good: good[: len(good) // 2], lambda _: b"some notes\n" * 99],
    ids=["header", "middle", "cut short", "not a database"],
)
async def test_a_corrupt_file_is_kept_and_a_new_one_begun(tmp_path, damage):
    site, path = await recorded(tmp_path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    result = in_process("report", tmp_path / "site.toml")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "It is damaged" in result.stderr

    async with observed(site) as cycles:
        alarm = await run_until(cycles, lambda: cycles.alarm("history_damaged"))
        [kept] = path.parent.glob("history.damaged-*.sqlite")
        assert kept.read_bytes() == damaged
        assert str(kept) in alarm.text
        kept.rename(tmp_path / "elsewhere")
        await run_until(cycles, lambda: not cycles.alarm("history_damaged"))
    assert saved_s(site) == cycles.count


async def test_a_damaged_file_is_not_renamed_under_a_reader(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_BUSY_WAIT_S", 0.0)
    site, path = await recorded(tmp_path, 1)
    writer, batch = store.Store(site.state_dir), store.HistoryBatch([], [], None, 10**7)
    with open_history(site, tmp_path / "site.toml"):
        path.write_bytes(b"\xa5" * 4096)
        with pytest.raises(OSError, match="while a program reads it"):
            writer.save(batch)
        assert not writer.damaged_files()
    writer.save(batch)
    assert [each.read_bytes() for each in writer.damaged_files()] == [b"\xa5" * 4096]


async def test_damaged_files_do_not_pile_up(tmp_path):
    site, path = await recorded(tmp_path, 1)
    for _ in range(5):
        path.write_bytes(b"\xa5" * 4096)
        async with observed(site) as cycles:
            cycles.run()
    assert len(list(path.parent.glob("history.damaged-*.sqlite"))) == 3
    assert path.read_bytes() == b"\xa5" * 4096


async def test_one_bad_block_costs_only_that_block(tmp_path):
    site, path = await recorded(tmp_path, 60)
    async with observed(site) as cycles:
        cycles.run(30)
    sql(path, "UPDATE block_data SET data = zeroblob(99) WHERE id = 1")
    report = report_of(site)
    assert report["damaged_blocks"] == 1
    assert 30 <= report["recorded_s"] < 90


async def test_a_newer_format_is_left_alone(tmp_path):
    site, path = await recorded(tmp_path, 5)
    assert sql(path, "PRAGMA user_version") == [(2,)]
    sql(path, "PRAGMA user_version = 3")
    before = path.read_bytes()
    async with observed(site) as cycles:
        alarm = await run_until(cycles, lambda: cycles.alarm("history"))
    assert "it has format 3" in alarm.text
    assert path.read_bytes() == before
    assert "Upgrade edge-ctrl" in in_process("export", tmp_path / "site.toml").stderr


async def test_a_disk_that_hangs_holds_up_neither_cycles_nor_the_stop(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(recorder, "_CLOSE_WITHIN_S", 0.05)
    site, path = await recorded(tmp_path, 1)
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute("BEGIN EXCLUSIVE")
        async with observed(site) as cycles:
            cycles.run(1500)
            assert cycles.alarm("history")
        assert "the last of the history was not saved" in caplog.text
    await until(
        lambda: all(thread.name != "history" for thread in threading.enumerate()), "the writer to end"
    )
    # What waited in memory was bounded, and it is the oldest that went.
    assert stored_rows(site)["end_s"][-1] == NOON_S + 1500
    assert saved_s(site) < 1500


async def test_a_state_dir_that_cannot_be_used_only_raises_an_alarm(tmp_path):
    site = write_site(tmp_path)
    (tmp_path / "state").write_text("")
    async with observed(site) as cycles:
        await run_until(cycles, lambda: cycles.alarm("history"))
        (tmp_path / "state").unlink()
        await run_until(cycles, lambda: not cycles.alarm("history"))
    assert saved_s(site) == cycles.count


async def test_the_last_of_the_disk_is_left_to_the_journal(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_RESERVE_BYTES", math.inf)
    monkeypatch.setattr(store, "_LARGEST_RESERVE_SHARE", 1.0)
    async with observed(write_site(tmp_path)) as cycles:
        alarm = await run_until(cycles, lambda: cycles.alarm("history"))
    assert "the disk is nearly full" in alarm.text
    assert not (tmp_path / "state/history.sqlite").exists()
