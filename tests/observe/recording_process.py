"""Records as fast as it can, in a process that a test can kill or give a small disk.

Usage: SITE_FILE FILE_SIZE_LIMIT, with 0 for none. When the `history` alarm comes, it prints it and waits
for a line. It then lifts the limit, runs until the alarm clears, and prints its count of cycles.
"""

import asyncio
import resource
import sys
from pathlib import Path

import numpy as np

from edge_ctrl.config.site import load_site
from tests.observe.records import observed


async def record(site, limit_bytes):
    rng = np.random.default_rng(0)
    _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit_bytes or most, most))
    async with observed(site) as cycles:

        async def run_until(*, alarm):
            while bool(cycles.alarm("history")) != alarm:
                cycles.run(v_pu=rng.normal(1, 0.005, len(site.devices)))
                await asyncio.sleep(0.002)

        await run_until(alarm=True)
        print(cycles.alarm("history").text, flush=True)
        await asyncio.to_thread(sys.stdin.readline)
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
        await run_until(alarm=False)
    print(cycles.count)


if __name__ == "__main__":
    asyncio.run(record(load_site(Path(sys.argv[1])), int(sys.argv[2])))
