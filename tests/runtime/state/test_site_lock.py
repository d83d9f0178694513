import asyncio
import shutil

from edge_ctrl.config.site import load_site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.state.journal_entry import JournalEntry
from edge_ctrl.runtime.state.site_lock import SiteLock
from edge_ctrl.runtime.state.state_dir import StateDir, is_locked, latch_of
from tests.runtime.rig import slow_bench, within, write_site
from tests.support.virtual_time import in_virtual_time


@in_virtual_time
async def test_a_save_while_lost_folders_are_made_again_is_not_a_resume(tmp_path):
    async with slow_bench(1) as bench:
        site = load_site(write_site(bench, tmp_path))
    state, copy = folders = StateDir(site.state_dir), StateDir(tmp_path / "run")
    state.set_released(latch := latch_of("pv01"), released=True)
    site_lock = SiteLock(site, folders, AlarmBoard(), lambda: None, lambda: False)
    async with site_lock.held():
        for folder in folders:
            shutil.rmtree(folder.path)
        # A busy lock holds the repair up between the two folders.
        async with copy.locked():
            assert await within(5, lambda: is_locked(state.lock))
            saving = asyncio.create_task(JournalEntry(site_lock.journal, "other", "pv02").save(p=True))
            await asyncio.sleep(0.1)
        await saving
        await asyncio.sleep(3)
        assert site_lock.repairs == 1
        assert site_lock.latches == state.latches() == copy.latches() == {latch}
