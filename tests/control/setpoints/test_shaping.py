import numpy as np

from tests.control.desk import Desk


def test_a_waiting_limit_is_not_lifted_in_the_cycle_in_which_the_sun_reaches_it():
    desk = Desk(1)
    desk.run(5, 1.07)
    limit_kw = np.nan
    for _ in range(200):
        before = desk.state, desk.now_s, desk.q_kvar, desk.in_force
        decision = desk.step(p_kw=10)
        if np.isnan(decision.p_limit_kw[0]):
            break
        limit_kw = decision.p_limit_kw[0]
    assert np.isnan(decision.p_limit_kw[0])

    desk.state, desk.now_s, desk.q_kvar, desk.in_force = before
    assert desk.step(p_kw=limit_kw - 2).p_limit_kw[0] < limit_kw + 15


def test_an_output_that_rises_to_its_cap_does_not_pass_for_sun():
    desk = Desk(1, keys={"p_max_kw": 60})
    desk.run(5, 1.07)
    p_kw, limit_kw = 20.0, 20.0
    for _ in range(100):
        p_kw += 0.4 * (limit_kw - p_kw)
        limit_kw = desk.step(1.0 + p_kw / 250 - 0.2, p_kw=p_kw).p_limit_kw[0]
        if p_kw < 59 and desk.now_s > 20:
            response = desk.state.estimates.response
            assert not response.change[0] * response.uncurtailed[0]
    assert limit_kw == 60


def test_a_lost_inverters_waiting_limit_is_not_expected_to_lower_the_voltage():
    desk = Desk()
    desk.run(5, 1.07)
    assert desk.run(20, p_kw=10)[-1].p_limit_kw[3] < 50
    for _ in range(10):
        desk.step([1.0, 1.0, 1.0, np.nan], p_kw=10)
        assert desk.state.estimates.response.change[3] == desk.state.estimates.response.in_flight[3] == 0


def test_a_limit_that_bites_keeps_its_ramp_up_to_the_cap():
    desk = Desk(1, keys={"p_max_kw": 70, "p_ramp_kw_per_s": 1})
    desk.run(40, 1.07)
    p_kw, limits_kw = 5.0, [desk.step(p_kw=5).p_limit_kw[0]]
    for _ in range(120):
        # It hovers at the sun, so the limit seems not to be needed.
        p_kw = limits_kw[-1] - 3
        limits_kw.append(desk.step(p_kw=p_kw).p_limit_kw[0])
    assert limits_kw[-1] == 70
    assert np.diff(limits_kw).max() <= 1 + 1e-9
