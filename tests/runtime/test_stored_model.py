"""What a site learns survives a restart, and can be exported."""

import asyncio
import json
from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.runtime.state.memory_file import read_arrays
from edge_ctrl.tables.sensitivity import read_sensitivity
from simulators.plant.setup import GridEvent
from tests.commission.lab import relative_error
from tests.runtime.rig import slow_bench, write_site
from tests.support.bench import in_band, make_bench, street_plant
from tests.support.programs import in_process
from tests.support.service import RunningService
from tests.support.virtual_time import in_virtual_time

NO_FILE = {"sensitivity": None}


async def run_for(site, duration_s):
    async with RunningService(site) as running:
        await asyncio.sleep(duration_s)
    return running


def stored(folder):
    return read_arrays(folder / "state/model.npz", 1)


def has_resumed(running):
    return any("resumes from the stored model" in event.text for event in running.events)


def export(site):
    return in_process("identify", site, "--learned", "--out", site.with_name("learned.csv"), "--json")


@in_virtual_time
async def test_a_street_is_learned_exported_and_resumed_after_a_kill(tmp_path):
    async with make_bench(plant=street_plant(v_peak_pu=1.07, limits={"current_max_a": 200})) as bench:
        bench.step_s = 1
        site = write_site(bench, tmp_path, control=NO_FILE, watchdog={"revert_after_s": 10})
        async with RunningService(site) as running:
            await asyncio.sleep(700)
            true = bench.sensitivity().of_voltages()
            await running.kill()
        stated = json.loads(export(site).stdout)["uncertainty_pct"] / 100
        found = read_sensitivity(tmp_path / "learned.csv", true.inverter_names, ["head"]).of_voltages()
        error = relative_error(found.matrix[[found.rows.index(row) for row in true.rows]], true.matrix)
        assert error < min(0.5, 2 * stated)

        before = stored(tmp_path)
        assert has_resumed(await run_for(site, 30))
        after = stored(tmp_path)
        assert after["updates"] > before["updates"]
        assert sorted(after["rows"].tolist()) == sorted(before["rows"].tolist())
        assert np.trace(after["covariance"]) < 1.1 * np.trace(before["covariance"])


@in_virtual_time
async def test_a_new_sensitivity_file_replaces_the_stored_model_but_a_new_inverter_does_not(tmp_path):
    async with slow_bench(3) as bench:
        given, control = bench.sensitivity(), {"learn": True}
        two = [bench.entry(name) for name in ("pv01", "pv03")]
        await run_for(write_site(bench, tmp_path, sensitivity=given, control=control, inverter=two), 60)
        assert has_resumed(await run_for(write_site(bench, tmp_path, sensitivity=given, control=control), 60))
        newer = replace(given, matrix=given.matrix * 1.1)
        running = await run_for(write_site(bench, tmp_path, sensitivity=newer, control=control), 5)
        assert not has_resumed(running)
        assert any("the sensitivity file has changed" in event.text for event in running.events)


@in_virtual_time
async def test_a_model_that_is_exported_early_says_how_little_is_known(tmp_path):
    async with make_bench(plant=street_plant(v_peak_pu=1.07)) as bench:
        bench.step_s = 1
        await run_for(site := write_site(bench, tmp_path, control=NO_FILE), 40)
        true = bench.sensitivity().of_voltages()
    assert "little more than a guess" in json.loads(export(site).stdout)["warnings"][0]
    whole = read_sensitivity(tmp_path / "learned.csv", true.inverter_names, ["head"])
    found = whole.of_voltages()
    error = found.matrix[[found.rows.index(row) for row in true.rows]] - true.matrix
    assert np.linalg.norm(error) < np.linalg.norm(whole.uncertainty)


def with_array(name, change):
    def spoil(path):
        arrays = dict(read_arrays(path, 1))
        np.savez(path, **arrays | {name: change(arrays[name])})

    return spoil


@in_virtual_time
async def test_a_model_that_was_stored_with_all_the_digits_of_its_file_is_resumed(tmp_path):
    async with slow_bench(2) as bench:
        await run_for(site := write_site(bench, tmp_path, control={"learn": True}), 60)
        own_entries = read_sensitivity(tmp_path / "sensitivity.csv", ["pv01", "pv02"]).matrix.diagonal()
        with_array("first_guess", lambda _: own_entries)(tmp_path / "state/model.npz")
        assert has_resumed(await run_for(site, 5))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-200]),
        with_array("matrix", lambda matrix: matrix * np.nan),
        with_array("covariance", lambda covariance: covariance[1:]),
    ],
    ids=["cut short", "not a number", "misshapen"],
)
@in_virtual_time
async def test_a_damaged_model_is_kept_aside_with_an_alarm_and_control_goes_on(tmp_path, spoil):
    async with slow_bench(2) as bench:
        await run_for(site := write_site(bench, tmp_path, control=NO_FILE), 30)
        spoil(path := tmp_path / "state/model.npz")
        damaged, result = path.read_bytes(), export(site)
        assert (result.exit_code, "it is damaged" in result.stderr) == (1, True)
        async with RunningService(site) as running:
            await asyncio.sleep(90)
            assert in_band(bench)
            assert running.standing("memory_damaged") == {"model.npz"}
        assert [each.read_bytes() for each in path.parent.glob("model.damaged-*.npz")] == [damaged]


@in_virtual_time
async def test_nothing_is_written_while_nothing_is_learned(tmp_path):
    async with slow_bench(2) as bench:
        await run_for(site := write_site(bench, tmp_path), 20)
        result = export(site)
        assert (result.exit_code, "Set learn = true" in result.stderr) == (1, True)
        async with RunningService(write_site(bench, tmp_path, control=NO_FILE)):
            await asyncio.sleep(20)
            bench.plant.apply(GridEvent(pv_scale=0))
            for inverter in bench.inverters:
                bench.start_fault(inverter.name, "night")
            await asyncio.sleep(100)
            written = (tmp_path / "state/model.npz").stat().st_ino
            await asyncio.sleep(200)
        assert (tmp_path / "state/model.npz").stat().st_ino == written
