"""The keys of a scenario's TOML file."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Literal, get_args

from pydantic import Field

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.limits import MeterLimits
from edge_ctrl.config.section import Conflict, FilePath, Section
from edge_ctrl.config.watchdog import WatchdogConfig
from edge_ctrl.lab.bench.config import BenchConfig, FaultConfig
from simulators.plant.ieee1547 import Curves

Method = Literal["standard", "ridge", "lasso", "none", "ieee1547", "optimum"]
METHODS: tuple[str, ...] = get_args(Method)
BASELINES = ("none", "ieee1547", "optimum")
LONGEST_DURATION_S = 366 * 86400
_CURVE_KEYS = ("volt_var", "volt_watt", "volt_var_response_s", "volt_watt_response_s")

_Point = Annotated[list[float], Field(min_length=2, max_length=2)]
BranchName = Annotated[list[int | str], Field(min_length=2, max_length=2)] | str


def is_usable_name(name: str) -> bool:
    return 0 < len(name.strip()) <= 64 and name.isprintable()


class EventConfig(Section):
    at_s: float = Field(ge=0)
    move_source_to_bus: int | str | None = None
    open_branch: BranchName | None = None
    close_branch: BranchName | None = None
    source_v_pu: float | None = Field(None, ge=0.5, le=1.5)
    load_scale: float | None = Field(None, ge=0, le=1000)
    pv_scale: float | None = Field(None, ge=0, le=1000)

    def conflicts(self) -> Iterator[Conflict]:
        if self.model_fields_set == {"at_s"}:
            changes = ", ".join(key for key in type(self).model_fields if key != "at_s")
            yield Conflict("at_s", "nothing happens at at_s", f"Add one of {changes}.")


class MeterTable(MeterLimits):
    name: str
    bus: int | str
    branch: BranchName | None = None
    v_nominal_v: float | None = Field(None, ge=10, le=1e6)

    def conflicts(self) -> Iterator[Conflict]:
        if not is_usable_name(self.name):
            yield Conflict("name", "name must be 1 to 64 printable characters", "Correct it.")
        if self.branch is None and (self.has_limit or self.connection_point):
            mend = 'Add the one whose flow it measures, as in branch = "Line.L1" or branch = [4, 5].'
            yield Conflict("branch", "a meter with a limit needs a branch", mend)


class Comparison(ControlConfig):
    """A `[compare.NAME]` table.

    It takes the keys of `[control]`, the baseline methods and IEEE 1547 curves.
    """

    method: Method = "ridge"  # type: ignore[assignment]
    volt_var: list[_Point] | None = None
    volt_watt: list[_Point] | None = None
    volt_var_response_s: float | None = Field(None, ge=1, le=3600)
    volt_watt_response_s: float | None = Field(None, ge=0.5, le=3600)

    def over(self, control: ControlConfig, name: str) -> "Comparison":
        """This table, with the keys that it leaves out taken from `control`.

        If its name is that of a method, that method is its default.
        """
        named: dict[str, object] = {"method": name} if name in METHODS else {}
        return Comparison().model_copy(update=_given(control) | named | _given(self))

    def control(self) -> ControlConfig:
        """The controller's settings. Use it only for standard, ridge and lasso, and not for a baseline."""
        return ControlConfig().model_copy(
            update={k: v for k, v in _given(self).items() if k not in _CURVE_KEYS}
        )

    def curves(self) -> Curves:
        given = self.model_dump(include=set(_CURVE_KEYS), exclude_none=True)
        for key in given.keys() & {"volt_var", "volt_watt"}:
            given[key] = tuple(map(tuple, given[key]))
        return Curves(**given)

    def conflicts(self) -> Iterator[Conflict]:
        """The conflicts that do not depend on `[control]`. `conflicts_once_complete` finds the others."""
        for key, points, lowest in (("volt_var", self.volt_var, -1), ("volt_watt", self.volt_watt, 0)):
            if not all(0.5 <= v_pu <= 1.5 and lowest <= share <= 1 for v_pu, share in points or ()):
                mend = f"Give each as [voltage in p.u., share of the rating from {lowest} to 1]."
                yield Conflict(key, f"a point of {key} is out of range", mend)
            elif any(left[0] >= right[0] for left, right in pairwise(points or ())):
                yield Conflict(key, f"the voltages of {key} do not rise", "Put the points in order.")

    def conflicts_once_complete(self) -> Iterator[Conflict]:
        if self.method not in BASELINES:
            yield from self.control().conflicts()
        else:
            yield from ControlConfig(v_min_pu=self.v_min_pu, v_max_pu=self.v_max_pu).conflicts()
        for key in _CURVE_KEYS:
            if self.method != "ieee1547" and key in self.model_fields_set:
                cause = f'{key} has no effect with method = "{self.method}"'
                yield Conflict(key, cause, 'Set method = "ieee1547", or remove the key.')


def _given(section: Section) -> dict[str, object]:
    return {key: value for key, value in section if key in section.model_fields_set}


class ScenarioFile(Section):
    feeder: FilePath
    inverters: FilePath
    pv: FilePath | None = None
    load: FilePath | None = None
    load_kw: FilePath | None = None
    start_s: float = Field(0.0, ge=0, le=LONGEST_DURATION_S)
    v_nominal_v: float | None = Field(None, ge=10, le=1e6)
    initial_model: Literal["linearised", "none"] = "linearised"
    duration_s: float | None = Field(None, gt=0, le=LONGEST_DURATION_S)
    response_time_constant_s: float = Field(0.0, ge=0, le=3600)
    measurement_delay_s: float = Field(0.0, ge=0, le=3600)
    voltage_noise_pu: float = Field(0.0, ge=0, le=0.1)
    reports_available_power: bool = False
    seed: int = Field(0, ge=0)

    event: list[EventConfig] = Field(default_factory=list)
    meter: list[MeterTable] = Field(default_factory=list)
    control: ControlConfig = Field(default_factory=ControlConfig)
    watchdog: WatchdogConfig = Field(default_factory=WatchdogConfig)
    compare: dict[str, Comparison] = Field(default_factory=dict)
    bench: BenchConfig = Field(default_factory=BenchConfig)
    fault: list[FaultConfig] = Field(default_factory=list)

    def comparisons(self) -> dict[str, Comparison]:
        """The runs to compare.

        Without `[compare]` tables, they are the three baselines and `control.method`.
        """
        usual = dict.fromkeys(("none", "ieee1547", self.control.method, "optimum"), Comparison())
        return {name: table.over(self.control, name) for name, table in (self.compare or usual).items()}

    def conflicts(self) -> Iterator[Conflict]:
        runs = self.comparisons().values()
        if self.initial_model == "none" and any(each.sensitivity for each in runs):
            cause = 'initial_model = "none" gives the controller no sensitivity, but a file of one is named'
            yield Conflict("initial_model", cause, "Remove one of the two keys.")
        is_reference = any(each.objective != "band" and each.method not in BASELINES for each in runs)
        if is_reference and any(meter.has_limit for meter in self.meter):
            cause = 'objective = "reference" holds no limit at a meter'
            yield Conflict("control", cause, 'Set objective = "band", or remove the limit.')
        inherited = set(self.control.conflicts())
        for name, table in self.compare.items():
            if not is_usable_name(name):
                yield Conflict(
                    "[compare]", "a name must be 1 to 64 printable characters", "Rename the table."
                )
            for conflict in table.over(self.control, name).conflicts_once_complete():
                if conflict not in inherited:
                    yield conflict._replace(key=f"[compare.{name}]")
