"""A user's own control law, joined to a simulated plant. It sees what the service's controller sees."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.measurements import Measurements
from edge_ctrl.control.model import initial_model
from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.lab.scenario.plant_rows import PlantRows
from simulators.plant.simulation import Plant


@dataclass(frozen=True, slots=True)
class Feeder:
    """What is known before a run. Unless it says otherwise, an array has an entry for each inverter."""

    inverters: tuple[str, ...]
    rated_kw: Floats
    q_max_kvar: Floats
    voltages: tuple[str, ...]
    """The name of each measured voltage, such as "roof07.b"."""
    pu_per_kw: Floats | None
    """A row for each voltage and a column for each inverter. It is None with initial_model = "none"."""
    pu_per_kvar: Floats | None
    v_min_pu: float
    v_max_pu: float
    period_s: float


class Flow(NamedTuple):
    """A meter's readings, with an entry for each of its phases. Power towards the source is positive."""

    p_kw: Floats
    q_kvar: Floats
    current_a: Floats


@dataclass(frozen=True, slots=True)
class Readings:
    """One period's measurements, with the scenario's noise and delay."""

    time_s: float
    v_pu: Floats
    """In the order of `Feeder.voltages`. It is NaN for a device that is cut off."""
    highest_v_pu: Floats
    """Each inverter's own highest phase."""
    p_kw: Floats
    q_kvar: Floats
    p_available_kw: Floats
    """NaN unless the scenario sets reports_available_power."""
    flows: dict[str, Flow]
    """For each meter that has a branch."""


class Setpoints(NamedTuple):
    """Each is a number for all inverters, or has an entry for each. NaN leaves an inverter free."""

    p_limit_kw: ArrayLike = np.nan
    q_kvar: ArrayLike = np.nan
    """Positive when injected, which raises the voltage."""


Step = Callable[[Readings], Setpoints]
Law = Callable[[Feeder], Step]
"""Is called once for each run, and returns the function that is then called every period."""


class OwnLaw:
    method = "custom"

    def __init__(self, scenario: Scenario, name: str, law: Law) -> None:
        self._scenario, self._name = scenario, name
        self._rows = PlantRows(scenario.setup, (), own_letters=scenario.initial_model == "none")
        self._step = law(self._feeder())

    def step(self, now_s: float, plant: Plant) -> list[str]:
        setpoints = self._step(self._readings(now_s, plant))
        try:
            plant.p_limit_kw[:], plant.q_set_kvar[:] = setpoints.p_limit_kw, setpoints.q_kvar
        except (AttributeError, TypeError, ValueError) as error:
            wanted = f"Setpoints whose two parts are each a number, or {len(plant.p_limit_kw)} of them"
            raise ValueError(f'at {now_s:g} s, the law "{self._name}" did not return {wanted}') from error
        return []

    def _feeder(self) -> Feeder:
        inverters, control = self._scenario.setup.inverters, self._scenario.control
        pu_per_kw, pu_per_kvar = (
            self._sensitivity() if self._scenario.initial_model != "none" else (None, None)
        )
        return Feeder(
            inverters=tuple(each.name for each in inverters),
            rated_kw=np.array([each.rated_kw for each in inverters]),
            q_max_kvar=np.array([each.q_max_kvar for each in inverters]),
            voltages=tuple(row.label for row in self._rows.rows),
            pu_per_kw=pu_per_kw,
            pu_per_kvar=pu_per_kvar,
            v_min_pu=control.v_min_pu,
            v_max_pu=control.v_max_pu,
            period_s=control.period_s,
        )

    def _sensitivity(self) -> list[Floats]:
        """The one that the service's controller starts from, laid out for these voltages."""
        control, names = self._scenario.control, [each.name for each in self._scenario.setup.inverters]
        given = self._scenario.sensitivity(control.sensitivity)
        model = initial_model(control, Measurements(self._rows.rows), names, given)
        return np.hsplit(model.matrix[model.row], 2)

    def _readings(self, now_s: float, plant: Plant) -> Readings:
        measured, setup = plant.measured, self._scenario.setup
        v_pu, own_pu = self._rows.values(measured), measured.v_pu[: len(setup.inverters)]
        flows = np.stack([measured.flow_kw, measured.flow_kvar, measured.flow_a], axis=1)
        return Readings(
            time_s=now_s,
            v_pu=np.where(v_pu > 0, v_pu, np.nan),
            highest_v_pu=np.where(own_pu > 0, own_pu, np.nan),
            p_kw=measured.p_kw.copy(),
            q_kvar=measured.q_kvar.copy(),
            p_available_kw=measured.p_available_kw
            * (1.0 if self._scenario.reports_available_power else np.nan),
            flows={
                meter.name: Flow(*own[:, np.isfinite(own[0])])
                for meter, own in zip(setup.meters, flows, strict=True)
                if meter.branch is not None
            },
        )
