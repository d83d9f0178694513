"""CPU time and peak memory of `identify --log` on a long, well-excited log.

python benchmarks/log_size.py --rows 1000000 --inverters 25
"""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from edge_ctrl.saving import write_output
from edge_ctrl.tables.log.reading import LogRow, log_lines
from edge_ctrl.tables.sensitivity import read_sensitivity
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.simulation import Plant


def recorded(true: np.ndarray, rated_kw: np.ndarray, rows: int, noise_pu: float) -> Iterator[LogRow]:
    random, count = np.random.default_rng(0), len(rated_kw)
    for row in range(rows):
        moves = random.uniform(-0.05, 0.05, 2 * count) * np.tile(rated_kw, 2)
        v_pu = 1 + true @ moves / 1000 + random.normal(0, noise_pu, count)
        yield 5.0 * row, v_pu, rated_kw / 2 + moves[:count], moves[count:]


@click.command(help=__doc__)
@click.option("--rows", default=1_000_000)
@click.option("--inverters", default=25)
@click.option("--noise-pu", default=0.0005)
def main(rows: int, inverters: int, noise_pu: float) -> None:
    setup = radial_feeder(inverters)
    names, true = [each.name for each in setup.inverters], Plant(setup).sensitivity()
    rated_kw = np.array([each.rated_kw for each in setup.inverters])
    with tempfile.TemporaryDirectory() as folder:
        site, log, out = (Path(folder) / name for name in ("site.toml", "log.csv", "found.csv"))
        entry = '[[inverter]]\nname = "{}"\nurl = "tcp://192.0.2.1:{}"\nv_nominal_v = 230\n'
        write_output(site, (entry.format(name, 1000 + at) for at, name in enumerate(names)))
        write_output(log, log_lines(names, (), recorded(true, rated_kw, rows, noise_pu)))
        arguments = ["-m", "edge_ctrl", "identify", site, "--log", log, "--out", out]
        if exit_code := subprocess.call([sys.executable, *arguments]):
            raise SystemExit(exit_code)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        error = np.linalg.norm(read_sensitivity(out, names).matrix - true) / np.linalg.norm(true)
        print(f"{log.stat().st_size / 2**20:.0f} MiB of log: {used.ru_utime + used.ru_stime:.1f} s of CPU,")
        print(f"{used.ru_maxrss / 1024:.0f} MiB at the peak, {100 * error:.1f} % from the true sensitivity")


if __name__ == "__main__":
    main()
