"""`sharing = "fair"` in the service, judged by the bench's truth."""

import asyncio

import numpy as np
import pytest

from edge_ctrl.control.energy.fairness import add_to_shares, cost_factor, no_shares
from edge_ctrl.control.signals import Reason
from edge_ctrl.runtime.orders.table import Order
from simulators.plant.setup import GridEvent
from tests.runtime.rig import slow_bench, write_site
from tests.support.service import RunningService, slow_latch
from tests.support.virtual_time import in_virtual_time, virtual_wall_clock


@pytest.fixture(autouse=True)
def _quick():
    with slow_latch(5):
        yield


async def lost_shares(bench, seconds):
    score = bench.plant.score
    lost_kwh, available_kwh = score.curtailed_kwh.copy(), score.available_kwh.copy()
    await asyncio.sleep(seconds)
    return (score.curtailed_kwh - lost_kwh) / (score.available_kwh - available_kwh)


@pytest.mark.parametrize("method", ["ridge", "lasso"])
@in_virtual_time
async def test_the_worst_hit_roof_is_relieved_at_a_small_cost_and_within_the_band(tmp_path, method):
    worst, total = {}, {}
    for sharing in ("least", "fair"):
        (folder := tmp_path / sharing).mkdir()
        async with slow_bench(6, v_peak_pu=1.16) as bench:
            site = write_site(bench, folder, control={"method": method, "sharing": sharing})
            async with RunningService(site):
                await asyncio.sleep(60)
                outside_s = bench.plant.score.outside_s
                shares = await lost_shares(bench, 90)
                worst[sharing] = shares.max()
                total[sharing] = shares @ bench.plant.true.p_available_kw
                assert bench.plant.score.outside_s == outside_s
    assert worst["fair"] < 0.95 * worst["least"]
    assert total["fair"] < 1.2 * total["least"]


@in_virtual_time
async def test_a_restart_after_a_kill_begins_with_the_costs_that_were_learned(tmp_path):
    with virtual_wall_clock():
        async with slow_bench(6, v_peak_pu=1.16) as bench:
            site, records = write_site(bench, tmp_path, control={"sharing": "fair"}), []
            async with RunningService(site) as running:
                shares = await lost_shares(bench, 110)
                await running.kill()
            learned = running.record.snapshot.cost_factor
            async with RunningService(site, [records.append]):
                await asyncio.sleep(3)
    assert (learned.argmax(), learned.max() > 1.5 * learned.min()) == (shares.argmax(), True)
    assert records[0].snapshot.cost_factor == pytest.approx(learned, rel=0.1)


@in_virtual_time
async def test_an_order_spares_the_roof_that_the_voltage_has_cost_most_and_is_booked_as_an_order(tmp_path):
    async with slow_bench(6, v_peak_pu=1.16) as bench:
        site = write_site(bench, tmp_path, control={"sharing": "fair"})
        async with RunningService(site) as running:
            worst = (await lost_shares(bench, 90)).argmax()
            bench.plant.apply(GridEvent(source_v_pu=0.96))
            limit_kw, now_s = 0.6 * bench.plant.true.p_available_kw.sum(), asyncio.get_running_loop().time()
            order = Order(source="operator", kind="production", limit_kw=limit_kw, until_s=now_s + 99)
            running.service.orders.place(order)
            # The cuts take about a minute to move to the roofs that have lost least.
            await asyncio.sleep(60)
            shares = await lost_shares(bench, 20)
            losses, true = running.record.losses, bench.plant.true
    assert shares[worst] == shares.min() < 0.5 * shares.max()
    assert set(losses.cause[losses.lost_kw > 0.1]) == {Reason.ORDER}
    assert losses.lost_kw.sum() == pytest.approx((true.p_available_kw - true.p_kw).sum(), rel=0.1)


def test_a_loss_still_counts_after_two_days_and_is_forgotten_after_a_month():
    hour_s, available_kw = 3600.0, np.full(2, 5.0)
    shares, ratios = add_to_shares(no_shares(2), np.array([4.0, 0.0]), available_kw, 6 * hour_s), []
    for _ in range(30):
        shares = add_to_shares(shares, np.zeros(2), np.zeros(2), 18 * hour_s)
        shares = add_to_shares(shares, np.full(2, 0.1), available_kw, 6 * hour_s)
        ratios.append(np.divide(*cost_factor(shares)))
    assert ratios[1] > 1.25
    assert ratios[-1] == pytest.approx(1, abs=0.01)
