"""How much harm a site does before it knows its phases: small streets in full sun, learned from nothing.

python -m benchmarks.first_minutes
"""

import os
from collections.abc import Iterable
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from edge_ctrl.control.arrays import Floats
from simulators.network.synthetic_feeders import unbalanced_feeder
from tests.control.site_loop import SiteLoop

DURATION_S, V_MAX_PU, NOTABLE_PU = 600, 1.05, 0.01
# For each kind of street: its seeds, whether one roof is not commanded, and the share of roofs that give Q.
KINDS = {
    "Every roof commanded": (range(0, 300, 2), False, 1.0),
    "One roof not commanded": (range(1, 300, 2), True, 1.0),
    "The same, and half without Q": (range(300, 600), True, 0.5),
}
HEADINGS = (f"With a rise of over {NOTABLE_PU} p.u.", "Largest rise", "Left outside", "Mean excess")
# A rise is measured from the best of this many steps before it, which is 20 s.
STEPS_BACK = 10
# A street that is this far outside in its last minute is left outside.
LEFT_OUTSIDE_PU, LAST_STEPS = 0.001, 30


def excesses_pu(seed: int, has_free_roof: bool, q_share: float) -> Floats:
    """At each step, on a street of 3 to 6 roofs."""
    roofs, chance = 3 + seed // 2 % 4, np.random.default_rng(seed)
    setup = unbalanced_feeder(roofs, seed=seed, v_peak_pu=(1.06, 1.08, 1.10)[seed % 3])
    loop = SiteLoop(replace(setup, voltage_noise_pu=0.0002), scale=None)
    controls_p = np.arange(roofs) != (chance.integers(roofs) if has_free_roof else -1)
    controls_q = controls_p & (chance.random(roofs) < q_share)
    loop.fleet = replace(loop.fleet, controls_p=controls_p, controls_q=controls_q)
    return np.maximum(np.r_[loop.plant.true.v_pu.max(), loop.run(DURATION_S)] - V_MAX_PU, 0)


def largest_rise_pu(excess_pu: Floats) -> float:
    return max(
        excess_pu[at] - excess_pu[max(at - STEPS_BACK, 0) : at].min() for at in range(1, len(excess_pu))
    )


def row(name: str, kinds: Iterable[tuple[range, bool, float]]) -> str:
    runs = np.array([excesses_pu(seed, *kind) for seeds, *kind in kinds for seed in seeds])
    rises_pu = np.array([largest_rise_pu(each) for each in runs])
    notable = f"{np.count_nonzero(rises_pu > NOTABLE_PU)} of {len(runs)}"
    left_outside = np.count_nonzero(runs[:, -LAST_STEPS:].mean(axis=1) > LEFT_OUTSIDE_PU)
    return f"| {name} | {notable} | {rises_pu.max():.3f} p.u. | {left_outside} | {runs.mean():.4f} p.u. |"


def print_heading(subject: str) -> None:
    print(f"| {subject} | {' | '.join(HEADINGS)} |\n|---{'|---' * len(HEADINGS)}|")


def main() -> None:
    print_heading("Streets")
    for name, kind in KINDS.items():
        print(row(name, [kind]), flush=True)


if __name__ == "__main__":
    main()
