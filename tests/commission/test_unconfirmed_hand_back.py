"""An experiment that ends well, with an inverter that does not confirm being handed back."""

import json

import pytest

from edge_ctrl.runtime.devices.device_pool import DevicePool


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
