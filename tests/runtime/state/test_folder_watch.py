import asyncio
import sys

import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.state.folder_watch import FolderWatch
from edge_ctrl.runtime.state.site_lock import SiteLock
from edge_ctrl.runtime.state.state_dir import StateDir
from tests.support.bench import make_bench
from tests.support.waiting import until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs inotify")
LONG_S = 3600


async def test_a_watch_that_has_reported_nothing_does_not_wait(tmp_path):
    with FolderWatch(tmp_path / "absent") as folder:
        await asyncio.wait_for(folder.wait(LONG_S), 30)


async def test_a_working_watch_waits_for_the_next_change(tmp_path):
    with FolderWatch(tmp_path) as folder:
        (tmp_path / "first").touch()
        await asyncio.sleep(0.01)
        await folder.wait(LONG_S)
        waiting = asyncio.create_task(folder.wait(LONG_S))
        await asyncio.sleep(0.01)
        assert not waiting.done()
        (tmp_path / "first").unlink()
        await asyncio.wait_for(waiting, 30)


async def test_the_latch_is_noticed_without_the_backstop(tmp_path, monkeypatch):
    monkeypatch.setattr("edge_ctrl.runtime.state.site_lock._LATCH_BACKSTOP_S", LONG_S)
    async with make_bench() as bench:
        site = load_site(bench.write_site(tmp_path))
    custody = SiteLock(site, [StateDir(site.state_dir)], AlarmBoard(), lambda: None, lambda: False)
    async with custody.held():
        for released in (True, False, True):
            StateDir(site.state_dir).set_released(released=released)
            await until(lambda released=released: custody.is_released == released, "the latch")
            await asyncio.sleep(0.3)
