"""`release`, `resume`, `fallback`, `status` and a new start, when the site file or the state is damaged."""

import json
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest

from device_drivers.profiles import shipped_maps
from tests.fleets.fleet import running, write_relay
from tests.process.running import (
    bound_by_file_modes,
    cycles,
    freeze,
    is_commanded,
    is_handed_back,
    kill,
    operate,
    replace_in,
    run,
    under_control,
    write_site,
)
from tests.support.bench import are_released, is_unrestricted, make_bench
from tests.support.programs import EDGE_CTRL, free_port, started
from tests.support.waiting import until

AS_A_USER = {"preexec_fn": bound_by_file_modes}
FIXED = {"fallback": "fixed", "fallback_p_pct": 30}


def make_read_only(folder):
    for path in [*folder.rglob("*"), folder]:
        if not path.is_socket():
            path.chmod(path.stat().st_mode & ~0o222)


def delete_state(site):
    # The service may rename a file while the folder is being emptied, so the folder goes in one step first.
    shutil.rmtree(site.with_name("state").rename(site.with_name("deleted state")), ignore_errors=True)


def replace_state(site):
    site.with_name("state").rename(site.with_name("old state"))
    site.with_name("state").mkdir()


def move_an_inverter(site):
    url = next(line for line in reversed(site.read_text().splitlines()) if line.startswith("url"))
    replace_in(site, url, f'url = "tcp://127.0.0.1:{free_port()}"')


def remove_an_inverter(site):
    site.write_text(site.read_text().rpartition("[[inverter]]")[0])


DAMAGE = {
    "state_dir edited": lambda site: replace_in(site, '"state"', '"elsewhere"'),
    "syntax error": lambda site: site.write_text(f"{site.read_text()}weight = 1,5\n"),
    "file deleted": Path.unlink,
    "file unreadable": lambda site: site.chmod(0),
    "inverter removed": remove_an_inverter,
    "state read-only": lambda site: make_read_only(site.with_name("state")),
    "state deleted": delete_state,
    "state replaced": replace_state,
}


def has_fixed_fallback(bench):
    limits = [(each.in_force.p_limit_kw or 0) / each.rated_kw for each in bench.inverters]
    return limits == pytest.approx([0.3] * len(limits), rel=0.01) and bench.inverters[-1].local_curve_on


def standing(done):
    return {alarm["kind"] for alarm in json.loads(done.stdout)["alarms"]}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_running_service_is_released_and_resumed_and_then_released_after_a_kill(tmp_path, damage):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path), **AS_A_USER) as process:
        await under_control(bench)
        DAMAGE[damage](site)
        assert (await operate("release", site, **AS_A_USER)).returncode == 0
        assert is_handed_back(bench)
        status = await operate("status", site, "--json", **AS_A_USER)
        assert (status.returncode, json.loads(status.stdout)["released"]) == (0, True)
        assert (await operate("resume", site, **AS_A_USER)).stdout == "Resumed.\n"
        await until(lambda: "resumed by an operator" in process.log(), "the resume")
        # Control is taken only when the journal can be written.
        if damage != "state read-only":
            await under_control(bench)
            await kill(process)
            assert (await operate("release", site, **AS_A_USER)).returncode == 0
            assert is_handed_back(bench)


@pytest.mark.parametrize(
    "damage",
    [move_an_inverter, *(DAMAGE[each] for each in ("file deleted", "state read-only", "state deleted"))],
    ids=["address changed", "file deleted", "state read-only", "state deleted"],
)
async def test_the_fallback_and_a_release_follow_the_record_after_a_kill(tmp_path, damage):
    async with make_bench() as bench:
        async with run(site := write_site(bench, tmp_path, watchdog=FIXED)):
            await under_control(bench)
        damage(site)
        assert (await operate("fallback", site, **AS_A_USER)).returncode == 0
        assert has_fixed_fallback(bench)
        assert (await operate("release", site, **AS_A_USER)).returncode == 0
        assert is_handed_back(bench)


async def test_after_a_refused_reload_and_a_kill_the_last_good_settings_apply(tmp_path):
    async with make_bench() as bench:
        async with run(site := write_site(bench, tmp_path)) as process:
            await under_control(bench)
            write_site(bench, tmp_path, watchdog=FIXED)
            bench.inverters[-1].local_curve_on = False
            process.send_signal(signal.SIGHUP)
            await until(lambda: "reloaded: active" in process.log(), "a good reload")
            good_text = site.read_text()
            site.write_text(f"{good_text}wieght = 2\n")
            process.send_signal(signal.SIGHUP)
            await until(lambda: "was not reloaded" in process.log(), "the refusal")
        assert (await operate("fallback", site)).returncode == 0
        assert has_fixed_fallback(bench)

        (tmp_path / "sensitivity.csv").rename(tmp_path / "gone.csv")
        async with run(site) as process:
            await until(lambda: not has_fixed_fallback(bench), "control")
            assert "reload" in standing(await operate("status", site, "--json"))
            assert "wieght" in process.log()
            (tmp_path / "gone.csv").rename(tmp_path / "sensitivity.csv")
            site.write_text(good_text)
            process.send_signal(signal.SIGHUP)
            await until(lambda: "the site file is good again" in process.log(), "the mended file")
            process.terminate()
            assert await process.wait() == 0
        site.write_text(f"{good_text}wieght = 2\n")
        assert (await operate("run", site)).returncode == 2


