"""Inverters that give only a share of any limit."""

from dataclasses import replace

import numpy as np
import pytest

from simulators.plant.setup import GridEvent
from tests.control.learning.test_identification import line, under_clouds
from tests.control.site_loop import SiteLoop, curtailed_kw


def without_q(setup):
    return replace(setup, inverters=tuple(replace(each, q_max_kvar=0) for each in setup.inverters))


@pytest.mark.parametrize("scale", [1.0, None], ids=["given", "learned"])
@pytest.mark.parametrize("share", [0.5, 0.75, 0.9, np.linspace(0.5, 1, 6)], ids=str)
def test_the_share_is_learned_and_the_band_held_at_little_cost(share, scale):
    setup = without_q(line())
    exact, loop = SiteLoop(setup), SiteLoop(setup, scale=scale)
    for each in (exact, loop):
        each.plant.apply(GridEvent(pv_scale=0.9))
    loop.limit_share = share
    loop.run(240)
    seen = loop.run(400, lambda true: (curtailed_kw(true), true.v_pu.max()))
    assert seen[:, 0].mean() < 1.6 * exact.run(200, curtailed_kw)[-1]
    assert (seen[:, 1] > 1.0505).mean() < 0.02
    is_learned = loop.decision.limit_share < 1
    assert is_learned.any()
    true_share = np.broadcast_to(share, 6)
    assert loop.decision.limit_share[is_learned] == pytest.approx(true_share[is_learned], abs=0.03)


def test_clouds_do_not_pass_for_a_share():
    loop = SiteLoop(under_clouds(without_q(line()), 2400))
    shares = loop.run(
        2400, lambda _: 1 if loop.decision.limit_share is None else loop.decision.limit_share.min()
    )
    assert shares.min() > 0.95


def test_a_share_does_not_follow_a_fading_output_to_zero():
    loop = SiteLoop(without_q(line()))
    loop.limit_share = 0.5
    loop.run(240)
    for share in np.linspace(0.5, 0, 100):
        loop.limit_share = share
        loop.run(6)
        assert loop.state.learned.findings.shares.share.min() >= 0.4
