"""The service in its own process, with default gains, against 25 inverters over TCP."""

import pytest

from simulators.plant.setup import GridEvent
from tests.process.running import QUICK, polls, run
from tests.support.bench import least_curtailment_kw, make_bench, make_plant
from tests.support.waiting import until


@pytest.mark.parametrize("method", ["ridge", "lasso"])
async def test_it_reaches_the_band_curtails_little_and_lets_go_when_the_load_rises(
    tmp_path, method, record_property
):
    plant = make_plant(25)
    needed_kw = least_curtailment_kw(plant.setup)
    assert plant.true.v_pu.max() == pytest.approx(1.10, abs=1e-3)
    assert needed_kw > 100

    def curtailed_kw():
        return (plant.true.p_available_kw - plant.true.p_kw).sum()

    async def cycles_until(condition, what):
        """Until it has held for 20 cycles on end."""
        start = failed_at = polls(bench["pv01"])

        def has_held():
            nonlocal failed_at
            failed_at = failed_at if condition() else polls(bench["pv01"])
            return polls(bench["pv01"]) - failed_at >= 20

        await until(has_held, what, timeout_s=60)
        record_property(what, failed_at - start)
        return failed_at - start

    async with (
        make_bench(plant=plant) as bench,
        run(bench.write_site(tmp_path, control={**QUICK, "method": method})),
    ):
        assert (
            await cycles_until(
                lambda: 0.95 <= plant.true.v_pu.min() <= plant.true.v_pu.max() <= 1.05, "the band"
            )
            <= 150
        )
        await cycles_until(
            lambda: curtailed_kw() <= 2 * needed_kw and plant.true.v_pu.max() <= 1.05, "little curtailment"
        )
        record_property("times the least curtailment", float(curtailed_kw() / needed_kw))
        plant.apply(GridEvent(load_scale=3.5))
        assert (
            await cycles_until(
                lambda: all(each.in_force.p_limit_kw is None for each in bench.inverters), "no limit"
            )
            <= 100
        )
