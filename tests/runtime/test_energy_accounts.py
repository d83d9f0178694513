"""The losses that the service records, against the bench's truth."""

import asyncio
import tomllib
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from edge_ctrl.config.toml.writer import toml_text
from edge_ctrl.observe.history.aggregation import LOST_FOR, by_reason, loss_unknown_s, measure
from edge_ctrl.observe.status.document import status_of
from simulators.network.series import Series
from simulators.plant.setup import GridEvent
from simulators.plant.simulation import Plant
from tests.runtime.rig import write_site
from tests.support.bench import make_bench, make_plant
from tests.support.service import RunningService, slow_latch
from tests.support.virtual_time import in_virtual_time, virtual_wall_clock

# Two kinds of roof, which differ in size and in their clouds. Odd inverters have the first.
SUN = Series(
    [0, 60, 70, 100, 110, 150, 160, 200, 210, 300],
    {
        "large": [0.9, 0.92, 0.3, 0.3, 0.95, 0.96, 0.96, 0.98, 0.98, 1],
        "small": [0.75, 0.74, 0.74, 0.72, 0.72, 0.7, 0.4, 0.4, 0.68, 0.65],
    },
)


def bench_under(sun=None, v_peak_pu=1.03):
    setup = make_plant(4, v_peak_pu=v_peak_pu, response_time_constant_s=2.0).setup
    if sun:
        roofs = (replace(each, pv=sun.names[at % 2]) for at, each in enumerate(setup.inverters))
        setup = replace(setup, pv=sun, inverters=tuple(roofs))
    bench = make_bench(plant=Plant(setup))
    bench.step_s = 0.5
    return bench


def caps(bench, share, *names):
    return {name: {"p_max_kw": share * bench[name].rated_kw} for name in names}


async def watch(bench, running, seconds):
    """The recorded kWh by reason, the true kWh, and the time with an unknown loss. All are per inverter."""
    before_kwh, lost, unknown_s = bench.plant.score.curtailed_kwh, defaultdict(float), 0
    for _ in range(seconds):
        await asyncio.sleep(1)
        table = measure([running.record], [1.0])
        unknown_s += loss_unknown_s(table)[0]
        for reason, kwh in by_reason(table, LOST_FOR).items():
            lost[reason] += kwh[0]
    return lost, bench.plant.score.curtailed_kwh - before_kwh, unknown_s


def close_to(true_kwh):
    return pytest.approx(true_kwh, rel=0.1, abs=0.01 * true_kwh.max())


def reasons(running):
    return [inverter["reason"] for inverter in status_of(running.record)["inverters"]]


@pytest.fixture(autouse=True)
def _quick():
    with slow_latch(5):
        yield


@in_virtual_time
async def test_a_capped_roof_is_judged_by_the_peer_that_shares_its_clouds(tmp_path):
    async with bench_under(SUN) as bench:
        async with RunningService(write_site(bench, tmp_path, by_name=caps(bench, 0.35, "pv02"))) as running:
            lost, true_kwh, unknown_s = await watch(bench, running, 240)
        assert (lost.keys(), lost["capped"], unknown_s.sum()) == ({"capped"}, close_to(true_kwh), 0)


@in_virtual_time
async def test_a_cap_and_the_voltage_each_get_their_own_part(tmp_path):
    async with bench_under(v_peak_pu=1.16) as bench:
        capped = caps(bench, 0.8, "pv01", "pv02", "pv03", "pv04")
        async with RunningService(write_site(bench, tmp_path, by_name=capped)) as running:
            await asyncio.sleep(40)
            lost, true_kwh, _ = await watch(bench, running, 90)
            assert set(reasons(running)) == {"capped", "overvoltage"}
        cap_kwh = np.array([0.2 * each.rated_kw * 90 / 3600 for each in bench.inverters])
        assert lost == {"capped": close_to(cap_kwh), "overvoltage": close_to(true_kwh - cap_kwh)}


