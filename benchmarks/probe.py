"""How close `identify --probe` comes to a scenario's true sensitivity, as a real process over Modbus TCP.

python benchmarks/probe.py ../shared/unicorn56/day.toml --start-h 4 --speed 10
"""

import asyncio
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

from edge_ctrl.lab.bench.testbed import Bench
from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.tables.sensitivity import read_sensitivity
from simulators.plant.simulation import Plant


async def measure(scenario_path: Path, start_h: float, speed: float, folder: Path) -> None:
    scenario = load_scenario(scenario_path)
    plant = Plant(scenario.setup)
    plant.advance(3600 * start_h)
    uncontrolled, uncontrolled_pu = plant.sensitivity(), plant.true.v_pu.max()
    response_s, out = scenario.control.response_time_s / speed, folder / "found.csv"
    loop, during, highest_pu = asyncio.get_running_loop(), [], []
    async with Bench(plant, speed=speed) as bench:
        site = bench.write_site(folder, control={"period_s": response_s / 5, "response_time_s": response_s})
        started_s = loop.time()
        arguments = ["-m", "edge_ctrl", "identify", site, "--probe", "--yes", "--out", out]
        process = await asyncio.create_subprocess_exec(sys.executable, *arguments)
        while process.returncode is None:
            await asyncio.sleep(5 * response_s)
            during.append(plant.sensitivity())
            highest_pu.append(plant.true.v_pu.max())
        response_times = (loop.time() - started_s) / response_s
    if process.returncode:
        raise SystemExit(process.returncode)
    names = [each.name for each in plant.setup.inverters], [each.name for each in plant.setup.meters]
    found = read_sensitivity(out, *names).matrix
    print(f"{response_times:.0f} response times")
    print(f"Highest voltage: {uncontrolled_pu:.3f} p.u. before, {np.median(highest_pu):.3f} typically during")
    for label, true in (("while probing", np.mean(during, axis=0)), ("before the probe", uncontrolled)):
        print(f"{100 * np.linalg.norm(found - true) / np.linalg.norm(true):.1f} % from the true one {label}")


@click.command(help=__doc__)
@click.argument("scenario", type=click.Path(path_type=Path))
@click.option("--start-h", default=4.0, help="Hours into the scenario.")
@click.option("--speed", default=10.0)
def main(scenario: Path, start_h: float, speed: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(scenario, start_h, speed, Path(folder)))


if __name__ == "__main__":
    main()
