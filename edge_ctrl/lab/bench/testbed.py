"""Simulated inverters and meters on real sockets, coupled by a plant that runs on the loop's clock.

async with Bench(Plant(radial_feeder(25))) as bench:
    site = bench.write_site(folder, control={"period_s": 0.1})
    bench.start_fault("pv03", "hang")
    bench["pv04"].in_force.p_limit_kw, bench["pv04"].counts.writes, bench.plant.true.v_pu
"""

import asyncio
import math
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.toml.writer import Keys, toml_text
from edge_ctrl.lab.bench.config import BenchConfig, FaultConfig
from edge_ctrl.lab.bench.limits import fail_safe_watchdog, limits_of
from edge_ctrl.lab.bench.modbus import ModbusSide, allow_open_files
from edge_ctrl.lab.bench.mqtt import MqttSide
from edge_ctrl.lab.bench.plan import BenchPlan
from edge_ctrl.lab.scenario.plant_rows import PlantRows
from edge_ctrl.saving import write_output
from edge_ctrl.tables.sensitivity import Sensitivity, write_sensitivity
from simulators.devices.device import SimulatedDevice
from simulators.devices.faults import Fault, FaultKind
from simulators.devices.inverter import SimulatedInverter
from simulators.plant.simulation import Plant
from simulators.vendors.catalogue import turnaround_s

SITE_FILE, SENSITIVITY_FILE = "site.toml", "sensitivity.csv"
_HEADING = "# Written by edge-ctrl bench. To use a real inverter, change its entry and keep its name.\n"
_PUBLISH_PERIOD_S = 0.1
_TIMING = ("period_s", "response_time_s")


