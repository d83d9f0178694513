"""How a sensitivity is laid out for a site's measurements."""

import numpy as np
import pytest

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.control.measurements import voltages_of
from edge_ctrl.control.model import initial_model
from edge_ctrl.tables.sensitivity import Sensitivity

NAMES = ("pv1", "pv2")
GIVEN = Sensitivity(NAMES, NAMES, np.arange(1.0, 9.0).reshape(2, 4))


@pytest.mark.parametrize("learns", [False, True])
def test_an_earlier_model_shares_its_matrix_only_if_the_phases_need_no_rows_of_their_own(learns):
    control, phases = ControlConfig(learn=learns), voltages_of(NAMES, "abc")
    earlier = initial_model(control, voltages_of(NAMES), NAMES, GIVEN)
    model = initial_model(control, phases, NAMES, GIVEN, earlier)
    assert (model.matrix is earlier.matrix) != learns
    np.testing.assert_equal(model, initial_model(control, phases, NAMES, GIVEN))