async def test_a_map_that_has_gone_is_taken_from_the_record(tmp_path):
    shutil.copy(shipped_maps()["sma"], own_map := tmp_path / "own.toml")
    async with make_bench(2, inverter_kinds="sma_native") as bench:
        site = bench.write_site(tmp_path, each_inverter={"register_map": own_map.name})
        async with run(site):
            await until(lambda: not all(map(is_unrestricted, bench.inverters)), "a command")
        own_map.unlink()
        assert (await operate("release", site)).returncode == 0
        assert all(map(is_unrestricted, bench.inverters))


async def test_the_record_is_found_through_a_link_from_another_folder_and_under_a_new_name(tmp_path):
    (tmp_path / "etc").mkdir()
    async with make_bench() as bench:
        site = write_site(bench, tmp_path, state_dir=str(tmp_path / "state"))
        replace_in(site, "sensitivity.csv", str(tmp_path / "sensitivity.csv"))
        (link := tmp_path / "etc/link.toml").symlink_to(site)
        async with started(*EDGE_CTRL, "run", link.name, cwd=link.parent):
            await under_control(bench)
            renamed = site.rename(tmp_path / "renamed.toml")
            renamed.write_text(f"{renamed.read_text()}weight = 1,5\n")
            link.unlink()
            assert (await operate("release", site, cwd="/")).returncode == 0
            assert is_handed_back(bench)
            assert (await operate("resume", link)).stdout == "Resumed.\n"
            await under_control(bench)
            assert (await operate("release", renamed)).returncode == 0
            assert is_handed_back(bench)


@pytest.mark.parametrize("runtime_directory", [True, False], ids=["as under systemd", "by hand"])
async def test_a_site_file_in_a_read_only_folder_has_its_run_folder_elsewhere(tmp_path, runtime_directory):
    etc, options = tmp_path / "etc", AS_A_USER | {"env": dict(os.environ, RUNTIME_DIRECTORY="")}
    if runtime_directory:
        options["env"]["RUNTIME_DIRECTORY"] = str(tmp_path)
    async with make_bench() as bench:
        site = write_site(bench, etc, state_dir="../state")
        etc.chmod(0o555)
        async with started(*EDGE_CTRL, "run", site, **options):
            await under_control(bench)
            replace_in(site, "../state", "../elsewhere")
            assert (await operate("release", site, **options)).returncode == 0
            assert is_handed_back(bench)
    _, run_folder = json.loads((tmp_path / "state/last-run/settings.json").read_text())["folders"]
    shutil.rmtree(run_folder)
    assert Path(run_folder).parent == (tmp_path if runtime_directory else Path("/tmp"))


async def test_a_copy_of_the_whole_folder_does_not_reach_the_original_service(tmp_path):
    async with make_bench() as bench, run(write_site(bench, tmp_path / "lab")):
        await under_control(bench)
        shutil.copytree(tmp_path / "lab", tmp_path / "copy", ignore=shutil.ignore_patterns("*.sock", "hist*"))
        await operate("release", tmp_path / "copy/site.toml")
        assert (tmp_path / "copy/state/released").exists()
        assert not list((tmp_path / "lab").rglob("released"))


async def test_a_deleted_state_folder_raises_an_alarm_and_lets_no_second_controller_in(tmp_path):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)) as process:
        await under_control(bench)
        await freeze(process)
        shutil.rmtree(tmp_path / "state")
        assert "already running" in (await operate("run", site, timeout_s=30)).stderr
        process.send_signal(signal.SIGCONT)
        await until((tmp_path / "state/status.sock").exists, "the folder to be made again")
        assert "already running" in (await operate("run", shutil.copy(site, tmp_path / "copy.toml"))).stderr
        assert "state_dir" in standing(await operate("status", site, "--json"))
        assert '"curve_off":true' in (tmp_path / "state/journal.json").read_text()

        assert (await operate("release", site)).returncode == 0
        delete_state(site)
        await until((tmp_path / "state/released").exists, "the latch to be set again")
        assert is_handed_back(bench)