@in_virtual_time
async def test_with_no_free_peer_the_loss_is_known_after_a_kill_and_later_unknown(tmp_path):
    with virtual_wall_clock():
        async with bench_under() as bench:
            site = write_site(bench, tmp_path, by_name=caps(bench, 0.95, "pv01", "pv02", "pv03", "pv04"))
            async with RunningService(site) as running:
                await asyncio.sleep(20)
                await running.kill()
            async with RunningService(site) as running:
                await asyncio.sleep(2)
                lost, true_kwh, _ = await watch(bench, running, 60)
                assert lost == {"capped": close_to(true_kwh)}
                await asyncio.sleep(120)
                status = status_of(running.record)
        assert {(each["curtailed_kw"], each["p_available_kw"]) for each in status["inverters"]} == {
            (None, None)
        }
        assert (status["summary"]["curtailed_kw"], status["summary"]["loss_unknown"]) == (None, 4)


@in_virtual_time
async def test_sun_that_rises_into_every_cap_gives_an_unknown_loss(tmp_path):
    async with bench_under() as bench:
        bench.plant.apply(GridEvent(pv_scale=0.3))
        capped = caps(bench, 0.5, "pv01", "pv02", "pv03", "pv04")
        await asyncio.sleep(1)
        async with RunningService(write_site(bench, tmp_path, by_name=capped)) as running:
            assert (await watch(bench, running, 20))[2].sum() == 0
            bench.plant.apply(GridEvent(pv_scale=1))
            assert (await watch(bench, running, 100))[2].min() > 75


@in_virtual_time
async def test_what_was_learned_of_the_roofs_survives_a_kill_and_a_reload(tmp_path):
    with virtual_wall_clock():
        async with bench_under(SUN) as bench:
            site = write_site(bench, tmp_path, by_name=caps(bench, 0.35, "pv02", "pv04"))
            async with RunningService(site) as running:
                await asyncio.sleep(15)
                await running.kill()
            async with RunningService(site) as running:
                await asyncio.sleep(2)
                lost, true_kwh, _ = await watch(bench, running, 20)
                assert lost == {"capped": close_to(true_kwh)}
                tables = tomllib.loads(site.read_text())
                site.write_text(toml_text(tables | {"inverter": tables["inverter"][::-1]}))
                await running.reload()
                await asyncio.sleep(3)
                true_kw = bench.plant.true.p_available_kw - bench.plant.true.p_kw
                assert running.record.losses.lost_kw[::-1] == close_to(true_kw)


@in_virtual_time
async def test_a_fixed_fallback_is_counted_and_a_silent_inverter_under_it_is_unknown(tmp_path):
    async with bench_under() as bench:
        site = write_site(bench, tmp_path, watchdog={"fallback": "fixed", "fallback_p_pct": 40})
        async with RunningService(site) as running:
            await asyncio.sleep(10)
            for name in ("pv01", "pv02"):
                bench.start_fault(name, "misread_voltage")
            bench.start_fault("pv03", "hang")
            await asyncio.sleep(30)
            lost, true_kwh, unknown_s = await watch(bench, running, 60)
        assert lost == {"site_fallback": close_to(true_kwh)}
        assert unknown_s.tolist() == [0, 0, 60, 0]


@pytest.mark.parametrize("is_there_first", [True, False])
@in_virtual_time
async def test_someone_elses_limit_is_named_and_counted(tmp_path, is_there_first):
    async with bench_under() as bench:
        if is_there_first:
            bench.start_fault("pv04", "foreign_limit", limit_pct=30)
            await asyncio.sleep(20)
        async with RunningService(write_site(bench, tmp_path)) as running:
            await asyncio.sleep(5)
            if not is_there_first:
                bench.start_fault("pv04", "foreign_limit", limit_pct=30)
                await asyncio.sleep(65)
            lost, true_kwh, _ = await watch(bench, running, 30)
            assert reasons(running) == ["free", "free", "free", "foreign_limit"]
        assert lost == {"foreign_limit": close_to(true_kwh)}
