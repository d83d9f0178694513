"""The demo's street and its day, fitted into any number of seconds."""

from dataclasses import replace

import numpy as np

from simulators.network.series import Series
from simulators.network.synthetic_feeders import HOUSES_PER_STREET, unbalanced_feeder
from simulators.plant.setup import GridEvent, PlantSetup

_INVERTERS = 25
_CYCLES = 600
_SHORTEST_PERIOD_S = 0.05

# These times are shares of the demo's duration.
_SWITCH_AT = 0.55
_CLOUD_AT, _CLOUD_WIDTH, _CLOUD_DEPTH = 0.38, 0.035, 0.45
_CLOUD_TRAVEL = 0.015
_DISTRICTS = ("west", "middle", "east")
_CHAPTERS = (
    (0.0, "Morning: edge-ctrl starts with no model, and no idea of the phases"),
    (0.2, "The sun pushes single phases over the limit; it learns as it acts"),
    (_CLOUD_AT - 2 * _CLOUD_WIDTH, "A cloud passes"),
    (_CLOUD_AT + 2 * _CLOUD_WIDTH, "Full sun again"),
    (_SWITCH_AT, "The feed point has moved on one street, and edge-ctrl is not told"),
    (0.9, "Evening: the inverters are handed back"),
)


def period_s(duration_s: float) -> float:
    return max(duration_s / _CYCLES, _SHORTEST_PERIOD_S)


def chapter(share: float) -> str:
    return [text for starts_at, text in _CHAPTERS if starts_at <= max(share, 0)][-1]


def demo_setup(duration_s: float) -> PlantSetup:
    setup = unbalanced_feeder(_INVERTERS, seed=3)
    inverters = tuple(
        replace(inverter, pv=_DISTRICTS[index * len(_DISTRICTS) // _INVERTERS])
        for index, inverter in enumerate(setup.inverters)
    )
    shares = np.linspace(0, 1, 401)
    clear_sky = 0.1 + 0.9 * np.sin(np.pi * shares) ** 0.8
    sun = {
        district: clear_sky
        * (1 - _CLOUD_DEPTH * np.exp(-(((shares - _CLOUD_AT - place * _CLOUD_TRAVEL) / _CLOUD_WIDTH) ** 2)))
        for place, district in enumerate(_DISTRICTS, start=-1)
    }
    # A spare cable joins the substation to the far end of the first street.
    first_bus, last_bus = inverters[0].bus, inverters[HOUSES_PER_STREET - 1].bus
    feed = next(branch for branch in setup.feeder.branches if branch.to_bus == first_bus)
    spare = replace(feed, to_bus=last_bus, closed=False)
    switch = GridEvent(
        _SWITCH_AT * duration_s,
        open_branch=(feed.from_bus, first_bus),
        close_branch=(feed.from_bus, last_bus),
    )
    return replace(
        setup,
        feeder=replace(setup.feeder, branches=(*setup.feeder.branches, spare)),
        inverters=inverters,
        pv=Series(shares * duration_s, sun),
        events=(switch,),
        response_time_constant_s=period_s(duration_s),
        voltage_noise_pu=0.0003,
    )
