from dataclasses import replace

import numpy as np
import pytest

from simulators.network.synthetic_feeders import unbalanced_feeder
from simulators.plant.simulation import Plant
from simulators.plant.ten_minutes import SlidingMean, TenMinuteMeans


@pytest.mark.parametrize("step_s", [0.5, 1, 7.5, 150])
def test_a_swell_across_two_blocks_shows_whole_only_in_the_sliding_mean(step_s):
    means = TenMinuteMeans(1, 0.95, 1.05)
    for start_s in np.arange(0, 1950, step_s):
        means.add(step_s, np.array([[1.08 if 300 <= start_s < 1050 else 1.0, np.nan, 0.99]]))
    assert (means.lowest_sliding_pu[0], means.highest_sliding_pu[0]) == pytest.approx((0.99, 1.08))
    assert (means.lowest_block_pu[0], means.highest_block_pu[0]) == pytest.approx((0.99, 1.06))
    assert (means.blocks[0], means.blocks_outside[0]) == (3, 1)


@pytest.mark.parametrize("step_s", [0.1, 1, 7.5, 150])
def test_the_sliding_mean_of_one_quantity(step_s):
    mean = SlidingMean(np.nan)
    for step in range(round(1500 / step_s)):
        mean.add(step_s, 300 if 450 <= step * step_s < 750 else 100)
        assert np.isnan(mean.highest) == (step + 1 < round(600 / step_s))
    assert mean.highest == pytest.approx(200)


def test_a_mean_needs_ten_minutes_of_supply():
    means = TenMinuteMeans(2, 0.95, 1.05)
    for minute in range(20):
        assert np.isnan(means.highest_sliding_pu[0]) == (minute < 10)
        means.add(60, np.array([[1.0] * 3, [0.0 if minute == 4 else 1.0] * 3]))
    assert means.lowest_sliding_pu == pytest.approx([1, 1])
    assert (means.blocks.tolist(), means.blocks_outside.tolist()) == ([2, 1], [0, 0])


def test_the_time_and_the_longest_stretch_over_a_meters_limits():
    setup = unbalanced_feeder(6)
    head = replace(setup.meters[0], export_max_kw=10, import_max_kw=1, current_max_a=500)
    plant = Plant(replace(setup, meters=(head,)))
    sunny_kw = plant.true.flow_kw.sum()
    for limit_kw, lasting_s in ((np.nan, 3), (np.nan, 4), (0, 2), (np.nan, 5)):
        plant.p_limit_kw[:] = limit_kw
        plant.advance(lasting_s)
    peaks = plant.score.meters["head"]
    assert [(peak.over_s, peak.longest_over_s) for peak in peaks.values()] == [(12, 7), (2, 2), (0, 0)]
    assert peaks["export_kw"].highest == pytest.approx(sunny_kw)
    assert peaks["current_a"].highest == pytest.approx(plant.true.flow_a.max())
    assert plant.score.loading_pct["transformer"].place == "2 to 3"
