"""Runs the shipped street, and makes the README's table and plot. It needs the lab extra.

python benchmarks/headline.py [--out street.png]
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from matplotlib.figure import Figure

from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.lab.study.plan import add_traces, plan_runs
from edge_ctrl.lab.study.run import StudyRun

STREET = Path(__file__).resolve().parents[1] / "examples" / "street-400v" / "scenario.toml"
NOMINAL_V, FIRST_HOUR = 230, 9
LEARNING = "edge-ctrl, learning from nothing"
# Each comparison's name in the table, and its colour if it is drawn.
SHOWN = {
    "none": ("No control", "0.6"),
    "ieee1547": ("IEEE 1547 default Volt-VAR and Volt-Watt curves", "tab:orange"),
    "late_curves": ("Curves that act only near the limit", "tab:purple"),
    "ridge": ("edge-ctrl, with a given model", None),
    "optimum": ("The optimum: a bound, with perfect knowledge", None),
}


def planned() -> list[tuple[str, str | None, StudyRun]]:
    scenario = load_scenario(STREET)
    learning = {"ridge": scenario.comparisons["ridge"].model_copy(update={"learn": True})}
    (learner,) = plan_runs(replace(scenario, comparisons=learning, initial_model="none"))
    runs = [(*SHOWN[run.name], run) for run in plan_runs(scenario, list(SHOWN))]
    runs.insert(-2, (LEARNING, "tab:green", learner))
    add_traces(scenario, [run for _, _, run in runs], every_s=30)
    return runs


def plot(runs: list[tuple[str, str | None, StudyRun]]) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    voltage, energy = figure.subplots(1, 2, sharex=True)
    for label, colour, run in runs:
        if colour and run.trace:
            hours = FIRST_HOUR + np.array([each.time_s for each in run.trace.samples]) / 3600
            lost_kw = np.array([(each.p_available_kw - each.p_kw).sum() for each in run.trace.samples])
            voltage.plot(
                hours,
                [NOMINAL_V * each.v_pu.max() for each in run.trace.samples],
                c=colour,
                lw=1,
                label=label,
            )
            energy.plot(hours, np.cumsum(lost_kw * np.diff(hours, prepend=FIRST_HOUR)), c=colour)
    voltage.axhline(NOMINAL_V * runs[0][2].setup.v_max_pu, c="tab:red", ls="--", lw=1, label="The limit")
    voltage.set(title="Highest voltage on the street", ylabel="V", xlabel="Hour of the day")
    energy.set(title="Solar energy curtailed", ylabel="kWh", xlabel="Hour of the day")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, help="write the plot to this file")
    arguments, runs = parser.parse_args(), planned()
    print("| Controller | Time outside the band | Highest ten-minute mean | Solar energy curtailed |")
    print("|---" * 4 + "|")
    for label, _, run in runs:
        for _ in run.advancing():
            pass
        score = run.score
        mean_v = NOMINAL_V * np.nanmax(score.ten_minutes.highest_sliding_pu)
        print(
            f"| {label} | {score.outside_pct:.1f} % | {mean_v:.1f} V | {score.curtailed_pct:.1f} % |",
            flush=True,
        )
    if arguments.out:
        plot(runs).savefig(arguments.out, dpi=100)


if __name__ == "__main__":
    main()
