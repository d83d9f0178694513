"""The demo's feeder and its day, fitted into any number of seconds."""

from dataclasses import replace

import numpy as np

from simulators.network.series import Series
from simulators.network.synthetic_feeders import radial_feeder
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
    (0.0, "Morning: the sun rises over the feeder"),
    (0.2, "Full sun pushes the far end over the limit"),
    (_CLOUD_AT - 2 * _CLOUD_WIDTH, "A cloud passes"),
    (_CLOUD_AT + 2 * _CLOUD_WIDTH, "Full sun again"),
    (_SWITCH_AT, "The feed point has moved, and the controller is not told"),
    (0.82, "Evening: the inverters are handed back"),
)


def period_s(duration_s: float) -> float:
    return max(duration_s / _CYCLES, _SHORTEST_PERIOD_S)


def chapter(share: float) -> str:
    return [text for starts_at, text in _CHAPTERS if starts_at <= max(share, 0)][-1]


def demo_setup(duration_s: float) -> PlantSetup:
    setup = radial_feeder(_INVERTERS, "mv", seed=3)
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
    return replace(
        setup,
        inverters=inverters,
        pv=Series(shares * duration_s, sun),
        events=(GridEvent(at_s=_SWITCH_AT * duration_s, move_source_to_bus=inverters[-1].bus),),
        response_time_constant_s=period_s(duration_s),
        voltage_noise_pu=0.0003,
    )
