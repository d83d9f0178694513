"""The controller on the desk: a test writes each reading by hand, and no feeder answers."""

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.controller import controller_for
from edge_ctrl.control.fleet import Ability, build_fleet
from edge_ctrl.control.measurements import voltages_of
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.tables.sensitivity import Sensitivity
from tests.control.loop import inverter_config

USUAL = Ability(rated_kw=100, q_inject_kvar=30, q_absorb_kvar=30)


def line_sensitivity(count, meters=0):
    """Inverters in a row; each 100 kW at the far end adds 0.04 p.u. there. Meters sit at that end."""
    names = tuple(f"pv{index}" for index in range(count))
    place = np.minimum(np.arange(1, count + meters + 1), count)
    shared = np.minimum.outer(place, place[:count]) / count
    voltages = names + tuple(f"meter{index}" for index in range(meters))
    return Sensitivity(voltages, names, np.hstack([0.4 * shared, 0.2 * shared]))


class Desk:
    """Inverters that obey at once under 80 kW of sun. A keyword to `step` replaces that reading."""

    def __init__(self, count=4, *, sensitivity=None, abilities=None, keys=None, watchdog=None, **control):
        self.sensitivity = sensitivity or line_sensitivity(count)
        self.control, self.watchdog = ControlConfig(**control), WatchdogConfig(**(watchdog or {}))
        names = self.sensitivity.inverter_names
        configs = [inverter_config(name, **(keys or {})) for name in names]
        self.fleet = build_fleet(configs, abilities or [USUAL] * len(names), self.watchdog)
        measurements = voltages_of(self.sensitivity.voltage_names, "ab")
        self.controller = controller_for(self.control, self.watchdog, measurements, names, self.sensitivity)
        self.state = self.controller.initial_state()
        self.now_s = 0.0
        self.spoil = lambda snapshot: snapshot
        self.p_kw, self.q_kvar = np.full(len(names), 80.0), np.zeros(len(names))
        self.in_force = {"p_limit_in_force_kw": np.nan, "q_in_force_kvar": np.nan}

    def snapshot(self, v_pu=1.0, **readings):
        voltages, count = len(self.sensitivity.matrix), len(self.p_kw)
        per_voltage = {"sampled_at_s": self.now_s, "v_high_pu": v_pu, "v_low_pu": v_pu, "frequency_hz": 50}
        per_inverter = {"p_kw": self.p_kw, "q_kvar": self.q_kvar, "p_available_kw": np.nan} | self.in_force
        arrays = {
            key: np.full(size, readings.pop(key, usual), dtype=float)
            for size, group in ((voltages, per_voltage), (count, per_inverter))
            for key, usual in group.items()
        }
        arrays["values"] = np.column_stack([arrays.pop("v_high_pu"), arrays.pop("v_low_pu")]).ravel()
        fixed = {"now_s": self.now_s, "fleet": self.fleet, "measurements": self.controller.measurements}
        return Snapshot(**fixed | arrays | readings)

    def step(self, v_pu=1.0, **readings):
        self.now_s += self.control.period_s
        self.state, decision = self.controller.step(self.state, self.spoil(self.snapshot(v_pu, **readings)))
        self.p_kw, self.q_kvar = np.fmin(decision.p_limit_kw, 80.0), np.nan_to_num(decision.q_kvar)
        self.in_force = {"p_limit_in_force_kw": decision.p_limit_kw, "q_in_force_kvar": decision.q_kvar}
        return decision

    def run(self, steps, v_pu=1.0, **readings):
        return [self.step(v_pu, **readings) for _ in range(steps)]


def setpoints(decision):
    return np.concatenate([decision.p_limit_kw, decision.q_kvar])
