"""How soon and how closely an order is met: the real service on the bench, in simulated time.

python -m benchmarks.orders
"""

import asyncio
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from edge_ctrl.control.arrays import Floats
from edge_ctrl.runtime.orders.table import KINDS, Order
from simulators.plant.setup import Meter
from simulators.plant.simulation import Plant
from tests.runtime.rig import write_site
from tests.support.bench import make_bench, make_plant
from tests.support.service import RunningService
from tests.support.virtual_time import run_in_virtual_time

STEP_S, WATCHED_S, DUE_S = 0.5, 180, 15


async def follow_order(folder: Path, kind: str, share: float) -> Floats:
    """The true production or export as a share of the order, at each step after it is given."""

    def true_kw() -> float:
        return np.nansum(bench.plant.true.p_kw if kind == "production" else bench.plant.true.flow_kw)

    setup = make_plant(12, v_peak_pu=1.06, response_time_constant_s=2.0).setup
    bench = make_bench(plant=Plant(replace(setup, meters=(Meter("head", 2, branch=(1, 2)),))))
    bench.step_s = STEP_S
    async with bench, RunningService(write_site(bench, folder)) as running:
        await asyncio.sleep(60.25)
        limit_kw, shares = share * true_kw(), []
        running.service.orders.place(Order(source="operator", kind=kind, limit_kw=limit_kw))
        for _ in range(round(WATCHED_S / STEP_S)):
            await asyncio.sleep(STEP_S)
            shares.append(true_kw() / limit_kw)
    return np.array(shares)


def main() -> None:
    print(f"| Order | Cut to | First under the limit | From {DUE_S} s on, of the limit |\n|---|---|---|---|")
    for kind in KINDS:
        for share in (0.9, 0.5, 0.1):
            with TemporaryDirectory() as folder:
                shares = run_in_virtual_time(follow_order(Path(folder), kind, share))
            time_s = STEP_S * np.arange(1, len(shares) + 1)
            under = f"{time_s[shares <= 1][0]:g} s" if (shares <= 1).any() else "Never"
            late_pct = 100 * shares[time_s >= DUE_S]
            later = f"{late_pct.min():.1f} to {late_pct.max():.1f} %"
            print(f"| {kind.title()} | {100 * share:g} % | {under} | {later} |")


if __name__ == "__main__":
    main()
