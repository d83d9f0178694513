"""Times a whole control step, and grid-feedback-optimizer's on the same feeder."""

import json
import math
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from performance_feeder import Case, make_plant

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.controller import controller_for
from edge_ctrl.control.fleet import Ability, Fleet, build_fleet
from edge_ctrl.control.measurements import Measurements, voltages_of
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.lab.bench.testbed import Bench
from simulators.plant.setup import Inverter, PlantSetup
from simulators.plant.simulation import Plant

_AMPLE_CURRENT_A = 2000.0


def step_s(case: Case, steps: int) -> float:
    """The mean CPU time of `Controller.step` in closed loop, from the first step on."""
    plant, watchdog = make_plant(case), WatchdogConfig()
    given = Bench(plant).sensitivity()
    devices = voltages_of(given.voltage_names), given.inverter_names
    control = ControlConfig(**case.control)
    controller = controller_for(control, watchdog, *devices, None if case.learns else given)
    blank = InverterConfig.model_construct(name="", url="", driver="sunspec", v_nominal_v=0.0)
    abilities = [Ability(each.rated_kw, None, *(each.q_max_kvar,) * 2) for each in plant.setup.inverters]
    fleet = build_fleet([blank] * case.inverters, abilities, watchdog)
    state, total_s = controller.initial_state(), 0.0
    for _ in range(steps):
        snapshot = _snapshot(plant, fleet, controller.measurements)
        started_s = time.thread_time()
        state, decision = controller.step(state, snapshot)
        total_s += time.thread_time() - started_s
        plant.p_limit_kw[:], plant.q_set_kvar[:] = decision.p_limit_kw, decision.q_kvar
        plant.advance(case.period_s)
    return total_s / steps


def _snapshot(plant: Plant, fleet: Fleet, measurements: Measurements) -> Snapshot:
    now_s, v_pu, p_kw, q_kvar, *_ = plant.measured
    return Snapshot(
        now_s=now_s,
        fleet=fleet,
        measurements=measurements,
        values=v_pu[measurements.device],
        sampled_at_s=np.full(len(v_pu), now_s),
        p_kw=p_kw,
        q_kvar=q_kvar,
        p_available_kw=np.full(len(p_kw), np.nan),
        p_limit_in_force_kw=plant.p_limit_kw.copy(),
        q_in_force_kvar=plant.q_set_kvar.copy(),
        frequency_hz=np.full(len(v_pu), 50 + 0.02 * math.sin(now_s)),
    )


@contextmanager
def peer_at(python: Path) -> Iterator[Callable[[Case, int], float] | None]:
    """Gives its counterpart of `step_s`, or None if that interpreter lacks it."""
    looking = "import importlib.util as util; raise SystemExit(not util.find_spec('grid_feedback_optimizer'))"
    if subprocess.run([python, "-c", looking], check=False).returncode:
        yield None
        return
    command = [python, Path(__file__).with_name("performance_peer.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

        def peer_step_s(case: Case, steps: int) -> float:
            """The quicker of its two closed-form projections: onto a box, and onto a circle."""
            setup, times_s = make_plant(case).setup, []
            for is_box in (True, False):
                job = {"network": _peer_network(setup, is_box=is_box), "steps": steps}
                print(json.dumps(job), file=peer.stdin, flush=True)
                if not (answer := peer.stdout.readline()):
                    raise SystemExit("grid-feedback-optimizer failed. The comparison is written for 0.1.13.")
                times_s.append(float(answer))
            return min(times_s)

        yield peer_step_s


def _peer_network(setup: PlantSetup, *, is_box: bool) -> dict:
    """In its units of W, V and ohm. It counts buses from 0, and gives no index twice."""
    feeder, base_kv = setup.feeder, setup.feeder.buses[0].base_kv

    def limits(inverter: Inverter) -> dict[str, float]:
        p_w, q_var = 1e3 * inverter.rated_kw, 1e3 * inverter.q_max_kvar
        q_range = {"q_min": -q_var, "q_max": q_var} if is_box else {"s_inv": math.hypot(p_w, q_var)}
        return {"p_max": p_w, **q_range}

    band = {"u_rated": 1e3 * base_kv, "u_pu_min": setup.v_min_pu, "u_pu_max": setup.v_max_pu}
    network = {
        "buses": [dict(band) for _ in feeder.buses],
        "lines": [
            {"from_bus": line.from_bus - 1, "to_bus": line.to_bus - 1, "i_n": _AMPLE_CURRENT_A}
            | {"r1": line.r_pu * base_kv**2, "x1": line.x_pu * base_kv**2, "c1": 0.0, "tan1": 0.0}
            for line in feeder.branches
        ],
        "sources": [{"bus": feeder.source_bus - 1, "u_ref_pu": feeder.source_v_pu}],
        "renew_gens": [{"bus": each.bus - 1, **limits(each)} for each in setup.inverters],
        "loads": [
            {"bus": bus.number - 1, "p_norm": 1e3 * bus.load_kw, "q_norm": 1e3 * bus.load_kvar}
            for bus in feeder.buses
        ],
    }
    for index, part in enumerate(part for parts in network.values() for part in parts):
        part["index"] = index
    return network
