"""Times grid-feedback-optimizer's primal-dual step, in closed loop with its own power flow.

Runs under the interpreter that has it. For each line of JSON on standard input, it prints the mean CPU
seconds of a step.
"""

import json
import sys
import time

import numpy as np
from grid_feedback_optimizer.engine.powerflow import PowerFlowSolver
from grid_feedback_optimizer.engine.primal_dual_optimizer import PrimalDualOptimizer
from grid_feedback_optimizer.models.network import Network
from grid_feedback_optimizer.models.solve_data import OptimizationInputs
from grid_feedback_optimizer.utils.utils import network_to_model_data
from power_grid_model import ComponentType

# Its default of 10 rings on this feeder. The time of a step does not depend on the gain.
_VOLTAGE_GAIN = 1.0


def step_times_s(network: Network, steps: int) -> list[float]:
    flow = PowerFlowSolver(network)
    sensitivities = flow.obtain_sensitivity(delta_p=1000.0, delta_q=1000.0)
    optimizer = PrimalDualOptimizer(network_to_model_data(network), sensitivities, alpha_v=_VOLTAGE_GAIN)
    setpoints, times_s = np.column_stack((flow.base_p_gen, flow.base_q_gen)), []
    for _ in range(steps):
        solved = flow.run(gen_update=setpoints)
        inputs = OptimizationInputs(
            u_pu_meas=solved[ComponentType.node]["u_pu"],
            P_line_meas=solved[ComponentType.line]["p_from"],
            Q_line_meas=solved[ComponentType.line]["q_from"],
            p_gen_last=setpoints[:, 0],
            q_gen_last=setpoints[:, 1],
        )
        started_s = time.thread_time()
        setpoints = optimizer.solve_problem(inputs)
        times_s.append(time.thread_time() - started_s)
    return times_s


if __name__ == "__main__":
    for job in map(json.loads, sys.stdin):
        print(np.mean(step_times_s(Network(**job["network"]), job["steps"])), flush=True)
