import json

from edge_ctrl.lab.demo.story import demo_setup
from simulators.plant.simulation import Plant
from tests.support.programs import edge_ctrl


def test_the_demo_holds_the_band_far_better_than_no_control(tmp_path):
    result = edge_ctrl("demo", "--duration", 12, "--json", cwd=tmp_path)
    figures = json.loads(result.stdout)
    assert figures["outside_pct"] < figures["uncontrolled_outside_pct"] / 4
    assert 0 < figures["curtailed_pct"] < 15
    assert figures["cycles"] > 100
    assert "The feed point has moved" in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_change_of_feed_point_makes_the_model_wrong():
    plant = Plant(demo_setup(60))
    plant.advance(30)
    before = plant.sensitivity()
    plant.advance(6)
    assert abs(plant.sensitivity() - before).sum() > 0.5 * abs(before).sum()
