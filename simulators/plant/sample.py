"""The plant at one time."""

from typing import NamedTuple

import numpy as np

from simulators.network.metering import Readings
from simulators.network.powerflow import Floats


class Sample(NamedTuple):
    """Its arrays are never changed afterwards. The last four are those of `Readings`."""

    time_s: float
    v_pu: Floats
    """The highest phase of each inverter and then each meter; 0 when cut off from the source."""
    p_kw: Floats
    q_kvar: Floats
    p_available_kw: Floats
    phase_v_pu: Floats
    flow_kw: Floats
    flow_kvar: Floats
    flow_a: Floats


def sample_of(time_s: float, read: Readings, p_kw: Floats, q_kvar: Floats, p_available_kw: Floats) -> Sample:
    return Sample(time_s, np.fmax.reduce(read.phase_v_pu, axis=1), p_kw, q_kvar, p_available_kw, *read)
