"""A wrong model, a wrong sensor or an inverter that falls short, with the real service over TCP."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from edge_ctrl.commission.check.site_warnings import warnings_about
from simulators.plant.setup import GridEvent
from simulators.plant.simulation import Plant
from tests.runtime.rig import throughout, within, write_site
from tests.support.bench import in_band, least_curtailment_kw, make_bench, make_plant
from tests.support.service import RunningService
from tests.support.virtual_time import over_real_sockets

pytestmark = pytest.mark.parametrize("learn", [False, True], ids=["given", "learning"])


def feeder(meters=0, v_peak_pu=1.10):
    return make_plant(6, meters=meters, v_peak_pu=v_peak_pu, response_time_constant_s=2.0)


def curtailed_kw(plant):
    return (plant.true.p_available_kw - plant.true.p_kw).sum()


@asynccontextmanager
async def controlled(folder, plant, learn, *, faults=(), model_scale=1.0, **site_keys):
    bench = make_bench(plant=plant, faults=faults)
    bench.step_s = 1
    async with bench:
        true = bench.sensitivity()
        given = replace(true, matrix=true.matrix * model_scale)
        site = write_site(bench, folder, sensitivity=given, control={"learn": learn}, **site_keys)
        async with RunningService(site) as running:
            yield bench, running


async def holds_the_band_cheaply(bench, least_kw):
    """Whether, within seven minutes, it holds for a minute on end at under twice the least curtailment."""
    held_s = 0
    for _ in range(420):
        await asyncio.sleep(1)
        held_s = held_s + 1 if in_band(bench) and curtailed_kw(bench.plant) < 2 * least_kw else 0
        if held_s >= 60:
            return True
    return False


def has_band_alarm(running):
    return running.standing("band_broken") or running.standing("band_unreachable")


def text_of(running, kind):
    (alarm,) = (each for each in running.alarms.standing if each.kind == kind)
    return alarm.text


@over_real_sockets
async def test_a_healthy_site_raises_no_alarm(tmp_path, learn):
    plant = feeder(meters=1)
    async with controlled(tmp_path, plant, learn) as (bench, running):
        assert await throughout(200, lambda: not running.alarms.standing)
        assert await holds_the_band_cheaply(bench, least_curtailment_kw(plant.setup))


@over_real_sockets
async def test_a_model_ten_times_too_small_cuts_at_most_two_and_a_half_times_the_need(tmp_path, learn):
    plant = feeder()
    least_kw = least_curtailment_kw(plant.setup)
    async with controlled(tmp_path, plant, learn, model_scale=0.1) as (bench, _):
        assert await throughout(
            90, lambda: curtailed_kw(plant) <= 2.5 * least_kw and plant.true.v_pu.min() >= 0.95
        )
        assert await holds_the_band_cheaply(bench, least_kw)


@pytest.mark.parametrize("model_scale", [1e-3, 1e3])
@over_real_sockets
async def test_a_model_in_the_wrong_unit_draws_a_warning_and_holds_the_band_or_says_so(
    tmp_path, learn, model_scale
):
    plant = feeder()
    rated = {each.name: {"rated_kw": each.rated_kw} for each in plant.setup.inverters}
    async with controlled(tmp_path, plant, learn, model_scale=model_scale, by_name=rated) as (bench, running):
        assert any("size is implausible" in each for each in warnings_about(running.service.loaded))
        await asyncio.sleep(200)
        assert await throughout(60, lambda: in_band(bench) or has_band_alarm(running))


@over_real_sockets
async def test_a_band_that_stays_broken_raises_an_alarm_whatever_the_cause(tmp_path, learn):
    async with controlled(tmp_path, feeder(), learn) as (bench, running):
        bench.plant.apply(GridEvent(source_v_pu=1.09))
        assert await within(200, lambda: has_band_alarm(running))


@pytest.mark.parametrize(("share", "source_v_pu"), [(0.5, 1.06), (0.8, 1.01)])
@over_real_sockets
async def test_inverters_that_give_a_share_of_their_limit_are_learned_and_named(
    tmp_path, learn, share, source_v_pu
):
    # Such an inverter also stops at that share of its rating, so the sun is set to match.
    plant = Plant(
        replace(feeder(v_peak_pu=1.14).setup, events=(GridEvent(pv_scale=share, source_v_pu=source_v_pu),))
    )
    faults = [{"kind": "share_of_limit", "factor": share}]
    async with controlled(tmp_path, plant, learn, faults=faults) as (bench, running):
        assert await within(300, lambda: running.standing("partial_limit"))
        assert await holds_the_band_cheaply(bench, least_curtailment_kw(plant.setup))


@over_real_sockets
async def test_a_stuck_voltage_is_named_and_left_out_until_it_moves_again(tmp_path, learn):
    plant = feeder()
    async with controlled(tmp_path, plant, learn) as (bench, running):
        await asyncio.sleep(60)
        bench.start_fault("pv02", "stuck_voltage", at_pu=1.06)
        assert await within(120, lambda: running.standing("stuck_voltage") == {"pv02"})
        assert await holds_the_band_cheaply(bench, least_curtailment_kw(plant.setup))
        bench.end_fault("pv02")
        assert await within(120, lambda: not running.alarms.standing)


@pytest.mark.parametrize("mend", [{"v_offset_pu": -0.031}, {"ignore_voltage": True}], ids=str)
@over_real_sockets
async def test_a_high_voltage_is_named_with_its_cost_and_honoured_until_the_operator_acts(
    tmp_path, learn, mend
):
    plant = feeder()
    at = int(plant.true.v_pu.argsort()[-2])
    name, least_kw = plant.setup.inverters[at].name, least_curtailment_kw(plant.setup)
    faults = [{"kind": "biased_voltage", "devices": name}]
    async with controlled(tmp_path, plant, learn, faults=faults) as (bench, running):
        assert await within(300, lambda: running.standing("biased_voltage") == {name})
        assert "kW" in text_of(running, "biased_voltage")
        assert await throughout(30, lambda: 1.03 * plant.true.v_pu[at] <= 1.051)
        given = running.service.loaded.sensitivity
        write_site(bench, tmp_path, sensitivity=given, control={"learn": learn}, by_name={name: mend})
        await running.reload()
        assert await holds_the_band_cheaply(bench, least_kw)
        assert running.alarms.standing == ()


@over_real_sockets
async def test_a_voltage_that_the_fleet_cannot_move_is_given_up_with_an_alarm(tmp_path, learn):
    plant = feeder(meters=1)
    async with controlled(tmp_path, plant, learn, faults=[{"kind": "immovable_voltage"}]) as (bench, running):
        assert await within(120, lambda: running.standing("immovable_voltage") == {"meter1"})
        assert await holds_the_band_cheaply(bench, least_curtailment_kw(plant.setup))
