import pytest

from edge_ctrl.config.control import ControlConfig


@pytest.mark.parametrize(
    ("keys", "at_fault"),
    [
        ({}, []),
        ({"v_min_pu": 1.05, "v_max_pu": 0.95}, ["v_min_pu"]),
        ({"margin_pu": 0.06}, ["margin_pu"]),
        ({"regularizer": 0, "uncertainty_radius": 0.1}, ["uncertainty_radius"]),
        ({"uncertainty_radius": 0.1, "uncertainty_from_sensitivity": True}, ["uncertainty_from_sensitivity"]),
    ],
)
def test_conflicts(keys, at_fault):
    assert [conflict.key for conflict in ControlConfig(**keys).conflicts()] == at_fault
