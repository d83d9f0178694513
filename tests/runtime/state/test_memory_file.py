import asyncio
import os
import weakref

import numpy as np
import pytest

from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.state.memory_file import MemoryFile
from tests.support.virtual_time import run_in_virtual_time


class Learner:
    def __init__(self, folder, values=(), version=1):
        self.values, self.saves, self.alarms = np.array(values), 0, AlarmBoard()
        self.file = MemoryFile(folder, "test", version, self.alarms, gather=self.gather, restore=self.restore)

    def gather(self, is_saved):
        self.saves += 1
        return {"values": self.values}

    def restore(self, arrays):
        self.values = arrays["values"]

    def run(self, seconds=0):
        async def cycles():
            await self.file.load()
            for _ in range(seconds // 5):
                await asyncio.sleep(5)
                self.file.keep(asyncio.get_running_loop().time())
            await self.file.close()

        run_in_virtual_time(cycles())
        return self

    @property
    def standing(self):
        return [alarm.kind for alarm in self.alarms.standing]


def test_what_was_learned_comes_back(tmp_path):
    Learner(tmp_path, ["pv1", "pv2"]).run()
    (tmp_path / ".test.npz.77.tmp").write_text("left by a kill")
    later = Learner(tmp_path).run()
    assert (later.values.tolist(), later.standing) == (["pv1", "pv2"], [])
    assert [path.name for path in tmp_path.iterdir()] == ["test.npz"]


@pytest.mark.parametrize(("count", "saves"), [(10, range(10, 14)), (500_000, range(2, 3))])
def test_saves_become_rare_and_more_so_for_a_large_memory(tmp_path, count, saves):
    assert Learner(tmp_path, np.zeros(count)).run(3600).saves in saves


@pytest.mark.parametrize("place", [None, 0, 300, -30])
def test_a_damaged_file_is_kept_aside_until_someone_moves_it(tmp_path, place):
    Learner(tmp_path, np.arange(100.0)).run()
    path = tmp_path / "test.npz"
    content = bytearray(path.read_bytes())
    if place is None:
        content.clear()
    else:
        content[place] ^= 0xFF
    path.write_bytes(content)

    later = Learner(tmp_path, [7.0]).run()
    (kept,) = tmp_path.glob("test.damaged-*.npz")
    assert (later.values.tolist(), later.standing, kept.read_bytes()) == ([7.0], ["memory_damaged"], content)
    assert Learner(tmp_path).run().standing == ["memory_damaged"]
    kept.unlink()
    assert Learner(tmp_path).run().standing == []


def test_a_later_versions_file_is_left_alone(tmp_path):
    Learner(tmp_path, [1.0], version=2).run()
    before = (tmp_path / "test.npz").read_bytes()
    older = Learner(tmp_path, [7.0]).run(60)
    assert (older.values.tolist(), older.standing) == ([7.0], ["memory"])
    assert (tmp_path / "test.npz").read_bytes() == before


def test_a_failing_disk_is_an_alarm(tmp_path):
    assert Learner(tmp_path / "deleted").run(10).standing == ["memory"]


def test_a_failed_save_is_made_up_for_although_nothing_is_new(tmp_path):
    class Finished(Learner):
        def gather(self, is_saved):
            if self.saves:
                (tmp_path / "late").mkdir(exist_ok=True)
            return None if is_saved and self.saves else super().gather(is_saved)

    learner = Finished(tmp_path / "late", [3.0]).run(60)
    assert (learner.saves, learner.standing) == (2, [])
    assert Learner(tmp_path / "late").run().values.tolist() == [3.0]


def test_no_array_is_held_while_the_disk_takes_the_file(tmp_path, monkeypatch):
    given, held = [], []

    class Copying(Learner):
        def gather(self, is_saved):
            given.append(weakref.ref(values := np.zeros(10)))
            return {"values": values}

    monkeypatch.setattr(os, "fsync", lambda _: held.append(given[-1]() is not None))
    Copying(tmp_path).run(10)
    assert held[0] is False


def test_nothing_is_kept_without_a_state_folder():
    assert Learner(None).run(10).saves == 0
