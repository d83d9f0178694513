"""The controller of a whole site in a closed loop: phases, meters with limits, and a model that may learn."""

import math
from dataclasses import replace

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.control.controller import controller_for
from edge_ctrl.control.fleet import Ability, build_fleet
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.signals import Alarm, Snapshot
from edge_ctrl.lab.scenario.plant_rows import PlantRows, limited_meters
from simulators.plant.simulation import Plant
from tests.control.loop import inverter_config

# A lag of three steps keeps the tests short.
TIMING = {"period_s": 2.0, "response_time_s": 4.0}


class SiteLoop:
    def __init__(self, setup, *, scale=1.0, may_probe=True, **control):
        """The given sensitivity is the true one times `scale`. With None, none is given and it is learned."""
        self.plant = Plant(replace(setup, response_time_constant_s=1.5))
        self.rows = PlantRows(setup, own_letters=scale is None)
        self.control = ControlConfig(**{"learn": scale is None} | TIMING | control)
        self.names = [each.name for each in setup.inverters]
        self.given = None
        if scale is not None:
            true = self.rows.sensitivity(self.plant.linearise())
            self.given = replace(true, matrix=scale * true.matrix)
        abilities = [
            Ability(each.rated_kw, each.rated_kva, each.q_max_kvar, each.q_max_kvar, may_probe=may_probe)
            for each in setup.inverters
        ]
        self.fleet = build_fleet(list(map(inverter_config, self.names)), abilities, WatchdogConfig())
        self.in_force = np.full((2, len(self.names)), np.nan)
        self.limit_share, self.in_shadow, self.orders = 1.0, False, {}
        self.spoil = None
        """A function that changes the values that the controller gets, in place."""
        self.alarms, self.suspects = Alarm(0), set()
        """All that have been raised."""
        self.restart()

    def restart(self):
        measurements, meters = Measurements(self.rows.rows), limited_meters(self.plant.setup)
        self.controller = controller_for(
            self.control, WatchdogConfig(), measurements, self.names, self.given, meters
        )
        self.state = self.controller.initial_state()

    def step(self):
        now_s, read, measurements = self.plant.time_s, self.plant.measured, self.controller.measurements
        values, devices = self.rows.values(read), len(measurements.first)
        if self.spoil:
            self.spoil(values)
        snapshot = Snapshot(
            now_s=now_s,
            fleet=self.fleet,
            measurements=measurements,
            values=values,
            sampled_at_s=np.full(devices, now_s),
            frequency_hz=np.full(devices, 50 + 0.02 * math.sin(now_s)),
            p_kw=read.p_kw,
            q_kvar=read.q_kvar,
            p_available_kw=np.full(len(self.names), np.nan),
            p_limit_in_force_kw=self.in_force[0],
            q_in_force_kvar=self.in_force[1],
            in_shadow=self.in_shadow,
            **self.orders,
        )
        self.state, self.decision = self.controller.step(self.state, snapshot)
        self.alarms |= self.decision.alarms
        self.suspects |= {(each.measurement.device, each.doubt) for each in self.decision.suspects}
        if not self.in_shadow:
            self.in_force = self.decision.p_limit_kw, self.decision.q_kvar
            self.plant.p_limit_kw[:] = self.limit_share * self.decision.p_limit_kw
            self.plant.q_set_kvar[:] = self.decision.q_kvar
        self.plant.advance(self.control.period_s)

    def run(self, duration_s, watch=None):
        """What `watch` makes of the true state after each step. By default, the highest voltage."""
        seen = []
        for _ in range(round(duration_s / self.control.period_s)):
            self.step()
            seen.append(watch(self.plant.true) if watch else np.nanmax(self.plant.true.phase_v_pu))
        return np.array(seen)

    @property
    def model(self):
        return self.state.learned.findings.model

    def model_error(self):
        """The distance of the voltages' rows from the true ones, as a share of their size."""
        is_voltage = self.controller.measurements.is_voltage
        true = self.rows.values(self.plant.linearise())[is_voltage]
        return np.linalg.norm(self.model.matrix[self.model.row[is_voltage]] - true) / np.linalg.norm(true)


def curtailed_kw(true):
    return (true.p_available_kw - true.p_kw).sum()
