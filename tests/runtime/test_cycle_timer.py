import asyncio

import pytest

from edge_ctrl.runtime.cycle_timer import CycleTimer
from tests.support.virtual_time import in_virtual_time


@pytest.mark.parametrize(
    ("work_s", "starts_s", "missed"),
    [
        ([0.3, 0.9, 0.1], [0, 1, 2, 3], 0),
        ([1.2, 0.1, 0.1], [0, 1.2, 2, 3], 0),
        ([1.7, 0.1, 0.1], [0, 2, 3, 4], 1),
        ([10.2, 0.1, 0.1], [0, 10.2, 11, 12], 9),
    ],
)
@in_virtual_time
async def test_ticks_keep_to_their_grid_and_late_ones_are_skipped(work_s, starts_s, missed):
    ticker, seen_s = CycleTimer(), []
    for duration_s in [*work_s, 0]:
        await ticker.wait(1.0)
        seen_s.append(asyncio.get_running_loop().time())
        await asyncio.sleep(duration_s)
    assert seen_s == pytest.approx(starts_s, abs=1e-4)
    assert ticker.missed == missed
