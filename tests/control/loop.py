"""The controller in a closed loop with the simulated feeder, and with readings that a test may spoil."""

from dataclasses import replace

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.controller import Controller
from edge_ctrl.control.fleet import Ability, build_fleet
from edge_ctrl.control.measurements import voltages_of
from edge_ctrl.control.model import initial_model
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.tables.sensitivity import Sensitivity
from simulators.plant.simulation import Plant


def inverter_config(name, **keys):
    return InverterConfig(name=name, url="tcp://192.0.2.1:502", v_nominal_v=230, **keys)


def with_phases_apart(snapshot, high_pu=0.0, low_pu=0.0):
    """The snapshot with each device's highest and lowest phase shifted."""
    phases_pu = snapshot.v_high_pu + high_pu, snapshot.v_low_pu + low_pu
    return replace(snapshot, values=np.column_stack(phases_pu).ravel())


class Loop:
    def __init__(self, setup, *, model=None, watchdog=None, keys=None, reports_available=False, **control):
        self.plant = Plant(setup)
        self.control = ControlConfig(**control)
        self.watchdog = WatchdogConfig(**(watchdog or {}))
        names = tuple(each.name for each in setup.inverters)
        matrix = self.plant.sensitivity()
        voltages = names + tuple(each.name for each in setup.meters)
        self.sensitivity = Sensitivity(voltages, names, model(matrix) if model else matrix)
        self.fleet = build_fleet(
            [inverter_config(name, **(keys or {}).get(index, {})) for index, name in enumerate(names)],
            [Ability(i.rated_kw, i.rated_kva, i.q_max_kvar, i.q_max_kvar) for i in setup.inverters],
            self.watchdog,
        )
        self.restart()
        self.in_force = np.full(len(names), np.nan), np.full(len(names), np.nan)
        self.reports_available = reports_available
        self.obeys = np.ones(len(names), dtype=bool)
        self.in_shadow = False
        self.spoil = None
        """A function from a snapshot to the one that the controller gets."""

    def restart(self, limits=(), model=None):
        given = self.sensitivity
        measurements = voltages_of(given.voltage_names, "ab")
        model = model or initial_model(self.control, measurements, given.inverter_names, given)
        self.controller = Controller(self.control, self.watchdog, model, more=limits)
        self.state = self.controller.initial_state()

    def snapshot(self):
        now_s, read = self.plant.time_s, self.plant.measured
        available = read.p_available_kw if self.reports_available else np.full(len(read.p_kw), np.nan)
        snapshot = Snapshot(
            now_s=now_s,
            fleet=self.fleet,
            measurements=self.controller.measurements,
            values=read.v_pu[self.controller.measurements.device],
            sampled_at_s=np.full(len(read.v_pu), now_s),
            p_kw=read.p_kw,
            q_kvar=read.q_kvar,
            p_available_kw=available,
            p_limit_in_force_kw=self.in_force[0],
            q_in_force_kvar=self.in_force[1],
            in_shadow=self.in_shadow,
        )
        return self.spoil(snapshot) if self.spoil else snapshot

    def step(self):
        self.state, self.decision = self.controller.step(self.state, self.snapshot())
        if not self.in_shadow:
            self.in_force = self.decision.p_limit_kw, self.decision.q_kvar
        np.copyto(self.plant.p_limit_kw, self.decision.p_limit_kw, where=self.obeys)
        np.copyto(self.plant.q_set_kvar, self.decision.q_kvar, where=self.obeys)
        self.plant.advance(self.control.period_s)
        return self.decision

    def run(self, steps):
        """The highest true voltage after each step."""
        return np.array([(self.step(), self.plant.true.v_pu.max())[1] for _ in range(steps)])

    @property
    def curtailed_kw(self):
        return self.plant.true.p_available_kw - self.plant.true.p_kw

    @property
    def is_all_released(self):
        return bool(np.isnan(self.decision.p_limit_kw).all() and np.isnan(self.decision.q_kvar).all())
