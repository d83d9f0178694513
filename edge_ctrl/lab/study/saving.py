"""The files of `--out`."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.lab.study.hosting import Hosting
from edge_ctrl.lab.study.report import report_html
from edge_ctrl.lab.study.run import StudyRun
from edge_ctrl.saving import check_output, write_output
from edge_ctrl.tables.names import to_cell
from simulators.plant.sample import Sample

_QUANTITIES = ("v_pu", "p_kw", "q_kvar", "p_available_kw")


class OutputFolder:
    """Made before the runs, so that a folder which cannot be written is refused at once."""

    def __init__(self, folder: Path, scenario: Scenario, runs: Sequence[StudyRun]) -> None:
        self._scenario, self._runs = scenario, runs
        self.report = folder / "report.html"
        self._energy = folder / "energy.csv"
        stems = _file_stems(list(scenario.comparisons))
        self._traces = [folder / f"trace-{stems[run.name]}.csv" for run in runs]
        for path in (self.report, self._energy, *self._traces):
            check_output(path, scenario.files)

    def save(self, hosting: Hosting | None = None) -> None:
        for run, path in zip(self._runs, self._traces, strict=True):
            assert run.trace is not None
            write_output(path, self._trace_lines(run.trace.samples))
        write_output(self._energy, self._energy_lines())
        write_output(self.report, report_html(self._scenario, self._runs, hosting))

    def _trace_lines(self, samples: Sequence[Sample]) -> Iterator[str]:
        inverters, meters = self._scenario.setup.inverters, self._scenario.setup.meters
        columns = [f"{each.name}.{quantity}" for each in inverters for quantity in _QUANTITIES]
        yield ",".join(["time_s", *map(to_cell, columns + [f"{each.name}.v_pu" for each in meters])]) + "\n"
        count = len(inverters)
        template = ",".join(["%.10g", *["%.6f,%.6g,%.6g,%.6g"] * count, *["%.6f"] * len(meters)]) + "\n"
        for time_s, v_pu, p_kw, q_kvar, p_available_kw, *_ in samples:
            # Rounded, so that the tail of a lag does not read 1e-300; adding zero drops the sign of -0.
            cells = np.column_stack([v_pu[:count], p_kw, q_kvar, p_available_kw]).round(6).ravel() + 0.0
            yield template % (time_s, *cells.tolist(), *v_pu[count:].tolist())

    def _energy_lines(self) -> Iterator[str]:
        yield "controller,inverter,available_kwh,curtailed_kwh,reactive_kvarh\n"
        for run in self._runs:
            energies = np.column_stack(
                [run.score.available_kwh, run.score.curtailed_kwh, run.score.reactive_kvarh]
            )
            for inverter, row in zip(self._scenario.setup.inverters, energies.tolist(), strict=True):
                yield (
                    ",".join([to_cell(run.name), to_cell(inverter.name), *(f"{kwh:.4f}" for kwh in row)])
                    + "\n"
                )


def _file_stems(names: Sequence[str]) -> dict[str, str]:
    """Safe on any file system, and distinct even on one that ignores letter case."""
    stems: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        stem = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
        while stem.casefold() in taken:
            stem += "_"
        stems[name] = stem
        taken.add(stem.casefold())
    return stems
