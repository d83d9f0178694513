"""Makes one step on some inverters and watches it until they have settled."""

import asyncio
from typing import NamedTuple

import numpy as np

from edge_ctrl.commission.rig import MeanReading, Rig, mean
from edge_ctrl.control.arrays import Floats, Mask

PATIENCE_IN_RESPONSE_TIMES = 8
_LARGEST_EXCURSION_PU = 0.02


class ExcursionError(Exception):
    """A voltage left the band, or went further out of it, during a step."""


class StepResponse(NamedTuple):
    """Arrays are per input: the inverters' P and then their Q."""

    times_s: Floats
    values: Floats
    final: Floats


def inputs_of(reading: MeanReading) -> Floats:
    return np.concatenate([reading.p_kw, reading.q_kvar])


class Stepper:
    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        control = rig.site.control
        self.response_periods = max(rig.periods(control.response_time_s), 2)
        self.latest: MeanReading

    async def rest(self) -> MeanReading:
        """Release everything, and read where it comes to rest."""
        self.rig.release()
        await self.rig.hold(self.response_periods)
        self.latest = await self.rig.look(self.response_periods)
        return self.latest

    def _held(self) -> Floats:
        return np.concatenate([self.rig.p_limit_kw, self.rig.q_kvar])

    def set(self, chosen: Mask, setpoints: Floats) -> None:
        self.rig.p_limit_kw, self.rig.q_kvar = np.split(np.where(chosen, setpoints, self._held()), 2)

    async def step(self, chosen: Mask, setpoints: Floats) -> StepResponse:
        """Ends when every chosen input has moved and then stood still, or when patience runs out."""
        loop, window = asyncio.get_running_loop(), self.response_periods
        before, start = self.latest, inputs_of(self.latest)
        # A Q whose signs are still being measured may read as the opposite of its setpoint.
        size = np.fmin(np.abs(setpoints - start), np.abs(setpoints - self._held()))
        self.set(chosen, setpoints)
        started_s, times_s, samples, values = loop.time(), [], [], []
        for _ in range(PATIENCE_IN_RESPONSE_TIMES * window):
            samples.append(await self.rig.cycle())
            times_s.append(loop.time() - started_s)
            values.append(inputs_of(self.rig.reading(samples[-1:])))
            self._guard(before, samples)
            if len(values) > window:
                moved = np.abs(values[-1] - start)
                creep = np.abs(mean(values[-window - 1 : -1][: window // 2]) - mean(values[-(window // 2) :]))
                if ((moved > size / 2) & (creep <= 0.05 * moved))[chosen].all():
                    break
        self.latest = self.rig.reading(samples[-(window // 2) :])
        return StepResponse(np.array(times_s), np.array(values), inputs_of(self.latest))

    async def hold(self, periods: int) -> MeanReading:
        """Wait so long for the setpoints to act, and read for half as long again."""
        samples = []
        for _ in range(periods + periods // 2):
            samples.append(await self.rig.cycle())
            self._guard(self.latest, samples)
        self.latest = self.rig.reading(samples[periods - 1 :])
        return self.latest

    def _guard(self, before: MeanReading, samples: list[Floats]) -> None:
        if len(samples) < 2:
            return
        control, both = self.rig.site.control, [self.rig.reading([sample]) for sample in samples[-2:]]
        high_pu, low_pu = np.minimum(*(r.v_high_pu for r in both)), np.maximum(*(r.v_low_pu for r in both))
        rose = high_pu > np.maximum(before.v_high_pu + _LARGEST_EXCURSION_PU, control.v_max_pu)
        fell = low_pu < np.minimum(before.v_low_pu - _LARGEST_EXCURSION_PU, control.v_min_pu)
        if (rose | fell).any():
            at = int(np.argmax(rose | fell))
            moved = f"rose to {high_pu[at]:.3f}" if rose[at] else f"fell to {low_pu[at]:.3f}"
            raise ExcursionError(f"the voltage at {self.rig.site.devices[at].name} {moved} p.u.")
