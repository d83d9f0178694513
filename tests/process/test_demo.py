import json

from edge_ctrl.lab.demo.run import run_demo
from edge_ctrl.lab.demo.story import demo_setup
from simulators.plant.simulation import Plant
from tests.support.programs import edge_ctrl
from tests.support.virtual_time import over_real_sockets


@over_real_sockets
async def test_the_demo_holds_the_band_far_better_than_no_control():
    demo = await run_demo(60, "ridge", lambda _: None)
    assert demo.controlled.score.outside_pct < demo.uncontrolled.score.outside_pct / 10
    # The demo ends before the probes do, and they take about three of these points.
    assert 0 < demo.controlled.score.curtailed_pct < 13


def test_the_demo_tells_its_story_and_leaves_no_file(tmp_path):
    result = edge_ctrl("demo", "--duration", 5, "--json", cwd=tmp_path)
    figures = json.loads(result.stdout)
    assert figures["outside_pct"] < figures["uncontrolled_outside_pct"]
    assert figures["curtailed_pct"] > 0
    assert "The feed point has moved" in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_most_roofs_are_on_one_phase():
    phases = [each.phases for each in demo_setup(60).inverters]
    assert set(phases) == {"a", "b", "c", "abc"}
    assert phases.count("abc") < len(phases) / 4


def test_the_change_of_feed_point_makes_the_model_wrong():
    plant = Plant(demo_setup(60))
    plant.advance(30)
    before = plant.sensitivity()
    plant.advance(6)
    assert abs(plant.sensitivity() - before).sum() > 0.2 * abs(before).sum()
