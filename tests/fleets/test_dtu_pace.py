"""The service beside DTUs that report as seldom as they do by default."""

import asyncio

import pytest

from tests.fleets.dtus import PERIOD_S, default_site, dtu_bench, with_memory_broker
from tests.runtime.rig import throughout, within
from tests.support.bench import in_band
from tests.support.service import RunningService


@pytest.mark.parametrize(("kind", "count"), [("ahoydtu", 4), ("opendtu", 4), ("opendtu", 10)])
@with_memory_broker
async def test_a_default_site_holds_the_band_at_the_default_pace(tmp_path, kind, count):
    async with dtu_bench(kind, count) as bench, RunningService(default_site(bench, tmp_path)):
        assert not in_band(bench)
        await asyncio.sleep(300)
        assert await throughout(600, lambda: in_band(bench))


@pytest.mark.parametrize("kind", PERIOD_S)
@with_memory_broker
async def test_a_dtu_that_falls_silent_is_still_noticed(tmp_path, kind):
    async with dtu_bench(kind, 3) as bench, RunningService(default_site(bench, tmp_path)) as running:
        await asyncio.sleep(120)
        assert await throughout(60, lambda: not running.standing("bad_reading"))
        bench.start_fault("pv02", "hang")
        assert await within(60, lambda: running.standing("bad_reading") == {"pv02"})
