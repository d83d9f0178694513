"""However an experiment ends, each inverter is handed back or named."""

import json
import os
import signal

import pytest

from edge_ctrl.runtime.devices.device_pool import DevicePool
from simulators.plant.setup import GridEvent
from tests.commission.lab import field_plant


@pytest.fixture
def hangs_at_the_end(lab, monkeypatch):
    hand_back = DevicePool.hand_back

    async def after_a_last_command(pool):
        pool.command(pool.fleet.rated_kw / 2, 0 * pool.fleet.rated_kw)
        await pool.read()
        lab.bench.start_fault("pv02", "hang")
        await hand_back(pool)

    monkeypatch.setattr(DevicePool, "hand_back", after_a_last_command)
    lab.start()


@pytest.mark.usefixtures("hangs_at_the_end")
def test_verify_keeps_its_record_and_exits_1(lab):
    result = lab.run("verify", lab.site, "--yes", "--only", "pv01", "--json")
    assert result.exit_code == 1
    assert "pv02 did not confirm being handed back" in result.stderr
    report = json.loads(result.stdout)
    assert (report["passed"], report["unreturned"]) == (True, ["pv02"])
    assert "pv01" in (lab.folder / "state/verify.json").read_text()


@pytest.mark.usefixtures("hangs_at_the_end")
def test_the_probe_keeps_its_sensitivity_and_exits_1(lab):
    out = lab.folder / "found.csv"
    result = lab.run("identify", lab.site, "--probe", "--yes", "--duration", 700, "--out", out)
    assert result.exit_code == 1
    assert "pv02 did not confirm being handed back" in result.stderr
    assert f"Wrote {out}" in result.stdout
    assert out.exists()


def probe(lab):
    return lab.run(
        "identify", lab.site, "--probe", "--yes", "--duration", 400, "--out", lab.folder / "found.csv"
    )


def interrupt(_lab):
    os.kill(os.getpid(), signal.SIGINT)


def raise_the_voltage(lab):
    lab.bench.plant.apply(GridEvent(source_v_pu=1.08))


def reverse_q(lab):
    lab.bench.start_fault("pv03", "reversed_q")
    lab.bench.start_fault("pv03", "misread_q")


@pytest.mark.usefixtures("hangs_at_the_end")
@pytest.mark.parametrize(
    ("trouble", "after_s", "cause"),
    [
        (interrupt, 60, "Interrupted"),
        (raise_the_voltage, 60, "The probe stopped"),
        (reverse_q, 0, "The probe found no model"),
    ],
)
def test_a_probe_that_ends_badly_does_not_claim_a_release(lab, trouble, after_s, cause):
    lab.loop.call_later(after_s, trouble, lab)
    result = probe(lab)
    assert result.exit_code == 1
    assert cause in result.stderr
    assert "pv02 did not confirm being handed back" in result.stderr
    assert "edge-ctrl release" in result.stderr
    assert "are released" not in result.stderr


def test_an_interrupt_during_the_last_release_does_not_cut_it_short(lab, monkeypatch):
    hand_back = DevicePool.hand_back

    async def interrupted(pool):
        if not lab.is_released:
            lab.loop.call_later(0.1, interrupt, lab)
        await hand_back(pool)

    monkeypatch.setattr(DevicePool, "hand_back", interrupted)
    # A Growatt is slow to release, and has no timer that would end a limit that is left behind.
    lab.start(field_plant(2, level="lv", v_peak_pu=1.04), inverter_kinds="growatt")
    assert "Interrupted. The inverters are released." in probe(lab).stderr
    assert lab.is_released
