"""How much harm a site does before it knows its phases: small streets in full sun, learned from nothing.

python -m benchmarks.first_minutes
"""

import os
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from simulators.network.synthetic_feeders import unbalanced_feeder
from tests.control.site_loop import SiteLoop

STREETS, DURATION_S, V_MAX_PU, NOTABLE_PU = 300, 240, 1.05, 0.01
# A rise is measured from the best of this many steps before it, which is 20 s.
STEPS_BACK = 10


def excesses_pu(seed):
    """At each step, on a street of 3 to 6 roofs. On every other street, one roof is not commanded."""
    roofs = 3 + seed // 2 % 4
    setup = unbalanced_feeder(roofs, seed=seed, v_peak_pu=(1.06, 1.08, 1.10)[seed % 3])
    loop = SiteLoop(replace(setup, voltage_noise_pu=0.0002), scale=None)
    is_commanded = np.arange(roofs) != (np.random.default_rng(seed).integers(roofs) if seed % 2 else -1)
    loop.fleet = replace(loop.fleet, controls_p=is_commanded, controls_q=is_commanded)
    return np.maximum(np.r_[loop.plant.true.v_pu.max(), loop.run(DURATION_S)] - V_MAX_PU, 0)


def largest_rise_pu(excess_pu):
    return max(
        excess_pu[at] - excess_pu[max(at - STEPS_BACK, 0) : at].min() for at in range(1, len(excess_pu))
    )


def main():
    runs = np.array([excesses_pu(seed) for seed in range(STREETS)])
    print(
        f"| Streets | With a rise of over {NOTABLE_PU} p.u. | Largest rise | Mean excess |\n|---|---|---|---|"
    )
    for name, part in (("Every roof commanded", runs[::2]), ("One roof not commanded", runs[1::2])):
        rises_pu = np.array([largest_rise_pu(each) for each in part])
        notable = f"{np.count_nonzero(rises_pu > NOTABLE_PU)} of {len(part)}"
        print(f"| {name} | {notable} | {rises_pu.max():.3f} p.u. | {part.mean():.4f} p.u. |")


if __name__ == "__main__":
    main()
