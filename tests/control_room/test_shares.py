"""The shares of an order, for the inverters that the controller is not steering."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.runtime.orders.limits import shares_kw, with_shares
from simulators.network.synthetic_feeders import unbalanced_feeder
from tests.control.loop import Loop


def ordered(fleet):
    return SimpleNamespace(production_max_kw=3.0, export_max_kw=np.inf, fleet=fleet, p_ceiling_kw=None)


def test_spikes_that_go_on_do_not_keep_an_order_from_being_met():
    setup = replace(unbalanced_feeder(3, seed=1, v_peak_pu=1.02), meters=(), voltage_noise_pu=0.0005)
    loop = Loop(setup, period_s=2.0, response_time_s=4.0)
    loop.run(10)

    def lose_one_and_spike_the_others_in_turn(snapshot):
        values = snapshot.values.copy()
        values[4:] = np.nan
        if cycle:
            values[slice(0, 2) if cycle % 2 else slice(2, 4)] -= 0.08
        return replace(snapshot, values=values, production_max_kw=3.0 if cycle > 4 else np.inf)

    loop.spoil, decisions = lose_one_and_spike_the_others_in_turn, []
    for cycle in range(40):  # noqa: B007
        decisions.append(loop.step())
    decision = with_shares(decisions[-1], decisions[-2], ordered(loop.fleet), 2.0)
    assert list(decision.reason[:2]) == [Reason.HOLDING] * 2
    assert decision.p_limit_kw.sum() <= 3.0 + 1e-9


def test_an_inverter_without_readings_goes_to_its_share_at_its_ramp():
    setup = replace(unbalanced_feeder(3, seed=1, v_peak_pu=1.02), meters=())
    loop = Loop(setup, period_s=2.0, response_time_s=4.0)
    loop.run(10)
    fleet = replace(loop.fleet, p_ramp_kw_per_s=np.array([0.25, np.inf, np.inf]))
    holding = replace(loop.step(), reason=np.full(3, Reason.HOLDING), quality=np.full(3, Quality.STALE))
    decisions = [holding]
    for _ in range(40):
        decisions.append(with_shares(holding, decisions[-1], ordered(fleet), 2.0))
    limits_kw, shares = np.array([each.p_limit_kw for each in decisions[1:]]), shares_kw(3.0, fleet)
    assert limits_kw[:3, 0] == pytest.approx(fleet.p_max_kw[0] - np.array([0.5, 1.0, 1.5]))
    assert limits_kw[0, 1:] == pytest.approx(shares[1:])
    assert limits_kw[-1] == pytest.approx(shares)
