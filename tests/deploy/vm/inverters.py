"""Serves three simulated inverters inside the machine, and logs each second what they do.

It runs on the earlier release, and so imports by that one's names.
"""

import asyncio
import sys
from pathlib import Path

from simulators.radial import radial_feeder

from edge_ctrl.lab.bench import Bench
from simulators.plant import Plant


async def main(folder):
    async with Bench(Plant(radial_feeder(3)), step_s=1.0) as bench:
        bench.write_site(folder)
        with (folder / "log").open("w", buffering=1) as log:
            while True:
                commanded = [each.name for each in bench.inverters if each.in_force[:2] != (None, None)]
                true = bench.plant.true
                log.write(f"{true.v_pu.max():.4f} {true.p_kw.sum():.0f} {' '.join(commanded)}\n")
                await bench.wait(1.0)


asyncio.run(main(Path(sys.argv[1])))
