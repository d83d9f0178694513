"""Compares a law of your own with edge-ctrl: python examples/own_law.py [SCENARIO]"""

import sys
from pathlib import Path

import numpy as np

from edge_ctrl.lab.compare import Feeder, Readings, Setpoints, Step, compare


def integral(feeder: Feeder) -> Step:
    """Each inverter integrates its own overvoltage. It absorbs Q first, and then curtails."""
    effort = np.zeros(len(feeder.inverters))

    def step(read: Readings) -> Setpoints:
        excess_pu = np.nan_to_num(read.highest_v_pu - (feeder.v_max_pu - 0.003))
        effort[:] = np.clip(effort + 5 * feeder.period_s * excess_pu, 0, 2)
        p_limit_kw = feeder.rated_kw * np.minimum(2 - effort, 1)
        return Setpoints(p_limit_kw, q_kvar=-feeder.q_max_kvar * np.minimum(effort, 1))

    return step


if __name__ == "__main__":
    scenario = sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "street-400v" / "scenario.toml"
    print(compare(scenario, {"integral": integral}))