async def test_a_frozen_service_is_not_reported_as_released_and_obeys_when_it_wakes(tmp_path):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)) as process:
        await under_control(bench)
        await freeze(process)
        replace_state(site)
        done = await operate("release", site)
        assert (done.returncode, done.stdout, "pv03" in done.stderr) == (1, "", True)
        process.send_signal(signal.SIGCONT)
        await until(lambda: is_handed_back(bench), "the release")


async def test_a_service_that_can_write_no_byte_is_still_released(tmp_path):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)) as process:
        await under_control(bench)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, 0))
        site.unlink()
        done = await operate("release", site)
        assert is_handed_back(bench)
        # It cannot write down that the inverters are back, so that is not claimed.
        assert (done.returncode, "did not confirm" in done.stderr) == (1, True)


def as_before_run_records(folder):
    for path in [folder / "state/last-run", folder / ".site.toml.run"]:
        shutil.rmtree(path, ignore_errors=True)


async def test_a_state_folder_without_a_record_is_released_and_nothing_unknown_is_confirmed(tmp_path):
    async with make_bench() as bench:
        async with run(site := write_site(bench, tmp_path)):
            await under_control(bench)
        as_before_run_records(tmp_path)
        good_text = site.read_text()
        for damage in ("syntax error", "state_dir edited", "state_dir edited"):
            site.write_text(good_text)
            DAMAGE[damage](site)
            done = await operate("release", site)
            assert (done.returncode, done.stdout, is_commanded(bench)) == (1, "", True)
        site.write_text(good_text)
        make_read_only(tmp_path / "state")
        assert (await operate("release", site, **AS_A_USER)).returncode == 0
        assert is_handed_back(bench)


async def test_a_start_hands_back_an_inverter_that_left_the_file_and_follows_a_moved_state_dir(tmp_path):
    async with make_bench() as bench:
        async with run(site := write_site(bench, tmp_path)):
            await under_control(bench)
        remove_an_inverter(site)
        DAMAGE["state_dir edited"](site)
        async with run(site) as process:
            await until(lambda: "started" in process.log(), "the start")
            await cycles(bench, 5)
            assert bench["pv03"].in_force == (None, None, True)
            process.terminate()
            assert await process.wait() == 0
        assert is_handed_back(bench)


async def test_a_relay_is_released_and_comes_back_and_its_record_holds_no_password(tmp_path, broker, peer):
    (password := tmp_path / "password").write_text("a-secret-word")
    mqtt = {"url": broker.url, "topic": "barn", "username": "barn", "password_file": password.name}
    async with make_bench(1) as bench:
        file = write_relay(tmp_path, "barn", bench, ["pv01"], broker, {"p_max_kw": 1}, mqtt=mqtt)
        async with running("relay", file):
            await until(lambda: is_commanded(bench), "the cap")
        file.write_text("mode = ")
        async with running("relay", file) as relay:
            await until(lambda: "started" in relay.log, "the start")
            assert "the last good settings apply" in relay.log
            await cycles(bench, 10)
            assert is_commanded(bench)
        password.unlink()
        assert (await operate("fallback", file)).returncode == 0
        assert are_released(bench.inverters)
    assert not [
        each for each in tmp_path.rglob("*") if each.is_file() and b"a-secret-word" in each.read_bytes()
    ]


async def test_other_users_can_neither_lock_the_site_nor_choose_its_settings(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/lock").touch(0o664)
    async with make_bench() as bench:
        async with run(site := write_site(bench, tmp_path), umask=0o002):
            await under_control(bench)
        assert [path.stat().st_mode & 0o007 for path in tmp_path.rglob("lock")] == [0, 0]
        recorded = [path for path in tmp_path.rglob("*") if "last-run" in path.parts]
        assert {path.stat().st_mode & 0o027 for path in recorded} == {0}

        site.write_text("mode = ")
        for folder in tmp_path.rglob("last-run"):
            folder.chmod(0o770)
        assert (await operate("run", site)).returncode == 2


async def test_a_user_who_may_not_open_the_locks_is_refused(tmp_path):
    async with make_bench() as bench, run(site := write_site(bench, tmp_path)):
        await under_control(bench)
        for lock in tmp_path.rglob("lock"):
            lock.chmod(0)
        assert (await operate("release", site, **AS_A_USER)).returncode == 2
        assert not list(tmp_path.rglob("released"))


async def test_a_folder_that_is_renamed_under_the_service_stays_locked(tmp_path):
    (folder := tmp_path / "site").mkdir()
    async with make_bench() as bench, run(write_site(bench, folder)):
        await under_control(bench)
        moved = folder.rename(tmp_path / "moved") / "site.toml"
        await until((folder / "state/lock").exists, "the state folder to be made again")
        assert "already running" in (await operate("run", moved, timeout_s=30)).stderr
        released = await operate("release", moved)
        assert (released.returncode, released.stdout, is_commanded(bench)) == (1, "", True)
