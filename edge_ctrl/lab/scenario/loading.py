"""A scenario: a TOML file and the files that it names, read and checked against each other."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.lab.bench.config import BenchConfig, FaultConfig
from edge_ctrl.lab.matpower.case import read_feeder
from edge_ctrl.lab.scenario.keys import Comparison, ScenarioFile
from edge_ctrl.lab.scenario.series import read_load, read_pv
from edge_ctrl.lab.scenario.tables import SITE_KEYS, InverterRow, read_inverters
from edge_ctrl.problems import Problem, Problems, RunError
from edge_ctrl.tables.names import fold
from edge_ctrl.tables.sensitivity import Sensitivity, read_sensitivity
from edge_ctrl.tables.table import refuse
from simulators.network.feeder import Feeder, SwitchingError
from simulators.network.powerflow import PowerFlowError
from simulators.network.series import CONSTANT
from simulators.plant.setup import Inverter, Meter, PlantSetup
from simulators.plant.simulation import Plant

_HIGHEST_LOW_VOLTAGE_KV = 1.0
_USUAL_NOMINAL_V = 230.0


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
    """Sentences that tell the user which input was ignored."""

    def linearised(self) -> Sensitivity:
        """The sensitivity of the uncontrolled feeder as it stands at time 0."""
        inverters, meters = self._names()
        try:
            return Sensitivity(inverters + meters, inverters, Plant(self.setup).sensitivity())
        except PowerFlowError as error:
            raise self.collapse(error) from None

    def sensitivity(self, file: Path | None) -> Sensitivity:
        """The model that a controller is given: that in `file`, or else the linearised one."""
        return read_sensitivity(file, *self._names()) if file else self.linearised()

    def collapse(self, error: PowerFlowError, place: str = "") -> RunError:
        mend = "Check the loads, the ratings and the units of the feeder's impedances."
        return RunError(str(Problem(self.path, place, str(error), mend)))

    def _names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(each.name for each in self.setup.inverters), tuple(
            each.name for each in self.setup.meters
        )


def load_scenario(path: Path) -> Scenario:
    """Read the scenario and its files. Sensitivity files are read later, since they may not exist yet."""
    file = read_toml(path, ScenarioFile)
    notes: list[str] = []
    setup, rows = _read_plant(path, file, notes)
    comparisons = file.comparisons()
    models = [each.sensitivity for each in (file.control, *comparisons.values())]
    return Scenario(
        path=path,
        files=tuple(filter(None, (path, file.feeder, file.inverters, file.pv, file.load, *models))),
        setup=setup,
        duration_s=file.duration_s,
        reports_available_power=file.reports_available_power,
        control=file.control,
        watchdog=file.watchdog,
        comparisons=comparisons,
        site_keys=tuple({key: row.numbers[key] for key in SITE_KEYS if key in row.numbers} for row in rows),
        bench=file.bench,
        faults=file.fault,
        notes=(*notes, *_series_notes(file, setup, rows)),
    )


def _read_plant(path: Path, file: ScenarioFile, notes: list[str]) -> tuple[PlantSetup, list[InverterRow]]:
    problems = Problems()
    feeder: Feeder | None = None
    rows: list[InverterRow] = []
    pv = load = CONSTANT
    pv_columns: dict[str, str] = {}
    with problems.gathering():
        feeder = read_feeder(file.feeder, notes)
    with problems.gathering():
        rows = read_inverters(file.inverters, notes)
    with problems.gathering():
        if file.pv:
            pv, pv_columns = read_pv(file.pv, rows, notes)
    with problems.gathering():
        if file.load:
            load = read_load(file.load, {bus.number for bus in feeder.buses} if feeder else None, notes)
    with problems.gathering():
        refuse([*_repeated_meters(path, file, rows), *(_misfits(path, file, feeder, rows) if feeder else ())])
    problems.raise_any()
    assert feeder is not None
    nominal_v = {bus.number: _nominal_v(bus.base_kv) for bus in feeder.buses}
    setup = PlantSetup(
        feeder=feeder,
        inverters=tuple(_inverter(row, pv_columns.get(row.name), nominal_v[row.bus]) for row in rows),
        meters=tuple(Meter(m.name.strip(), m.bus, m.v_nominal_v or nominal_v[m.bus]) for m in file.meter),
        pv=pv,
        load=load,
        events=tuple(table.event() for table in file.event),
        response_time_constant_s=file.response_time_constant_s,
        voltage_noise_pu=file.voltage_noise_pu,
        measurement_delay_s=file.measurement_delay_s,
        seed=file.seed,
        v_min_pu=file.control.v_min_pu,
        v_max_pu=file.control.v_max_pu,
    )
    return setup, rows


def _inverter(row: InverterRow, pv_column: str | None, usual_nominal_v: float) -> Inverter:
    return Inverter(
        name=row.name,
        bus=row.bus,
        rated_kw=row.numbers["rated_kw"],
        q_max_kvar=row.numbers["q_max_kvar"],
        rated_kva=row.numbers.get("rated_kva"),
        pv=pv_column,
        v_nominal_v=row.numbers.get("v_nominal_v", usual_nominal_v),
    )


def _nominal_v(base_kv: float) -> float:
    """The nominal phase voltage that a device on this bus reads.

    On a medium-voltage bus, the device is assumed to be behind its own low-voltage transformer.
    """
    is_low_voltage = 0.1 <= base_kv < _HIGHEST_LOW_VOLTAGE_KV
    return round(base_kv * 1e3 / math.sqrt(3), 1) if is_low_voltage else _USUAL_NOMINAL_V


def _repeated_meters(path: Path, file: ScenarioFile, rows: Sequence[InverterRow]) -> Iterator[Problem]:
    taken = {fold(row.name) for row in rows}
    for meter in file.meter:
        if fold(meter.name) in taken:
            yield Problem(path, f'meter "{meter.name}"', "another device has this name", "Rename one.")
        taken.add(fold(meter.name))


def _misfits(
    path: Path, file: ScenarioFile, feeder: Feeder, rows: Sequence[InverterRow]
) -> Iterator[Problem]:
    """Find the events and devices that name a bus or a branch which this feeder lacks or cannot supply."""
    known, ever_live = {bus.number for bus in feeder.buses}, feeder.energised_buses()
    for number, table in sorted(enumerate(file.event, 1), key=lambda pair: pair[1].at_s):
        try:
            feeder = table.event().switched(feeder)
        except SwitchingError as error:
            yield Problem(path, f"event {number}", str(error), f"Check it against {file.feeder.name}.")
        ever_live |= feeder.energised_buses()
    devices = [(file.inverters, f'{row.place}, column "bus"', row.bus) for row in rows]
    devices += [(path, f'meter "{meter.name}"', meter.bus) for meter in file.meter]
    for source, place, bus in devices:
        if bus not in known:
            mend = f"Use a number from the first column of the bus table in {file.feeder.name}."
            yield Problem(source, place, f"the feeder has no bus {bus}", mend)
        elif bus not in ever_live:
            cause = f"no closed branch joins bus {bus} to the source"
            yield Problem(source, place, cause, "Close a branch, or choose another bus.")


def _series_notes(file: ScenarioFile, setup: PlantSetup, rows: Sequence[InverterRow]) -> Iterator[str]:
    if file.pv is None and any(row.pv for row in rows):
        yield f"{file.inverters}: the scenario names no pv file, so every inverter has full sun."
    for source, series in ((file.pv, setup.pv), (file.load, setup.load)):
        times_s = series.times_s
        # A row often stands for the interval that it starts, so a series may end one interval early without a
        # note.
        if len(times_s) > 1 and 2 * times_s[-1] - times_s[-2] < (file.duration_s or 0):
            yield f"{source}: it ends at {times_s[-1]:g} s; its last row holds from then on."
