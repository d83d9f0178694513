"""Runs one of a scenario's comparisons from start to end."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from edge_ctrl.lab.scenario.keys import BASELINES
from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.lab.study.trace import Trace
from simulators.network.powerflow import PowerFlowError
from simulators.network.series import TIME_TOLERANCE_S
from simulators.plant.sample import Sample
from simulators.plant.score import Score
from simulators.plant.simulation import Plant

# The optimum has no memory, so evenly spread instants estimate it well.
_FEWEST_OPTIMA = 1440
_LONGEST_OPTIMUM_STEP_S = 60.0
_MOVED_SHARE_OF_RATING = 0.001
_STEPS_BETWEEN_REPORTS = 20


class Steering(Protocol):
    """Whatever commands the inverters in a run."""

    method: str

    def step(self, now_s: float, plant: Plant) -> Iterable[str]:
        """Read the plant, give it the next setpoints, and name the alarms that stand."""


class StudyRun:
    """`steering` is None for a baseline. The results fill in while it is `advancing`."""

    def __init__(self, scenario: Scenario, name: str, steering: Steering | None, duration_s: float) -> None:
        self.name = name
        self.comparison = comparison = scenario.comparisons[name]
        self.method = steering.method if steering else comparison.method
        self.duration_s = duration_s
        self.scored_from_s = 0.0
        self.alarms_s: dict[str, float] = defaultdict(float)
        self.trace: Trace | None = None
        self._scenario, self._steering = scenario, steering
        self.setup = replace(
            scenario.setup,
            curves=comparison.curves(),
            v_min_pu=comparison.v_min_pu,
            v_max_pu=comparison.v_max_pu,
            peak_room_pu=comparison.peak_band_pu[1] - comparison.v_max_pu,
        )
        self.score = Score(self.setup)
        self._moved_inverter_s = 0.0

    @property
    def keeps_a_guess(self) -> bool:
        """Whether it is edge-ctrl, started with no model and not told to learn one."""
        is_ours = self.method == self.comparison.method and self.method not in BASELINES
        return is_ours and self._scenario.initial_model == "none" and self.comparison.learn is None

    @property
    def step_s(self) -> float:
        period_s = self.comparison.period_s
        if self.method != "optimum":
            return period_s
        return max(period_s, min(self.duration_s / _FEWEST_OPTIMA, _LONGEST_OPTIMUM_STEP_S))

    def advancing(self) -> Iterator[float]:
        """Does the work, and now and then yields the simulated time reached."""
        threshold_kw = _MOVED_SHARE_OF_RATING * np.array([each.rated_kw for each in self.setup.inverters])
        steps = self._optima() if self.method == "optimum" else self._simulation()
        try:
            for count, (dt_s, sample) in enumerate(steps):
                effort_kw = np.maximum(sample.p_available_kw - sample.p_kw, np.abs(sample.q_kvar))
                self._moved_inverter_s += dt_s * int(np.count_nonzero(effort_kw > threshold_kw))
                if self.trace is not None:
                    self.trace.add(sample)
                if count % _STEPS_BETWEEN_REPORTS == 0:
                    yield sample.time_s
        except PowerFlowError as error:
            raise self._scenario.collapse(error, f'with "{self.name}"') from None
        yield self.duration_s

    @property
    def moved_inverters(self) -> float:
        """How many are curtailed or give reactive power, on average over the time."""
        return self._moved_inverter_s / self.score.duration_s

    def _simulation(self) -> Iterator[tuple[float, Sample]]:
        plant = Plant(self.setup)
        plant.local_curve_on[:] = plant.volt_watt_on[:] = self.method == "ieee1547"
        for start_s, dt_s in self._intervals():
            if self._steering is not None:
                for alarm in self._steering.step(start_s, plant):
                    self.alarms_s[alarm] += dt_s
            if start_s + dt_s > self.scored_from_s:
                plant.score = self.score
            plant.advance(start_s + dt_s - plant.time_s)
            yield dt_s, plant.true

    def _optima(self) -> Iterator[tuple[float, Sample]]:
        from edge_ctrl.lab.study.optimum import Optimum

        optimum = Optimum(self.setup)
        for start_s, dt_s in self._intervals():
            # Amid the control steps that this instant stands for; those are scored at their ends.
            sample = optimum.at(start_s + (dt_s + min(self.comparison.period_s, dt_s)) / 2)
            if start_s + dt_s > self.scored_from_s:
                self.score.add(dt_s, sample, optimum.grid)
            yield dt_s, sample

    def _intervals(self) -> Iterator[tuple[float, float]]:
        """Each step's start and length. The last may be short."""
        step_s = self.step_s
        for step in range(max(math.ceil((self.duration_s - TIME_TOLERANCE_S) / step_s), 1)):
            yield step * step_s, min(step_s, self.duration_s - step * step_s)