class Bench:
    """The plant's time runs `speed` times as fast as the loop's, in steps of `step_s` of the loop's.

    Revert timers and the delays of faults count the loop's seconds, as a client does.
    """

    def __init__(
        self,
        plant: Plant,
        config: BenchConfig | None = None,
        faults: Sequence[FaultConfig] = (),
        *,
        speed: float = 1.0,
        step_s: float = 0.025,
        host: str = "127.0.0.1",
        base_port: int = 0,
        reports_available_power: bool = False,
        source: Path | str = "bench",
    ) -> None:
        """Opens nothing. InputError names `source` if the tables do not fit the plant."""
        config = config or BenchConfig()
        self.plant, self.speed, self.step_s = plant, speed, step_s
        self.publish_period_s = config.publish_period_s or _PUBLISH_PERIOD_S
        self.plan = BenchPlan(plant.setup, config, faults, source)
        count = len(plant.setup.inverters)
        self.inverters = [SimulatedInverter(plant, index) for index in range(count)]
        self.meters = [SimulatedDevice(plant, count + index) for index in range(len(plant.setup.meters))]
        self.devices: dict[str, SimulatedDevice] = {
            each.name: each for each in (*self.inverters, *self.meters)
        }

        placements, curve = self.plan.placements.values(), plant.setup.curves.volt_var
        self.modbus = ModbusSide(
            baud=config.baud, curve=curve, reports_available_power=reports_available_power
        )
        self.modbus.add((each for each in placements if each.transport != "mqtt"), self.devices)
        self.mqtt = MqttSide(config, reports_available_power=reports_available_power)
        self.mqtt.add((each for each in placements if each.transport == "mqtt"), self.devices)

        pending = [each for each in self.plan.faults if each.end_s > plant.time_s]
        changes = [(each.start_s, True, each) for each in pending] + [
            (each.end_s, False, each) for each in pending
        ]
        self._changes = deque(sorted(changes, key=lambda change: change[:2]))
        self._address = host, base_port
        self._stack = AsyncExitStack()
        self._stepping: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        allow_open_files(len(self.devices))
        async with AsyncExitStack() as stack:
            for device in self.devices.values():
                stack.callback(device.close)
            self._change_faults()
            await self.modbus.open(stack, *self._address)
            await self.mqtt.open(stack, self.publish_period_s)
            self._stack = stack.pop_all()
        self._stepping = asyncio.create_task(self._keep_stepping(), name="bench plant")
        return self

    async def __aexit__(self, *_: object) -> None:
        """Raises what stopped the plant, if something did."""
        assert self._stepping
        self._stepping.cancel()
        await self._stack.aclose()
        await asyncio.wait([self._stepping])
        if not self._stepping.cancelled():
            self._stepping.result()

    async def wait(self, duration_s: float | None = None) -> None:
        """Wait that long on the loop's clock, or until the plant stops on an error."""
        assert self._stepping
        await asyncio.wait([self._stepping], timeout=duration_s)

    def __getitem__(self, name: str) -> SimulatedInverter:
        inverter = self.devices[name]
        if not isinstance(inverter, SimulatedInverter):
            raise KeyError(f"{name} is a meter")
        return inverter

    def start_fault(self, name: str, kind: FaultKind, **numbers: float) -> Fault:
        """It lasts until `end_fault`. `numbers` are the keys of `[[fault]]`, such as `delay_s`."""
        if not self.plan.placements[name].can_have(kind):
            raise ValueError(f"{name} cannot have a {kind} fault")
        fault = Fault.of(kind, **numbers)
        self.devices[name].start_fault(fault)
        return fault

    def end_fault(self, name: str, kind: FaultKind | None = None) -> None:
        """End the device's faults of that kind, or all of them."""
        device = self.devices[name]
        for fault in device.faults.all():
            if kind in (None, fault.kind):
                device.end_fault(fault)

    def entry(self, name: str) -> Keys:
        """The device's table in a site file."""
        connection = self.modbus.keys.get(name) or self.mqtt.keys[name]
        return {"name": name, **connection, "v_nominal_v": self.devices[name].v_nominal_v}

    @property
    def response_time_s(self) -> float:
        """On the loop's clock: from a command until readings show 90 % of it."""
        setup = self.plant.setup
        plant_s = math.log(10) * setup.response_time_constant_s + setup.measurement_delay_s
        kinds = {self.plan.placements[name].kind for name in self.mqtt.stations}
        # A DTU stamps its samples in whole seconds.
        report_s = (
            max(self.publish_period_s, 1.0 if kinds & {"opendtu", "ahoydtu"} else 0.0) if kinds else 0.0
        )
        return round(plant_s / self.speed + self.step_s + max(report_s, self._turnaround_s), 3)

    @property
    def _turnaround_s(self) -> float:
        return max(turnaround_s(each.kind) for each in self.plan.placements.values())

    def sensitivity(self) -> Sensitivity:
        """The feeder's true one, as it stands now."""
        return PlantRows(self.plant.setup, own_letters=True).sensitivity(self.plant.linearise())

    def site_text(
        self,
        *,
        control: Mapping[str, object] | None = None,
        each_inverter: Mapping[str, object] | None = None,
        by_name: Mapping[str, Mapping[str, object]] | None = None,
        watchdog: Mapping[str, object] | None = None,
        **others: object,
    ) -> str:
        """An active site with no web server. The arguments add keys and tables, and None removes one."""
        setup, own = self.plant.setup, by_name or {}
        usual_control: dict[str, Any] = {
            "period_s": max(round(self.response_time_s / 5, 3), 0.05),
            "response_time_s": self.response_time_s,
            "v_min_pu": setup.v_min_pu,
            "v_max_pu": setup.v_max_pu,
            "sensitivity": SENSITIVITY_FILE,
        }
        usual_control |= control or {}
        has_limit = any(map(limits_of, setup.meters))
        if has_limit:
            timing = ControlConfig(**{key: usual_control[key] for key in _TIMING if usual_control[key]})
            usual = fail_safe_watchdog(setup, timing.period_s, timing.response_time_s)
            watchdog = {**usual, **(watchdog or {}), "fallback": "fixed"}
        # With the ratings, `check` can work out whether the fallback keeps a limit.
        inverters = [
            {
                **self.entry(each.name),
                **({"rated_kw": each.rated_kw} if has_limit else {}),
                **(each_inverter or {}),
            }
            for each in self.inverters
        ]
        # Among several meters, the only one that measures a flow is the one for export orders.
        is_sole = (len(setup.meters) > 1 and sum(bool(each.branch) for each in setup.meters) == 1) or None
        meters = [
            {
                **self.entry(each.name),
                **limits_of(each),
                "connection_point": is_sole if each.branch else False,
            }
            for each in setup.meters
        ]
        for table in (*inverters, *meters):
            table.update(own.get(str(table["name"]), {}))
        site = {"mode": "active", "state_dir": "state", "control": usual_control, "watchdog": watchdog}
        return _HEADING + toml_text(
            {**site, "http": {"listen": "off"}, "inverter": inverters, "meter": meters, **others}
        )

    def write_site(self, folder: Path, *, sensitivity: Sensitivity | None = None, **keys: Any) -> Path:
        """Save `site_text(**keys)` with a sensitivity file, and give the site file's path."""
        write_sensitivity(folder / SENSITIVITY_FILE, sensitivity or self.sensitivity())
        write_output(folder / SITE_FILE, self.site_text(**keys))
        return folder / SITE_FILE

    async def _keep_stepping(self) -> None:
        loop = asyncio.get_running_loop()
        stepped_at_s = loop.time()
        while True:
            # After a slow step the clients still get their turn.
            await asyncio.sleep(max(stepped_at_s + self.step_s - loop.time(), self.step_s / 2))
            now_s = loop.time()
            self.plant.advance((now_s - stepped_at_s) * self.speed)
            stepped_at_s = now_s
            self._change_faults()
            for inverter in self.inverters:
                if inverter.needs_steps:
                    inverter.step()

    def _change_faults(self) -> None:
        while self._changes and self._changes[0][0] <= self.plant.time_s:
            _, starts, scheduled = self._changes.popleft()
            device = self.devices[scheduled.device]
            (device.start_fault if starts else device.end_fault)(scheduled.fault)
