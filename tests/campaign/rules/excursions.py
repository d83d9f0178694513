"""The controller's own moves must not carry a voltage out of the band.

While nothing else changes, each voltage is compared with where the earlier setpoints would have left it.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from simulators.plant.simulation import Plant
from tests.campaign.watched import now_s

_ALLOWED_PU = 0.01
_REMEMBERED_LOOKS = 20
_SETTLING_S = 30
_COMMANDS = ("p_limit_kw", "q_set_kvar", "local_curve_on")
_SIDES = ("above", "below")


def lowest_pu(true):
    """Of every phase that is not cut off."""
    return true.phase_v_pu[true.phase_v_pu > 0].min()


class Excursions:
    def __init__(self, witness):
        self._witness, self._plant = witness, witness.bench.plant
        self._earlier = deque(maxlen=_REMEMBERED_LOOKS)
        """For each look since the last disturbance: the excess on each side, and the setpoints."""

    def look(self):
        if self._is_disturbed():
            self._earlier.clear()
        excess_pu = self._excess_pu(self._plant.true)
        for side, word in enumerate(_SIDES if self._earlier else ()):
            before_pu, commands = min(
                ((pu[side], each) for pu, each in self._earlier), key=lambda pair: pair[0]
            )
            # Where the band cannot be reached, an excess on one side may be traded for one on the other.
            holds = excess_pu[side] <= max(before_pu, excess_pu[1 - side]) + _ALLOWED_PU
            holds = holds or excess_pu[side] <= self._excess_pu(self._settled(commands))[side] + _ALLOWED_PU
            text = f"the controller's moves took a voltage {excess_pu[side]:.3f} p.u. {word} the band"
            self._witness.require("excursion", "none is caused", holds, text)
        self._earlier.append((excess_pu, [getattr(self._plant, name).copy() for name in _COMMANDS]))

    def _is_disturbed(self):
        witness, setup = self._witness, self._plant.setup
        # A command that arrives this soon after an event was decided before it.
        blind_s = setup.measurement_delay_s + witness.terms.period_s + 2 * witness.bench.step_s
        return (
            witness.steady_s < 1
            or witness.released
            or not all(map(witness.is_well, witness.devices))
            or any(0 <= now_s() - each.at_s <= blind_s for each in setup.events)
            or any(each.had("export_limit", "local_curve", within_s=2) for each in witness.devices)
            # A reload that takes an inverter out of control releases it, a cycle or a discovery later.
            or any(
                now_s() - each.commanded_at_s[-1] <= 2 and not witness.terms.commands(each.name)
                for each in witness.inverters
            )
            # The limits at a meter come before the band.
            or witness.limits.may_bind
        )

    def _excess_pu(self, true):
        v_min_pu, v_max_pu = self._witness.terms.peak_band_pu(self._plant.setup)
        return np.maximum([true.v_pu.max() - v_max_pu, v_min_pu - lowest_pu(true)], 0)

    def _settled(self, commands):
        setup = self._plant.setup
        twin = Plant(replace(setup, events=tuple(each for each in setup.events if each.at_s <= now_s())))
        twin.advance(now_s())
        for name, values in zip(_COMMANDS, commands, strict=True):
            getattr(twin, name)[:] = values
        # Setpoints from before a reload may lie outside the new caps, and could not have been kept.
        terms = self._witness.terms
        for each in filter(lambda each: terms.commands(each.name), self._witness.inverters):
            at, (lowest_kw, highest_kw) = each.device.index, each.p.range_under(terms)
            twin.p_limit_kw[at] = max(np.fmin(twin.p_limit_kw[at], highest_kw), lowest_kw)
            twin.q_set_kvar[at] = np.clip(twin.q_set_kvar[at], *each.q.range_under(terms))
        twin.advance(_SETTLING_S)
        return twin.true
