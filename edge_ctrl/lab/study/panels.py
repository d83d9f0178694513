"""Each run's three charts, on scales that all runs share."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.lab.study.chart import Chart
from edge_ctrl.lab.study.run import StudyRun
from simulators.plant.setup import GridEvent, PlantSetup

MOST_LINES = 30
_MOST_POINTS = 720
_MOST_EVENTS = 50
_MW_FROM_KW = 2000


class _Course(NamedTuple):
    """A trace at the resolution of a chart."""

    times_s: Floats
    v_pu: Floats
    lowest_pu: Floats
    highest_pu: Floats
    q_kvar: Floats
    produced_kw: Floats
    available_kw: Floats


def hue(position: int, count: int) -> float:
    """From teal for the first inverter, through blue, to magenta for the last."""
    return 165 + 160 * position / max(count - 1, 1)


class Panels:
    def __init__(self, setup: PlantSetup, runs: Sequence[StudyRun]) -> None:
        self._setup = setup
        self._courses = {run.name: _course(run) for run in runs}
        courses = self._courses.values()
        self._v_range_pu = (
            min(min(run.score.v_min_pu, run.comparison.v_min_pu) for run in runs),
            max(max(run.score.v_max_pu, run.comparison.v_max_pu) for run in runs),
        )
        self._most_kvar = max(max(float(np.abs(each.q_kvar).max()) for each in courses), 0.01)
        self._most_kw = max(float(each.available_kw.max()) for each in courses)
        count = len(setup.inverters)
        self._drawn: list[int] = np.unique(np.linspace(0, count - 1, MOST_LINES).round().astype(int)).tolist()

    def of(self, run: StudyRun) -> list[tuple[str, str]]:
        """Each chart's caption and SVG."""
        course = self._courses[run.name]
        panels = [self._voltages(run, course), self._reactive(run, course), self._active(run, course)]
        for _, chart in panels:
            for event in [each for each in self._setup.events if each.at_s <= run.duration_s][:_MOST_EVENTS]:
                chart.moment(event.at_s, _described(event))
        return [(caption, chart.svg()) for caption, chart in panels]

    def _voltages(self, run: StudyRun, course: _Course) -> tuple[str, Chart]:
        chart = Chart(f"Voltages with {run.name}", run.duration_s, *self._v_range_pu)
        low_pu, high_pu = run.comparison.v_min_pu, run.comparison.v_max_pu
        chart.area(course.times_s, course.lowest_pu, course.highest_pu, "spread")
        self._draw_inverters(chart, course.times_s, course.v_pu)
        for at, meter in enumerate(self._setup.meters[:MOST_LINES], start=len(self._setup.inverters)):
            chart.line(course.times_s, course.v_pu[:, at], "meter", meter.name)
        chart.level(low_pu, f"Lower limit, {low_pu:g} p.u.")
        chart.level(high_pu, f"Upper limit, {high_pu:g} p.u.")
        chart.flag(course.times_s, (course.lowest_pu < low_pu) | (course.highest_pu > high_pu))
        return "Voltage, p.u.", chart

    def _reactive(self, run: StudyRun, course: _Course) -> tuple[str, Chart]:
        chart = Chart(f"Reactive power with {run.name}", run.duration_s, -self._most_kvar, self._most_kvar)
        self._draw_inverters(chart, course.times_s, course.q_kvar)
        return "Reactive power of each inverter, kvar", chart

    def _active(self, run: StudyRun, course: _Course) -> tuple[str, Chart]:
        unit, unit_kw = ("MW", 1e3) if self._most_kw >= _MW_FROM_KW else ("kW", 1.0)
        chart = Chart(f"Active power with {run.name}", run.duration_s, 0.0, self._most_kw / unit_kw)
        produced, available = course.produced_kw / unit_kw, course.available_kw / unit_kw
        chart.area(course.times_s, np.zeros(len(produced)), produced, "produced")
        chart.area(course.times_s, produced, available, "curtailed")
        chart.line(course.times_s, available, "available", "Available")
        chart.line(course.times_s, produced, "output", "Produced")
        return f"Active power of all inverters, {unit}", chart

    def _draw_inverters(self, chart: Chart, times_s: Floats, values: Floats) -> None:
        inverters = self._setup.inverters
        for at in self._drawn:
            chart.line(times_s, values[:, at], "inverter", inverters[at].name, hue(at, len(inverters)))


def _course(run: StudyRun) -> _Course:
    trace = run.trace
    assert trace is not None
    count = len(trace.samples)
    starts = np.arange(0, count, math.ceil(count / _MOST_POINTS))
    samples = [trace.samples[end - 1] for end in [*starts[1:], count]]
    v_pu = np.array([sample.v_pu for sample in samples])
    return _Course(
        times_s=np.array([sample.time_s for sample in samples]),
        v_pu=np.where(v_pu > 0, v_pu, np.nan),
        lowest_pu=np.minimum.reduceat(trace.lowest_pu, starts),
        highest_pu=np.maximum.reduceat(trace.highest_pu, starts),
        q_kvar=np.array([sample.q_kvar for sample in samples]),
        produced_kw=np.array([sample.p_kw.sum() for sample in samples]),
        available_kw=np.array([sample.p_available_kw.sum() for sample in samples]),
    )


def _described(event: GridEvent) -> str:
    values = {field.name: getattr(event, field.name) for field in fields(event)}
    return ", ".join(f"{key} = {value}" for key, value in values.items() if value is not None)
