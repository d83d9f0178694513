"""Whose limit it is after a crash, when the revert time reads shorter than the journal's lease."""

import asyncio

import numpy as np
import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.dispatch.release import release
from tests.modbus.images import image_of
from tests.modbus.peer import serving
from tests.support.virtual_time import in_virtual_time

SITE = """
mode = "active"
state_dir = "state"
[[inverter]]
name = "pv"
url = "{url}"
v_nominal_v = 230
"""


async def crash_with_a_limit(site_path, image):
    journal = site_path.parent / "state" / "journal.json"
    async with DevicePool(load_site(site_path), AlarmBoard()) as pool:
        await pool.wait_for_devices(10)
        pool.command(np.array([5.0]), np.array([np.nan]))
        await asyncio.sleep(5)
        on_disk, on_device = journal.read_bytes(), dict(image)
    journal.write_bytes(on_disk)
    image.update(on_device)
    assert [image.raw(123, name) for name in ("WMaxLim_Ena", "WMaxLimPct_RvrtTms")] == [1, 60]


@pytest.mark.parametrize(("counts_down", "is_ours"), [(True, True), (False, False)])
@in_virtual_time
async def test_a_timer_that_shows_the_time_left_does_not_disown_our_limit(tmp_path, counts_down, is_ours):
    image, site_path, loop = image_of(), tmp_path / "site.toml", asyncio.get_running_loop()
    async with serving({1: image}) as peer:
        site_path.write_text(SITE.format(url=peer.url))
        await crash_with_a_limit(site_path, image)
        ends_at_s = loop.time() + 40
        peer.script = lambda asked: image.put(
            123, WMaxLimPct_RvrtTms=round(ends_at_s - loop.time()) if counts_down else 40
        )
        assert await release(site_path) == []
        assert image.raw(123, "WMaxLim_Ena") == (0 if is_ours else 1)
