"""What the history costs in disk, flash writes and memory over made-up sunny days.

python -m benchmarks.history [--inverters N] [--days N] [--max-mib N]
"""

import argparse
import asyncio
import resource
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.textfile import MIB
from tests.observe.records import NOON_S, Cycles, observed, report_of, write_site

DAY_S = 86400
# What is stored depends on the interval and not on the period, so the longest period is quickest.
PERIOD_S = 5
BATCH_S = 60


def readings(rng: np.random.Generator, count: int, sun: float) -> dict[str, object]:
    """The far end of the feeder absorbs Q for much of the day, and is curtailed around noon."""
    if sun <= 0:
        return {"v_pu": np.nan, "p_kw": 0, "quality": Quality.ASLEEP}
    noise = rng.normal(0, 1, (5, count))
    free_pu = 0.985 + 0.095 * sun * np.linspace(0.1, 1, count)
    available_kw = 60 * sun * (1 + 0.02 * noise[0])
    q_set_kvar = np.where(free_pu > 1.045, noise[1] - 20, np.nan)
    p_limit_kw = np.where(free_pu > 1.063, 0.8 * available_kw, np.nan)
    return {
        "v_pu": np.minimum(free_pu, 1.047) + 0.0007 * noise[2],
        "unbalance_pu": 0.004 + 0.0003 * noise[3],
        "p_kw": np.fmin(available_kw, p_limit_kw),
        "q_kvar": np.nan_to_num(q_set_kvar) + 0.05 * noise[4],
        "p_available_kw": available_kw,
        "p_limit_kw": p_limit_kw,
        "q_set_kvar": q_set_kvar,
        "reason": np.where(np.isfinite(q_set_kvar), Reason.OVERVOLTAGE, Reason.FREE),
    }


def written_at_ns(path: Path) -> int:
    return path.stat().st_mtime_ns if path.exists() else 0


async def record_day(cycles: Cycles, rng: np.random.Generator, path: Path) -> None:
    for time_s in range(0, DAY_S, PERIOD_S):
        changed_ns = written_at_ns(path)
        cycles.run(**readings(rng, len(cycles.devices), -np.cos(2 * np.pi * time_s / DAY_S)))
        # Waits for each batch, which would otherwise be merged with the next and cost less.
        for _ in range(100 if time_s % BATCH_S == 0 else 0):
            await asyncio.sleep(0.005)
            if written_at_ns(path) != changed_ns:
                break


async def measure(folder: Path, inverters: int, days: int, max_mib: float) -> None:
    names = [f"pv{n}" for n in range(inverters)]
    site = write_site(folder, names, period_s=PERIOD_S, max_mib=max_mib)
    path, rng, blocks_before = site.state_dir / "history.sqlite", np.random.default_rng(0), 0
    print("day  file MiB  written MiB  peak memory MiB")
    async with observed(site, NOON_S - DAY_S / 2) as cycles:
        for day in range(1, days + 1):
            await record_day(cycles, rng, path)
            used = resource.getrusage(resource.RUSAGE_SELF)
            written_mib, blocks_before = (used.ru_oublock - blocks_before) * 512 / MIB, used.ru_oublock
            print(f"{day:3}{path.stat().st_size / MIB:10.1f}{written_mib:13.1f}{used.ru_maxrss / 1024:17.1f}")
    started_s = time.process_time()
    kept_days = report_of(site)["recorded_s"] / DAY_S
    print(f"A report on the {kept_days:.1f} days kept took {time.process_time() - started_s:.1f} s of CPU.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--inverters", type=int, default=25)
    parser.add_argument("--days", type=int, default=1)
    parser.add_argument("--max-mib", type=int, default=512)
    with TemporaryDirectory() as scratch:
        asyncio.run(measure(Path(scratch), **vars(parser.parse_args())))
