"""Builds the paper's 56-bus experiment in a folder, from the public case file.

    python examples/paper-56-bus/build.py case_ieee123.m paper56
    edge-ctrl study paper56/paper.toml

The paper gives neither the inverters' places nor its series, so those are made up here, from a seed.
"""

import argparse
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge_ctrl.lab.matpower.case import read_matpower
from edge_ctrl.lab.scenario.feeder_file import MATPOWER_SUFFIXES
from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.saving import replace_durably, write_output
from edge_ctrl.tables.sensitivity import Sensitivity, write_sensitivity
from simulators.plant.setup import PlantSetup
from simulators.plant.simulation import Plant

SOURCE_BUS, BUSES, INVERTERS = 56, 56, 25
RATED_KW, Q_MAX_KVAR = 800, 200
DAY_S = 43200
SKIES = ("north", "middle", "south")
LOG_ROWS, LOG_DITHER, LOG_NOISE_PU = 600, 0.03, 0.001


def build(case: Path, folder: Path, seed: int) -> Path:
    feeder = read_matpower(case, []) if case.suffix.lower() in MATPOWER_SUFFIXES else None
    if not feeder or (feeder.source_bus, len(feeder.buses)) != (SOURCE_BUS, BUSES):
        raise InputError(
            Problem(case, "", "is not the 56-bus case", "Name case_ieee123.m or unicorn_56.mat.")
        )
    random, scenario, feeder_name = np.random.default_rng(seed), folder / "paper.toml", f"feeder{case.suffix}"
    template = Path(__file__).with_name("paper.toml")
    if scenario.resolve() == template.resolve():
        raise InputError(Problem(folder, "", "is the example's own folder", "Name another."))
    write_output(scenario, template.read_text().replace("feeder.m", feeder_name))
    replace_durably(folder / feeder_name, case.read_bytes())

    buses = np.linspace(2, SOURCE_BUS - 1, INVERTERS).round().astype(int)
    rows = [
        (f"pv{bus:02}", bus, RATED_KW, Q_MAX_KVAR, SKIES[at * len(SKIES) // INVERTERS])
        for at, bus in enumerate(buses)
    ]
    write_table(folder / "inverters.csv", ("name", "bus", "rated_kw", "q_max_kvar", "pv"), rows)
    write_table(folder / "pv.csv", ("time_s", *SKIES), sun(random).round(3))
    write_table(folder / "load.csv", ("time_s", *range(1, SOURCE_BUS)), loads(random).round(3))
    before_the_switch = replace(
        load_scenario(scenario).setup, events=(), voltage_noise_pu=LOG_NOISE_PU, seed=seed
    )
    write_sensitivity(folder / "sensitivity.csv", learned(before_the_switch, random))
    return scenario


def sun(random: np.random.Generator) -> np.ndarray:
    """06:00 to 18:00, with a dozen clouds over each part of the feeder."""
    times_s = np.arange(0, DAY_S + 1, 30)
    clear = np.sin(np.pi * times_s / DAY_S).clip(0) ** 1.3
    columns = []
    for _ in SKIES:
        middles_s, widths_s, depths = random.uniform((0, 60, 0.2), (DAY_S, 400, 0.7), (12, 3)).T[
            ..., np.newaxis
        ]
        columns.append(
            0.9 * clear * (1 - (depths * np.exp(-(((times_s - middles_s) / widths_s) ** 2))).max(0))
        )
    return np.column_stack([times_s, *columns])


def loads(random: np.random.Generator) -> np.ndarray:
    """About half of the case's own, which are peak loads."""
    times_s = np.arange(0, DAY_S + 1, 300)
    return np.column_stack([times_s, random.normal(0.5, 0.06, (len(times_s), SOURCE_BUS - 1))])


def learned(setup: PlantSetup, random: np.random.Generator) -> Sensitivity:
    """Plain least squares on a day's log. The inverters hardly move apart, so the model is a poor one."""
    plant, inputs, voltages = Plant(setup), [], []
    for _ in range(LOG_ROWS):
        plant.p_limit_kw[:] = np.nan
        plant.advance(DAY_S / LOG_ROWS)
        plant.p_limit_kw[:] = plant.true.p_kw * (1 - random.uniform(0, LOG_DITHER, INVERTERS))
        plant.q_set_kvar[:] = Q_MAX_KVAR * random.uniform(-LOG_DITHER, LOG_DITHER, INVERTERS)
        plant.advance(0)
        inputs.append([*plant.measured.p_kw / 1e3, *plant.measured.q_kvar / 1e3, 1.0])
        voltages.append(plant.measured.v_pu)
    names = tuple(each.name for each in setup.inverters)
    return Sensitivity(names, names, np.linalg.lstsq(inputs, voltages)[0][:-1].T)


def write_table(path: Path, headings: Sequence[object], rows: Iterable[Iterable[object]]) -> None:
    write_output(path, (",".join(map(str, row)) + "\n" for row in (headings, *rows)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", type=Path, help="the MATPOWER case that you downloaded")
    parser.add_argument("folder", type=Path, help="where to write the scenario and its files")
    parser.add_argument("--seed", type=int, default=0, help="for the sun, the loads and the log")
    arguments = parser.parse_args()
    try:
        scenario = build(arguments.case, arguments.folder, abs(arguments.seed))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    print(f"Now run: edge-ctrl study {scenario}")


if __name__ == "__main__":
    main()
