"""What users stored with the release opens whole."""

import json
import signal

import pytest

from tests.released.answers import alarm_kinds, json_of, run, service, status_when
from tests.released.pins import STORED, losses, pinned
from tests.released.state_folder import NAMES, STATE, its_bench, read_history, restore, write_its_site
from tests.support.bench import are_released
from tests.support.programs import free_port
from tests.support.waiting import until


@pytest.fixture
async def bench():
    async with its_bench() as bench:
        yield bench


@pytest.mark.parametrize(("kind", "options"), [("site", []), ("relay", ["--relay"])])
async def test_a_file_with_its_maps_and_sensitivity_means_the_same(kind, options):
    found = await json_of("check", *options, STORED / "files" / f"{kind}.toml")
    assert list(losses(pinned("checked")[kind], found)) == []


async def test_the_history_gives_the_same_report_and_exports(tmp_path, bench):
    site = write_its_site(bench, tmp_path, free_port())
    restore(tmp_path, bench, "history.sql")
    assert list(losses(pinned("history"), await read_history(site))) == []


async def test_verify_s_record_gives_tune_its_response_time(tmp_path, bench):
    site = write_its_site(bench, tmp_path, free_port())
    site.write_text(site.read_text().replace("response_time_s = 0.4", "response_time_s = 0.1"))
    without = (await json_of("tune", site))["control"].get("response_time_s")
    restore(tmp_path, bench, "verify.json")
    results = json.loads((STATE / "verify.json").read_text())["inverters"]
    slowest_s = max(each["response_time_s"] for each in results)
    found = (await json_of("tune", site))["control"]["response_time_s"]
    assert without != found == pytest.approx(slowest_s, abs=0.1)


@pytest.mark.parametrize("command", ["release", "fallback"])
async def test_the_journal_says_which_inverters_to_hand_back(tmp_path, bench, command):
    site = write_its_site(bench, tmp_path, free_port())
    async with service(site):
        await until(lambda: all(bench[name].in_force.p_limit_kw for name in NAMES), "the caps", timeout_s=60)
    restore(tmp_path, bench, "journal.json")
    assert not any(are_released([bench[name]]) for name in NAMES)
    result = await run(command, site)
    assert result.returncode == 0, result.stderr
    assert are_released(bench.inverters)


async def test_a_service_starts_on_the_whole_folder_stays_released_and_adds_to_the_history(tmp_path, bench):
    site = write_its_site(bench, tmp_path, port := free_port())
    restore(tmp_path, bench, "journal.json", "released", "verify.json", "history.sql")
    async with service(site) as process:
        status = await status_when(port, lambda now: now["cycle"] > 10, "ten cycles")
        assert (status["released"], are_released(bench.inverters)) == (True, True)
        assert not alarm_kinds(status) & {
            "journal",
            "journal_damaged",
            "orphans",
            "history",
            "history_damaged",
        }
        assert (await json_of("resume", site))["was_released"]
        await until(lambda: bench["pv01"].in_force.p_limit_kw, "a limit")
        process.send_signal(signal.SIGTERM)
        assert await process.wait() == 0
    old, new = pinned("history"), await read_history(site)
    assert [name for name, cells in old["log"].items() if not new["log"][name].startswith(f"{cells} ")] == []
    assert new["report"]["from_s"] == pytest.approx(old["report"]["from_s"], abs=0.01)
    assert new["report"]["recorded_s"] > old["report"]["recorded_s"]
    # Only the new intervals have phases, and the old ones must not count as zeros in their means.
    inverter = new["report"]["inverters"][0]
    assert inverter["v_low_pu"] <= inverter["v_mean_pu_by_phase"]["a"] <= inverter["v_high_pu"]
