"""What the inverters see when the service is killed, stopped, hung or kept in shadow."""

import asyncio
import signal
import time

import pytest

from simulators.devices.inverter import Obeyed
from tests.process.running import LEASE_S, QUICK, cycles, is_commanded, polls, run
from tests.support.bench import are_released, in_band, make_bench
from tests.support.programs import HANGS_ON_SIGNAL, edge_ctrl
from tests.support.waiting import until

BOTH_FAMILIES = ["sunspec_1xx", "sunspec_7xx"]


def write_site(bench, folder, **watchdog):
    return bench.write_site(folder, control=QUICK, watchdog={"revert_after_s": LEASE_S, **watchdog})


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=lambda number: number.name)
async def test_every_inverter_reverts_within_its_timer(tmp_path, number):
    async with (
        make_bench(25, inverter_kinds=BOTH_FAMILIES) as bench,
        run(write_site(bench, tmp_path)) as process,
    ):
        await until(lambda: is_commanded(bench), "a limit")
        process.send_signal(number)
        for channel in [channel for each in bench.inverters for channel in (each.p, each.q)]:
            assert channel.value is None or channel.lease_left_s <= LEASE_S
        await until(lambda: are_released(bench.inverters), "the revert timers", timeout_s=LEASE_S + 1)
        if number == signal.SIGSTOP:
            process.send_signal(signal.SIGCONT)
            await until(lambda: is_commanded(bench) and in_band(bench), "control to resume")


@pytest.mark.parametrize(
    "fallback", [{}, {"fallback": "fixed", "fallback_p_pct": 30}], ids=["release", "fixed"]
)
async def test_sigterm_applies_the_fallback_within_two_seconds_despite_a_hung_inverter(
    tmp_path, fallback, record_property
):
    def has_fallback(inverter):
        p_limit_kw = pytest.approx(0.3 * inverter.rated_kw, rel=0.01) if fallback else None
        return inverter.in_force == (p_limit_kw, None, False)

    async with make_bench(25, inverter_kinds=BOTH_FAMILIES) as bench:
        site = write_site(bench, tmp_path, revert_after_s=60, **fallback)
        async with run(site) as process:
            await until(lambda: is_commanded(bench), "a limit")
            bench.start_fault("pv25", "hang")
            sent_at_s = time.monotonic()
            process.terminate()
            await until(lambda: all(map(has_fallback, bench.inverters[:24])), "the fallback", timeout_s=2)
            record_property("seconds", time.monotonic() - sent_at_s)
            assert await process.wait() == 1
            assert "ERROR not every inverter confirmed being handed back: pv25" in process.log()
            assert "Traceback" not in process.log()


async def test_shadow_mode_is_the_default_and_puts_no_write_on_the_wire(tmp_path):
    async with make_bench(4, inverter_kinds=BOTH_FAMILIES) as bench:
        bench["pv04"].local_curve_on = True
        site = bench.write_site(
            tmp_path, mode=None, control=QUICK, watchdog={"fallback": "fixed", "fallback_p_pct": 30}
        )
        async with run(site) as process:
            await cycles(bench, 40)
            assert not in_band(bench)
            process.terminate()
            assert await process.wait() == 0
        assert [each.counts.writes for each in bench.inverters] == [0] * 4


async def test_a_hung_inverter_does_not_slow_the_others_and_rejoins(tmp_path):
    async with (
        make_bench(25) as bench,
        run(bench.write_site(tmp_path, control=QUICK, each_inverter={"timeout_s": 1.0})) as process,
    ):
        await until(lambda: is_commanded(bench), "a limit")
        bench.start_fault("pv25", "hang")
        before = [polls(each) for each in bench.inverters[:24]]
        await until(lambda: "pv25: does not answer" in process.log(), "two timeouts")
        # Had each timeout held the cycle up, there would have been two cycles and not twenty.
        assert min(polls(each) - count for each, count in zip(bench.inverters, before, strict=False)) >= 12

        writes = bench["pv25"].counts.writes
        bench.end_fault("pv25")
        await until(lambda: bench["pv25"].counts.writes > writes and in_band(bench), "it to rejoin")
        await until(lambda: "pv25: answers again" in process.log(), "the log line")
        assert process.log().count("pv25: does not answer") == 1


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGUSR2], ids=["blocked loop", "stuck cycle"])
async def test_a_hung_loop_is_noticed_from_outside_and_ends_in_the_fallback(tmp_path, number):
    async with make_bench(4) as bench:
        bench["pv04"].local_curve_on = True
        async with run(
            write_site(bench, tmp_path, revert_after_s=600, hang_after_s=1.5), HANGS_ON_SIGNAL
        ) as process:
            await until(lambda: not bench["pv04"].local_curve_on and is_commanded(bench), "control")
            process.send_signal(number)
            assert await process.wait() == 1
            assert "the control loop has hung" in process.log()
        assert [each.in_force for each in bench.inverters] == [Obeyed()] * 3 + [Obeyed(local_curve_on=True)]


async def test_a_second_controller_refuses_and_an_operator_can_release_reload_and_resume(tmp_path):
    async with (
        make_bench(4) as bench,
        run(site := write_site(bench, tmp_path, revert_after_s=600)) as process,
    ):
        await until(lambda: is_commanded(bench), "a limit")
        second = await asyncio.to_thread(edge_ctrl, "run", "site.toml", cwd=tmp_path)
        assert second.returncode == 1
        assert "already running" in second.stderr
        assert not are_released(bench.inverters)

        assert (await asyncio.to_thread(edge_ctrl, "release", site)).returncode == 0
        assert are_released(bench.inverters)

        good_text = site.read_text()
        site.write_text(good_text.replace("period_s", "perod_s"))
        process.send_signal(signal.SIGHUP)
        await until(lambda: "was not reloaded" in process.log(), "the refusal")
        assert (await asyncio.to_thread(edge_ctrl, "resume", site)).returncode == 0
        await until(lambda: is_commanded(bench) and in_band(bench), "the old settings to go on")

        site.write_text(good_text.replace("v_max_pu = 1.05", "v_max_pu = 1.03"))
        process.send_signal(signal.SIGHUP)
        await until(
            lambda: "reloaded: active" in process.log() and bench.plant.true.v_pu.max() < 1.03, "the new band"
        )
