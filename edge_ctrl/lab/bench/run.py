"""Serves a scenario until it ends or a signal comes."""

import asyncio
import logging
import math
import signal
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edge_ctrl.config.section import Section
from edge_ctrl.config.toml.writer import Keys
from edge_ctrl.lab.bench.folder import check_folder, claim_folder
from edge_ctrl.lab.bench.testbed import SENSITIVITY_FILE, Bench
from edge_ctrl.lab.scenario.loading import Scenario
from edge_ctrl.problems import InputError, Problem
from simulators.network.powerflow import PowerFlowError
from simulators.plant.score import Score
from simulators.plant.simulation import Plant

log = logging.getLogger("edge_ctrl")

_SHORTEST_PERIOD_S = 0.05
_STEP_RANGE_S = (0.02, 0.1)
_COUNTS = ("reads", "writes", "refused_writes", "flash_writes")
_OF_A_LIMIT = ("limit", "highest", "over_s", "longest_over_s")


@dataclass(frozen=True, slots=True)
class Options:
    folder: Path
    speed: float
    start_s: float
    """In the scenario's time."""
    duration_s: float | None
    """In real time."""
    host: str
    base_port: int


async def serve(scenario: Scenario, options: Options) -> dict[str, Any]:
    """Give the summary. The files exist only once every device answers."""
    stopping, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stopping.set)
    duration_s = _duration_s(scenario, options)
    check_folder(options.folder)
    period_s = _period_s(scenario, options.speed)
    try:
        bench = _build(scenario, options, period_s)
        given = scenario.control.sensitivity
        sensitivity = scenario.sensitivity(given) if given else bench.sensitivity()
        async with bench:
            site = bench.write_site(
                options.folder, sensitivity=sensitivity, **_site_keys(scenario, bench, period_s)
            )
            claim_folder(options.folder)
            log.info("site file: %s", site)
            log.info("sensitivity file: %s", options.folder / SENSITIVITY_FILE)
            log.info("ready: %d devices; control them with: edge-ctrl run %s", len(bench.devices), site)
            await _until_stopped(bench, stopping, duration_s)
    except PowerFlowError as error:
        raise scenario.collapse(error) from None
    return _summary(bench, site)


def _duration_s(scenario: Scenario, options: Options) -> float | None:
    if options.duration_s is not None or scenario.duration_s is None:
        return options.duration_s
    if options.start_s >= scenario.duration_s:
        cause = f"the scenario ends at {scenario.duration_s:g} s"
        raise InputError(Problem("--start", "", cause, "Start earlier, or give --duration."))
    return (scenario.duration_s - options.start_s) / options.speed


def _period_s(scenario: Scenario, speed: float) -> float:
    period_s = scenario.control.period_s / speed
    if period_s < _SHORTEST_PERIOD_S:
        log.warning(
            "at this speed no controller can keep the scenario's period, so the site file's is longer"
        )
    return max(round(period_s, 6), _SHORTEST_PERIOD_S)


def _build(scenario: Scenario, options: Options, period_s: float) -> Bench:
    plant = Plant(scenario.setup)
    if options.start_s:
        # The second step lets late readings catch up with the jump.
        late_s = min(scenario.setup.measurement_delay_s, options.start_s)
        plant.advance(options.start_s - late_s)
        plant.advance(late_s)
        plant.score = Score(plant.setup)
    publish_period_s = scenario.bench.publish_period_s or period_s
    return Bench(
        plant,
        scenario.bench.model_copy(update={"publish_period_s": publish_period_s}),
        scenario.faults,
        speed=options.speed,
        step_s=min(max(period_s / 4, _STEP_RANGE_S[0]), _STEP_RANGE_S[1]),
        host=options.host,
        base_port=options.base_port,
        reports_available_power=scenario.reports_available_power,
        source=scenario.path,
    )


def _site_keys(scenario: Scenario, bench: Bench, period_s: float) -> dict[str, Any]:
    """The scenario's own settings, with their times brought to the bench's speed."""
    control = {**_given(scenario.control), "period_s": period_s, "sensitivity": SENSITIVITY_FILE}
    if scenario.initial_model == "none":
        control["sensitivity"] = None
    if "response_time_s" in control and bench.speed > 1:
        control["response_time_s"] = max(
            round(control["response_time_s"] / bench.speed, 6), bench.response_time_s
        )
    faster = scenario.control.period_s / period_s
    watchdog = _given(scenario.watchdog)
    for key in (key for key in watchdog if key.endswith("_s") and faster != 1):
        watchdog[key] = math.ceil(watchdog[key] / faster * 1000) / 1000
        if key == "revert_after_s":
            watchdog[key] = math.ceil(watchdog[key])
    by_name: dict[str, Keys] = {
        inverter.name: {
            key: value * bench.speed if key.endswith("_per_s") else value for key, value in own.items()
        }
        for inverter, own in zip(bench.inverters, scenario.site_keys, strict=True)
    }
    return {"control": control, "watchdog": watchdog, "http": None, "by_name": by_name}


def _given(section: Section) -> dict[str, Any]:
    return section.model_dump(exclude_unset=True)


async def _until_stopped(bench: Bench, stopping: asyncio.Event, duration_s: float | None) -> None:
    waits = [asyncio.create_task(stopping.wait()), asyncio.create_task(bench.wait(duration_s))]
    await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
    for wait in waits:
        wait.cancel()


def _summary(bench: Bench, site: Path) -> dict[str, Any]:
    score = bench.plant.score
    devices: dict[str, dict[str, Any]] = {
        name: {
            "kind": bench.plan.placements[name].kind,
            **{key: getattr(device.counts, key) for key in _COUNTS},
        }
        for name, device in bench.devices.items()
    }
    for inverter in bench.inverters:
        devices[inverter.name].update(inverter.in_force._asdict())
    return {
        "site": str(site),
        "simulated_s": score.duration_s,
        "outside_s": score.outside_s,
        "outside_pct": score.outside_pct,
        "curtailed_pct": score.curtailed_pct,
        "reactive_mvarh": score.reactive_mvarh,
        "v_min_pu": score.v_min_pu,
        "v_max_pu": score.v_max_pu,
        "limits": [
            {"meter": name, "quantity": quantity, **{key: getattr(peak, key) for key in _OF_A_LIMIT}}
            for name, peaks in score.meters.items()
            for quantity, peak in peaks.items()
            if peak.limit is not None
        ],
        **{key: sum(device[key] for device in devices.values()) for key in _COUNTS},
        "devices": devices,
    }
