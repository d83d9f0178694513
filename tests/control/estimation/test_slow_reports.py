"""A device that reports seldom slows the loop only while it is a part of it."""

from dataclasses import replace

import numpy as np

from simulators.plant.setup import Meter
from tests.control.loop import Loop, with_phases_apart
from tests.control.optimisation.test_band import TIMING, feeder

IS_METER = np.arange(11) == 10


def loop_with_a_meter(interval_s, offset_pu):
    setup = feeder()
    far_bus = setup.inverters[int(Loop(setup).plant.true.v_pu.argmax())].bus
    loop = Loop(replace(setup, meters=(Meter("end", far_bus),)), **TIMING)
    loop.spoil = lambda read: replace(
        with_phases_apart(read, offset_pu * IS_METER, offset_pu * IS_METER), interval_s=interval_s * IS_METER
    )
    return loop


def test_a_slow_meter_far_from_its_bound_slows_nobody():
    assert loop_with_a_meter(30.0, -0.06).run(100).tolist() == loop_with_a_meter(0.0, -0.06).run(100).tolist()


def test_a_slow_meter_that_binds_sets_the_pace_until_it_no_longer_does():
    loop = loop_with_a_meter(1.0, 0.01)
    loop.run(30)
    assert loop.state.estimates.slowdown == 4
    loop.spoil = loop_with_a_meter(1.0, -0.03).spoil
    loop.run(250)
    assert loop.state.estimates.slowdown == 1
