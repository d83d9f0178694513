"""A scenario: a TOML file and the files that it names, read and checked against each other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.lab.bench.config import BenchConfig, FaultConfig
from edge_ctrl.lab.scenario.feeder_file import MATPOWER_SUFFIXES, read_feeder
from edge_ctrl.lab.scenario.keys import Comparison, ScenarioFile
from edge_ctrl.lab.scenario.meter_data import read_meter_data
from edge_ctrl.lab.scenario.notes import scenario_notes
from edge_ctrl.lab.scenario.placement import Placement
from edge_ctrl.lab.scenario.plant_rows import PlantRows
from edge_ctrl.lab.scenario.series import Starts, read_load, read_pv
from edge_ctrl.lab.scenario.tables import SITE_KEYS, InverterRow, read_inverters
from edge_ctrl.problems import InputError, Problem, Problems, RunError
from edge_ctrl.tables.names import fold
from edge_ctrl.tables.sensitivity import Sensitivity, read_sensitivity
from edge_ctrl.tables.table import refuse
from simulators.network.feeder import Feeder
from simulators.network.powerflow import PowerFlowError
from simulators.network.series import CONSTANT
from simulators.plant.setup import PlantSetup
from simulators.plant.simulation import Plant


class CollapseError(RunError):
    """The power flow of a scenario has no solution."""


@dataclass(frozen=True, slots=True)
class Scenario:
    path: Path
    files: tuple[Path, ...]
    """The scenario file itself, and every file that it names for a study."""
    setup: PlantSetup
    duration_s: float | None
    """None when the file gives none."""
    reports_available_power: bool
    control: ControlConfig
    watchdog: WatchdogConfig
    comparisons: dict[str, Comparison]
    """The runs to compare, with the keys that each leaves out taken from `control`."""
    site_keys: tuple[dict[str, float], ...]
    """For each inverter, the columns of its row that only the controller uses, such as `weight`."""
    bench: BenchConfig
    faults: list[FaultConfig]
    notes: tuple[str, ...]
    """Sentences that tell the user which input was ignored, or is in doubt."""
    initial_model: Literal["linearised", "none"] = "linearised"
    """With "none", a controller is given no sensitivity, and is not told which phase a device is on."""

    def linearised(self) -> Sensitivity:
        """The sensitivity of the uncontrolled feeder as it stands at time 0."""
        try:
            return PlantRows(self.setup).sensitivity(Plant(self.setup).linearise())
        except PowerFlowError as error:
            raise self.collapse(error) from None

    def sensitivity(self, file: Path | None) -> Sensitivity:
        """The model that a controller is given: that in `file`, or else the linearised one."""
        return read_sensitivity(file, *self._names()) if file else self.linearised()

    def collapse(self, error: PowerFlowError, place: str = "") -> CollapseError:
        mend = "Check the loads, the ratings and the units of the feeder's impedances."
        return CollapseError(str(Problem(self.path, place, str(error), mend)))

    def _names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(each.name for each in self.setup.inverters), tuple(
            each.name for each in self.setup.meters
        )


def load_scenario(path: Path, duration_s: float | None = None) -> Scenario:
    """Read the scenario and its files. Sensitivity files are read later, since they may not exist yet."""
    file = read_toml(path, ScenarioFile)
    if duration_s is not None:
        file = file.model_copy(update={"duration_s": duration_s})
    notes: list[str] = []
    starts: Starts = {}
    setup, rows = _read_plant(path, file, notes, starts)
    comparisons = file.comparisons()
    models = [each.sensitivity for each in (file.control, *comparisons.values())]
    return Scenario(
        path=path,
        files=tuple(
            filter(None, (path, file.feeder, file.inverters, file.pv, file.load, file.load_kw, *models))
        ),
        setup=setup,
        duration_s=file.duration_s,
        reports_available_power=file.reports_available_power,
        control=file.control,
        watchdog=file.watchdog,
        comparisons=comparisons,
        site_keys=tuple({key: row.numbers[key] for key in SITE_KEYS if key in row.numbers} for row in rows),
        bench=file.bench,
        faults=file.fault,
        initial_model=file.initial_model,
        notes=(*notes, *scenario_notes(file, setup, rows, starts)),
    )


def _read_plant(
    path: Path, file: ScenarioFile, notes: list[str], starts: Starts
) -> tuple[PlantSetup, list[InverterRow]]:
    problems = Problems()
    feeder: Feeder | None = None
    rows: list[InverterRow] = []
    pv = load = load_kw = load_kvar = CONSTANT
    pv_columns: dict[str, str] = {}
    with problems.gathering():
        feeder = read_feeder(file.feeder, notes)
    with problems.gathering():
        rows = read_inverters(
            file.inverters, notes, numbered_buses=file.feeder.suffix.lower() in MATPOWER_SUFFIXES
        )
    with problems.gathering():
        if file.pv:
            pv, pv_columns = read_pv(file.pv, rows, notes, starts)
    with problems.gathering():
        if file.load:
            load = read_load(file.load, feeder, notes, starts)
    with problems.gathering():
        if file.load_kw and feeder:
            load_kw, load_kvar = read_meter_data(file.load_kw, feeder, notes, starts)
    problems.found += _repeated_meters(path, file, rows)
    if feeder is None:
        raise InputError(*problems.found)
    placement = Placement(path, file, feeder)
    inverters, meters = placement.inverters(rows, pv_columns), placement.meters()
    with problems.gathering():
        refuse(placement.problems)
    problems.raise_any()
    setup = PlantSetup(
        feeder=feeder,
        inverters=inverters,
        meters=meters,
        pv=pv,
        load=load,
        load_kw=load_kw,
        load_kvar=load_kvar,
        start_s=file.start_s,
        in_true_volts=file.v_nominal_v is not None,
        events=placement.events,
        response_time_constant_s=file.response_time_constant_s,
        voltage_noise_pu=file.voltage_noise_pu,
        measurement_delay_s=file.measurement_delay_s,
        seed=file.seed,
        v_min_pu=file.control.v_min_pu,
        v_max_pu=file.control.v_max_pu,
    )
    return setup, rows


def _repeated_meters(path: Path, file: ScenarioFile, rows: Sequence[InverterRow]) -> Iterator[Problem]:
    taken = {fold(row.name) for row in rows}
    for meter in file.meter:
        if fold(meter.name) in taken:
            yield Problem(path, f'meter "{meter.name}"', "another device has this name", "Rename one.")
        taken.add(fold(meter.name))
