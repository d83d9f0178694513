"""Measures how well the band objective holds the band, and what it curtails against the optimum.

    python benchmarks/control_quality.py [--learn] [--fair] [CASE ...]

The cases are the example feeders, the UNICORN scenarios and the street where ../shared holds them, and
feeders generated from seeds. Every one runs through `edge-ctrl study`'s own code with automatic gains.
"""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal, get_args

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from edge_ctrl.lab.scenario.keys import Comparison, Method
from edge_ctrl.lab.scenario.loading import Scenario, load_scenario
from edge_ctrl.lab.study.plan import plan_runs
from edge_ctrl.lab.study.run import StudyRun
from simulators.network.series import Series
from simulators.network.synthetic_feeders import radial_feeder
from simulators.plant.setup import GridEvent

ROOT = Path(__file__).resolve().parents[1]
UNICORN = ROOT.parent / "shared" / "unicorn56"
STREET = ROOT.parent / "shared" / "street" / "band.toml"
VILLAGE = ROOT / "examples" / "village-400v" / "scenario.toml"
METHODS = ("ridge", "lasso", "optimum")
HEADINGS = (
    *("Case", "Method", "Outside", "Highest", "Highest ten-minute mean", "Longest over a limit", "Curtailed"),
    *("Times the optimum", "Worst-hit inverter", "Inverters moved", "Alarms", "CPU"),
)
# For each case on the street, the keys that it adds to [control] and to the meter.
STREETS: dict[str, tuple[dict[str, object], dict[str, float]]] = {
    "street": ({}, {}),
    "street-mean": ({"average_s": 600.0}, {}),
    "street-fair": ({"sharing": "fair"}, {}),
    "street-export": ({}, {"export_max_kw": 100.0}),
    "street-current": ({}, {"current_max_a": 200.0}),
}


@dataclass(frozen=True)
class Generated:
    """A radial feeder under an arc of sun with three independent cloud fields, and wandering loads."""

    inverters: int
    level: Literal["mv", "lv"]
    duration_s: float = 7200
    v_peak_pu: float = 1.10
    q_share: float = 0.3
    kva_share: float | None = None
    cloud_edge_s: float = 60
    load_step_s: float = 300
    load_spread: float = 0.3
    noise_pu: float = 0.0005
    is_slow: bool = False
    switches: bool = False


GENERATED = {
    "mv-3": Generated(3, "mv", q_share=0.1, noise_pu=0),
    "mv-switched": Generated(25, "mv", q_share=0.1, v_peak_pu=1.12, switches=True),
    "mv-circle": Generated(15, "mv", q_share=0.44, kva_share=1.0, v_peak_pu=1.16),
    "mv-slow-no-q": Generated(12, "mv", duration_s=28800, q_share=0, is_slow=True),
    "lv-noisy": Generated(24, "lv", noise_pu=0.002),
    "lv-quick-clouds": Generated(14, "lv", cloud_edge_s=10),
    "lv-quick-loads": Generated(14, "lv", load_step_s=15, load_spread=0.6),
    "lv-150": Generated(150, "lv", duration_s=3600, v_peak_pu=1.11),
}


