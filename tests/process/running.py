"""`edge-ctrl run` as a process of its own."""

import asyncio
import ctypes
import os
import signal
from pathlib import Path

from tests.support.bench import is_unrestricted
from tests.support.programs import EDGE_CTRL, edge_ctrl, started
from tests.support.waiting import until

QUICK = {"period_s": 0.1, "response_time_s": 0.4}
LEASE_S = 3


def run(site, program=EDGE_CTRL, **options):
    site.with_name("run.log").write_text("")
    return started(*program, "run", site, log_path=site.with_name("run.log"), **options)


async def operate(*arguments, **options):
    """Run a command to its end, while the bench goes on."""
    done = await asyncio.to_thread(edge_ctrl, *arguments, **options)
    print(arguments[0], done.returncode, done.stdout, done.stderr)
    assert "Traceback" not in done.stderr
    return done


def bound_by_file_modes():
    """For `preexec_fn`: root gives up CAP_DAC_OVERRIDE and CAP_DAC_READ_SEARCH, through PR_CAPBSET_DROP."""
    if os.geteuid() == 0:
        assert [ctypes.CDLL(None).prctl(24, capability, 0, 0, 0) for capability in (1, 2)] == [0, 0]


def write_site(bench, folder, *, watchdog=None, **keys):
    """The lease is longer than any test, so that only edge-ctrl can have released an inverter."""
    bench.inverters[-1].local_curve_on = True
    return bench.write_site(
        folder, control=QUICK, watchdog={"revert_after_s": 600, **(watchdog or {})}, **keys
    )


async def under_control(bench):
    await until(lambda: is_commanded(bench) and not bench.inverters[-1].local_curve_on, "control", 60)


def is_handed_back(bench):
    return all(map(is_unrestricted, bench.inverters)) and bench.inverters[-1].local_curve_on


async def kill(process):
    process.kill()
    await process.wait()


async def freeze(process):
    """A signal only asks. Each thread stops in its own time, and may still rename a file before that."""
    process.send_signal(signal.SIGSTOP)

    def is_stopped():
        threads = Path(f"/proc/{process.pid}/task").glob("*/status")
        try:
            return all("State:\tT" in each.read_text() for each in threads)
        except OSError:
            return False

    await until(is_stopped, "every thread to stop")


def replace_in(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


async def cycles(bench, count, name="pv01"):
    """Wait for that many more cycles, as an inverter sees them."""
    last = polls(bench[name]) + count
    await until(lambda: polls(bench[name]) >= last, f"{count} cycles", timeout_s=30 + count)


def polls(inverter):
    return inverter.counts.reads


def is_commanded(bench):
    return any(each.in_force.p_limit_kw is not None for each in bench.inverters)
