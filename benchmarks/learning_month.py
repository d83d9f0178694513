"""Lets a small street learn for many days with nights, and shows whether the estimate drifts.

    python benchmarks/learning_month.py [--days 30]

It exits 1 if the model's error in the last third is more than a quarter above that in the first third.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.lab.scenario.plant_rows import PlantRows
from edge_ctrl.lab.study.feedback import Feedback
from simulators.network.series import Series
from simulators.network.synthetic_feeders import unbalanced_feeder
from simulators.plant.setup import PlantSetup
from simulators.plant.simulation import Plant

VILLAGE = Path(__file__).resolve().parents[1] / "examples" / "village-400v" / "scenario.toml"
DAY_S, PERIOD_S, ROOFS = 86_400, 20.0, 9


def street(days: int, seed: int) -> PlantSetup:
    """Each day has its own weather, and the loads wander by the minute."""
    random, setup = np.random.default_rng(seed), unbalanced_feeder(ROOFS, seed=seed, v_peak_pu=1.09)
    times_s = np.arange(0, days * DAY_S + 1, 300)
    arc = np.maximum(-np.cos(2 * np.pi * times_s / DAY_S), 0)
    cloudiness = random.uniform(0, 0.7, days + 1)[times_s // DAY_S]
    sun = {field: arc * (1 - cloudiness * random.random(len(arc))) for field in "abc"}
    loads = {str(bus.number): random.uniform(0.3, 1.7, len(arc)) for bus in setup.feeder.buses}
    inverters = tuple(replace(each, pv="abc"[at % 3]) for at, each in enumerate(setup.inverters))
    return replace(
        setup,
        inverters=inverters,
        pv=Series(times_s, sun),
        load=Series(times_s, loads),
        voltage_noise_pu=0.0005,
        response_time_constant_s=2.0,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    setup = street(arguments.days, arguments.seed)
    scenario = replace(load_scenario(VILLAGE), setup=setup, site_keys=({},) * ROOFS)
    keys = {"learn": True, "period_s": PERIOD_S, "response_time_s": 0.0}
    feedback, plant = Feedback(scenario, scenario.control.model_copy(update=keys), None), Plant(setup)
    print(
        "| Day | Model error at noon | Largest deviation | Probe looks left | Outside | Alarms |\n"
        + "|---" * 6
        + "|"
    )
    errors = []
    for day in range(arguments.days):
        alarms, outside, steps = set(), 0, round(DAY_S / PERIOD_S)
        for step in range(steps):
            alarms.update(feedback.step(plant.time_s, plant))
            plant.advance(PERIOD_S)
            outside += np.nanmax(plant.true.phase_v_pu) > setup.v_max_pu
            if step == steps // 2:
                model, true = (
                    feedback.state.learned.findings.model,
                    PlantRows(setup).values(plant.linearise()),
                )
                errors.append(np.linalg.norm(model.matrix[model.row] - true) / np.linalg.norm(true))
        findings = feedback.state.learned.findings
        print(
            f"| {day + 1} | {errors[-1]:.1%} | {findings.model.uncertainty.max():.2f} p.u./MW "
            f"| {findings.identification.probe_looks} | {outside / steps:.2%} | {' '.join(sorted(alarms))} |",
            flush=True,
        )
    third = max(len(errors) // 3, 1)
    raise SystemExit(int(not np.mean(errors[-third:]) <= 1.25 * np.mean(errors[:third])))


if __name__ == "__main__":
    main()