def generate(case: Generated, seed: int) -> Scenario:
    random = np.random.default_rng(seed)
    setup = radial_feeder(case.inverters, case.level, seed=seed, v_peak_pu=case.v_peak_pu)
    inverters = tuple(
        replace(
            each,
            pv=str(random.choice(list("abc"))),
            q_max_kvar=case.q_share * each.rated_kw,
            rated_kva=case.kva_share and case.kva_share * each.rated_kw,
        )
        for each in setup.inverters
    )
    times_s = np.arange(0, case.duration_s + case.load_step_s, case.load_step_s)
    loads = {
        str(bus.number): np.maximum(random.normal(1, case.load_spread, len(times_s)), 0)
        for bus in setup.feeder.buses
    }
    switch = GridEvent(case.duration_s / 2, move_source_to_bus=inverters[len(inverters) // 2].bus)
    setup = replace(
        setup,
        inverters=inverters,
        pv=_sun(case, random),
        load=Series(times_s, loads),
        events=(switch,) if case.switches else (),
        response_time_constant_s=4 if case.is_slow else 2,
        measurement_delay_s=10 if case.is_slow else 0,
        voltage_noise_pu=case.noise_pu,
        seed=seed,
    )
    template = load_scenario(VILLAGE)
    timing = {"period_s": 5.0, "response_time_s": 20.0} if case.is_slow else {}
    control = template.control.model_copy(update=timing)
    return replace(
        template, setup=setup, duration_s=case.duration_s, control=control, site_keys=({},) * len(inverters)
    )


def _sun(case: Generated, random: np.random.Generator) -> Series:
    times_s = np.arange(0, case.duration_s + case.cloud_edge_s, case.cloud_edge_s)
    arc = 0.25 + 0.75 * np.sin(np.pi * times_s / times_s[-1])
    shade, is_cloudy = np.zeros((len(times_s), 3)), np.zeros(3, dtype=bool)
    for row in shade:
        is_cloudy ^= random.random(3) < np.where(is_cloudy, 0.3, 0.06)
        row[:] = np.where(is_cloudy, random.uniform(0.2, 0.6, 3), random.uniform(0, 0.02, 3))
    return Series(times_s, dict(zip("abc", arc * (1 - shade.T), strict=True)))


def street(control: dict[str, object], limits: dict[str, float]) -> Scenario:
    scenario = load_scenario(STREET)
    meters = tuple(replace(meter, **limits) for meter in scenario.setup.meters)
    setup = replace(scenario.setup, meters=meters)
    return replace(scenario, setup=setup, control=scenario.control.model_copy(update=control))


def from_nothing(scenario: Scenario) -> Scenario:
    control = scenario.control.model_copy(update={"learn": True, "sensitivity": None})
    return replace(scenario, control=control, initial_model="none")


def cases(seed: int) -> dict[str, Callable[[], Scenario]]:
    files = [UNICORN / "day.toml", UNICORN / "slow.toml"] if UNICORN.is_dir() else []
    found = {file.stem: partial(load_scenario, file) for file in files}
    if STREET.is_file():
        found |= {name: partial(street, *changes) for name, changes in STREETS.items()}
    found |= {
        file.parent.name: partial(load_scenario, file)
        for file in sorted(ROOT.glob("examples/*/scenario.toml"))
    }
    return found | {
        name: partial(generate, case, seed + at) for at, (name, case) in enumerate(GENERATED.items())
    }


def measure(name: str, scenario: Scenario, methods: Sequence[str] = METHODS) -> list[str]:
    comparisons = {method: Comparison().over(scenario.control, method) for method in methods}
    runs, cpu_s = plan_runs(replace(scenario, comparisons=comparisons)), []
    for run in runs:
        print(f"{name}: {run.name}", file=sys.stderr)
        started_s = time.process_time()
        for _ in run.advancing():
            pass
        cpu_s.append(time.process_time() - started_s)
    best_pct = next((run.score.curtailed_pct for run in runs if run.name == "optimum"), 0.0)
    return [
        f"| {name} | {' | '.join(_cells(run, best_pct))} | {spent_s:.0f} s |"
        for run, spent_s in zip(runs, cpu_s, strict=True)
    ]


def _cells(run: StudyRun, best_pct: float) -> list[str]:
    score = run.score
    peaks = [peak for meter in score.meters.values() for peak in meter.values() if peak.limit is not None]
    mean_pu = np.fmax.reduce(score.ten_minutes.highest_sliding_pu)
    return [
        run.name,
        f"{score.outside_pct:.2f} %",
        f"{score.v_max_pu:.4f}",
        "-" if math.isnan(mean_pu) else f"{mean_pu:.5f}",
        f"{max(peak.longest_over_s for peak in peaks):.0f} s" if peaks else "-",
        f"{score.curtailed_pct:.2f} %",
        f"{score.curtailed_pct / best_pct:.2f}" if best_pct else "-",
        f"{score.curtailed_shares_pct.max():.1f} %",
        f"{run.moved_inverters:.1f}",
        ", ".join(f"{alarm} {seconds:.0f} s" for alarm, seconds in run.alarms_s.items()) or "none",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CASE", help=f"default: {' '.join(cases(0))}")
    parser.add_argument("--seed", type=int, default=100, help="for the generated feeders")
    parser.add_argument("--learn", action="store_true", help='with initial_model = "none" and learn = true')
    parser.add_argument("--fair", action="store_true", help='with sharing = "fair"')
    parser.add_argument(
        "--method",
        action="append",
        choices=get_args(Method),
        help=f"may be repeated; default: {' '.join(METHODS)}",
    )
    arguments = parser.parse_args()
    known = cases(arguments.seed)
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    print(f"| {' | '.join(HEADINGS)} |")
    print("|---" * len(HEADINGS) + "|")
    for name in arguments.names or known:
        scenario = from_nothing(known[name]()) if arguments.learn else known[name]()
        if arguments.fair:
            scenario = replace(scenario, control=scenario.control.model_copy(update={"sharing": "fair"}))
        print("\n".join(measure(name, scenario, arguments.method or METHODS)), flush=True)


if __name__ == "__main__":
    main()
