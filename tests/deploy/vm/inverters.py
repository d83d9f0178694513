"""Serves three simulated inverters inside the machine, and keeps a file that says who is commanded."""

import asyncio
import sys
from pathlib import Path

from edge_ctrl.lab.bench.testbed import Bench
from edge_ctrl.saving import write_output
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.simulation import Plant


async def main(folder):
    async with Bench(Plant(radial_feeder(3)), step_s=1.0) as bench:
        bench.write_site(folder)
        while True:
            commanded = [each.name for each in bench.inverters if each.in_force[:2] != (None, None)]
            write_output(folder / "commanded", " ".join(commanded))
            await bench.wait(1.0)


asyncio.run(main(Path(sys.argv[1])))
