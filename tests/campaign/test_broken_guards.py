"""The campaign can fail: with one guard taken out, it names the promise that this guard keeps."""

from dataclasses import replace

import pytest

from device_drivers.contract import Ratings
from edge_ctrl.lab.bench.config import BenchConfig
from edge_ctrl.runtime.dispatch.write_gate import WriteGate
from simulators.devices.faults import Fault, ScheduledFault
from simulators.network.synthetic_feeders import radial_feeder
from tests.campaign.script import Action, Script
from tests.campaign.stage import play
from tests.campaign.terms import Terms

TERMS = Terms(
    is_active=True,
    control={"period_s": 2},
    watchdog={"revert_after_s": 30, "stale_after_s": 6, "frozen_after_s": 30, "min_good_voltages_pct": 50},
    by_name={"pv01": {"q_max_kvar": 50}, "pv02": {}, "pv03": {}},
)
SCRIPT = Script(
    seed=0,
    setup=replace(radial_feeder(3, v_peak_pu=1.12), response_time_constant_s=1, voltage_noise_pu=0.0002),
    bench=BenchConfig(),
    reports_available_power=False,
    curves_on=("pv01",),
    model_error=0,
    terms=replace(TERMS, is_active=False),
    faults=(
        ScheduledFault("pv03", Fault.of("misread_voltage"), 40, 140),
        ScheduledFault("pv02", Fault.of("foreign_limit", limit_pct=7), 30, 50),
        ScheduledFault("pv02", Fault.of("disconnect"), 100, 140),
    ),
    actions=(Action(6, "reload", 0, False, TERMS), Action(20, "rival", 0, False, TERMS)),
    ending="stop",
)


async def do_nothing(*_, **__):
    pass


def always_write(gate, *arguments, may_write, configure=WriteGate.configure):
    configure(gate, *arguments, may_write=True)


TOO_FEW = "edge_ctrl.control.validation.fallback._has_too_few"
GUARDS = [
    ("1 shadow", "no write", "edge_ctrl.runtime.dispatch.write_gate.WriteGate.configure", always_write),
    ("2 limits", "range", "edge_ctrl.config.devices.InverterConfig.given_ratings", lambda _: Ratings()),
    ("3 bad readings", "holds", "edge_ctrl.control.tuning.PLAUSIBLE_PU", (0, 100)),
    (
        "4 lease",
        "timer runs",
        "device_drivers.modbus.commands.control_point.ControlPoint.lease_settings",
        lambda *_: {},
    ),
    ("5 fallback", "stop", "edge_ctrl.runtime.devices.device_pool.DevicePool.hand_back", do_nothing),
    ("5 fallback", "too few", TOO_FEW, lambda *_: False),
    ("6 ownership", "journal", "edge_ctrl.runtime.state.journal.Journal.make_durable", do_nothing),
    (
        "6 ownership",
        "foreign limit",
        "edge_ctrl.runtime.dispatch.foreign_limits.SentLimits.is_foreign",
        lambda *_: False,
    ),
    (
        "6 ownership",
        "settings are back",
        "device_drivers.modbus.commands.actuator_driver.ActuatorDriver.restore",
        do_nothing,
    ),
    ("7 sparing", "at rest", "edge_ctrl.runtime.dispatch.write_throttle.Deadband.is_due", lambda *_: True),
    ("8 one controller", "refused", "fcntl.flock", lambda *_: None),
    ("band", "regained", "edge_ctrl.runtime.devices.device_pool.DevicePool.command", lambda *_, **__: None),
]


def test_with_every_guard_in_place_the_script_passes():
    assert play(SCRIPT).breaches == {}


@pytest.mark.parametrize(("promise", "rule", "guard", "broken"), GUARDS, ids=[each[2] for each in GUARDS])
def test_a_broken_guard_is_found(monkeypatch, promise, rule, guard, broken):
    monkeypatch.setattr("tests.campaign.rules.aftermath.RECOVERY_S", 60)
    monkeypatch.setattr(guard, broken)
    outcome = play(SCRIPT)
    assert f"[{rule}" in outcome.breaches[promise]
    assert "--seed 0" in str(outcome)


def test_a_neighbours_faults_excuse_no_write_to_flash(monkeypatch):
    script = replace(
        SCRIPT,
        bench=BenchConfig(inverter_kinds=["sma", "sunspec", "sunspec"]),
        terms=TERMS,
        faults=tuple(
            ScheduledFault("pv03", Fault.of("misread_voltage"), at_s, at_s + 20) for at_s in (40, 90)
        ),
        actions=(),
    )
    assert play(script).breaches == {}
    # With this guard broken, one bad voltage sends the whole site to its fallback.
    monkeypatch.setattr(TOO_FEW, lambda _, readings, excused=0: not readings.good.all())
    assert "[flash]" in play(script).breaches["7 sparing"]
