"""The service's controller, joined to a simulated plant in place of real devices."""

import math

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.control.controller import controller_for
from edge_ctrl.control.energy.losses import account, new_ledger, with_costs
from edge_ctrl.control.fleet import Ability, Fleet, build_fleet
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.lab.scenario.plant_rows import PlantRows, limited_meters
from edge_ctrl.tables.sensitivity import Sensitivity
from simulators.plant.simulation import Plant


class Feedback:
    """Sees only measurements and nameplates, as in the field."""

    def __init__(self, scenario: Scenario, control: ControlConfig, given: Sensitivity | None) -> None:
        setup = scenario.setup
        self.method: str = control.method
        self._rows = PlantRows(setup, own_letters=given is None)
        self._measurements = Measurements(self._rows.rows)
        names, meters = [each.name for each in setup.inverters], limited_meters(setup)
        self._controller = controller_for(
            control, scenario.watchdog, self._measurements, names, given, meters
        )
        self.state = self._controller.initial_state()
        self._control, self._ledger = control, new_ledger(names)
        self._fleet = _fleet(scenario)
        hidden_kw = np.full(len(scenario.setup.inverters), np.nan)
        self._hidden_kw = None if scenario.reports_available_power else hidden_kw

    def step(self, now_s: float, plant: Plant) -> list[str]:
        measured = plant.measured
        is_supplied = measured.v_pu > 0
        snapshot = Snapshot(
            now_s=now_s,
            fleet=self._fleet,
            measurements=self._measurements,
            values=np.where(is_supplied[self._measurements.device], self._rows.values(measured), np.nan),
            # A device does not say how late its figures are.
            sampled_at_s=np.full(len(is_supplied), now_s),
            p_kw=measured.p_kw,
            q_kvar=measured.q_kvar,
            p_available_kw=measured.p_available_kw if self._hidden_kw is None else self._hidden_kw,
            p_limit_in_force_kw=plant.p_limit_kw.copy(),
            q_in_force_kvar=plant.q_set_kvar.copy(),
            # A real grid's frequency wanders; without that, a calm simulation would pass for frozen devices.
            frequency_hz=np.full(len(is_supplied), 50 + 0.02 * math.sin(now_s)),
        )
        snapshot = with_costs(snapshot, self._ledger, self._control)
        self.state, decision = self._controller.step(self.state, snapshot)
        # A study knows the true losses, so it needs the estimated ones only where the controller does.
        if self._control.sharing == "fair":
            self._ledger, _ = account(self._ledger, self._control, snapshot, decision)
        plant.p_limit_kw[:], plant.q_set_kvar[:] = decision.p_limit_kw, decision.q_kvar
        alarms = [str(alarm.name).lower() for alarm in decision.alarms]
        alarms += sorted({each.doubt.value for each in decision.suspects})
        return alarms if decision.limit_share is None else [*alarms, "partial_limit"]


def _fleet(scenario: Scenario) -> Fleet:
    inverters = scenario.setup.inverters
    # There is no connection to configure, and the table's numbers have been checked.
    blank = InverterConfig.model_construct(name="", url="", driver="sunspec", v_nominal_v=0.0)
    configs = [blank.model_copy(update=keys) for keys in scenario.site_keys]
    abilities = [
        Ability(each.rated_kw, each.rated_kva, each.q_max_kvar, each.q_max_kvar) for each in inverters
    ]
    return build_fleet(configs, abilities, scenario.watchdog)
