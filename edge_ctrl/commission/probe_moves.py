"""Where a probe's moves are centred, and how large they are. Pure: readings in, setpoints out.

The centre is steered so that the moves stay inside the band, first with Q and then by curtailing.
The moves start tiny, and grow until they swing the voltage by a set amount or come near a limit.
"""

import numpy as np

from edge_ctrl.commission.rig import MeanReading
from edge_ctrl.control.arrays import Floats, Mask
from edge_ctrl.control.fleet import Fleet

# Shares of the rated power, like the next three.
_SMALLEST_MOVE = 0.01
_LARGEST_PUSH_PER_STEP = 0.05
_PUSH_RELAXES_PER_STEP = 0.001
_SUN_CREEPS_PER_STEP = 0.003
# Steering is stable while a whole fleet's power moves the voltage by less than twice this.
_PUSH_PU = 0.5
_SWING_RMS_PU = 0.004
_MARGIN_PU = 3 * _SWING_RMS_PU
_TOO_NEAR_PU = 0.002
# A voltage that is outside the band without us may get this much worse.
_WORSE_THAN_FOUND_PU = 0.01
_SHARE_OF_Q_RANGE = 0.6
_STEPS_TO_KNOW_THE_SWING = 6


class Moves:
    def __init__(
        self, fleet: Fleet, band_pu: tuple[float, float], found: MeanReading, largest: float
    ) -> None:
        self._fleet = fleet
        self._band_pu = low_pu, high_pu = band_pu
        self._margin_pu = min(_MARGIN_PU, (high_pu - low_pu) / 4)
        self.floor_pu = np.where(found.v_low_pu < low_pu, found.v_low_pu - _WORSE_THAN_FOUND_PU, low_pu)
        self.ceiling_pu = np.where(found.v_high_pu > high_pu, found.v_high_pu + _WORSE_THAN_FOUND_PU, high_pu)
        self._largest = largest
        self._size = min(_SMALLEST_MOVE, largest)
        self._push = 0.0
        """Downwards on the voltage, as a share of the rated power."""
        self._available_kw = np.where(np.isnan(found.p_kw), fleet.rated_kw, found.p_kw)
        self._q_found_kvar = np.nan_to_num(found.q_kvar)
        self._limit_kw = np.full(len(fleet.rated_kw), np.nan)
        self._last = found
        self._steps = 0
        self._totals_squared = np.zeros((2, 2))
        self._totals_by_voltage = np.zeros((2, len(found.v_pu)))

    @property
    def inputs(self) -> Mask:
        """The P and then the Q inputs that can be moved."""
        fleet = self._fleet
        return np.concatenate([fleet.controls_p, fleet.controls_q & (fleet.q_max_kvar > fleet.q_min_kvar)])

    def sizes(self) -> Floats:
        """In kW and kvar, either side of the centre."""
        fleet, size = self._fleet, self._size * self._fleet.rated_kw
        p_kw = np.minimum(size, np.maximum(self._top_kw() - fleet.p_min_kw, 0) / 2)
        q_kvar = np.minimum(size, _SHARE_OF_Q_RANGE * (fleet.q_max_kvar - fleet.q_min_kvar) / 2)
        return np.where(self.inputs, np.concatenate([p_kw, q_kvar]), 0.0)

    def setpoints(self, signs: Floats) -> tuple[Floats, Floats]:
        fleet = self._fleet
        p_size, q_size = np.split(self.sizes(), 2)
        p_sign, q_sign = np.split(signs, 2)
        wanted_kvar = self._q_found_kvar - self._push * fleet.rated_kw
        q_centre = np.clip(wanted_kvar, fleet.q_min_kvar + q_size, fleet.q_max_kvar - q_size)
        self._limit_kw = np.maximum(self._top_kw() - self._curtailed_kw() - p_size, fleet.p_min_kw + p_size)
        self._limit_kw += p_sign * p_size
        moves_p, moves_q = np.split(self.inputs, 2)
        return np.where(moves_p, self._limit_kw, np.nan), np.where(
            moves_q, q_centre + q_sign * q_size, np.nan
        )

    def room_pu(self, reading: MeanReading) -> Floats:
        """From each voltage to its nearer limit; negative beyond it, and infinite without a reading."""
        room = np.minimum(self.ceiling_pu - reading.v_high_pu, reading.v_low_pu - self.floor_pu)
        return np.where(np.isnan(room), np.inf, room)

    def steer(self, reading: MeanReading) -> bool:
        """Move the centre after a step, and say whether it has found its place."""
        self._follow_the_sun(reading)
        fleet, (low_pu, high_pu) = self._fleet, self._band_pu
        over_pu = np.fmax.reduce(reading.v_high_pu - (high_pu - self._margin_pu), initial=0)
        under_pu = np.fmax.reduce(low_pu + self._margin_pu - reading.v_low_pu, initial=0)
        change = np.clip((over_pu - under_pu) / _PUSH_PU, -_LARGEST_PUSH_PER_STEP, _LARGEST_PUSH_PER_STEP)
        change -= np.clip(self._push, -_PUSH_RELAXES_PER_STEP, _PUSH_RELAXES_PER_STEP)
        rated_kw = np.maximum(fleet.rated_kw, 1e-9)
        least = -np.max((fleet.q_max_kvar - self._q_found_kvar) * fleet.controls_q / rated_kw, initial=0)
        most = np.max((self._absorbable_kvar() + self._available_kw * fleet.controls_p) / rated_kw, initial=0)
        before, self._push = self._push, float(np.clip(self._push + change, least, most))
        return abs(self._push - before) * _PUSH_PU < self._margin_pu / 4

    def resize(self, reading: MeanReading) -> None:
        swing_pu = self._learn_swing_pu(reading)
        room_pu = float(self.room_pu(reading).min())
        if room_pu < _TOO_NEAR_PU:
            self._size *= 0.8
        elif swing_pu > 1.15 * _SWING_RMS_PU:
            self._size *= 0.9
        elif swing_pu < 0.87 * _SWING_RMS_PU and room_pu > min(
            self._margin_pu / 2, 4 * swing_pu + _TOO_NEAR_PU
        ):
            self._size *= 1.15
        self._size = min(max(self._size, _SMALLEST_MOVE / 2), self._largest)

    def _top_kw(self) -> Floats:
        """A limit bites only below the available power, which flickers."""
        below_sun_kw = self._available_kw * (1 - self._size / 2)
        return np.minimum(below_sun_kw, self._fleet.p_max_kw)

    def _absorbable_kvar(self) -> Floats:
        fleet = self._fleet
        q_size = np.split(self.sizes(), 2)[1]
        return np.maximum(self._q_found_kvar - fleet.q_min_kvar - q_size, 0) * fleet.controls_q

    def _curtailed_kw(self) -> Floats:
        return np.maximum(self._push * self._fleet.rated_kw - self._absorbable_kvar(), 0)

    def _follow_the_sun(self, reading: MeanReading) -> None:
        """Available power is hidden under a limit: it shows only when the output falls short."""
        rated_kw = self._fleet.rated_kw
        # A step is read before it has quite settled, so the output may lag a limit that has risen.
        falls_short = reading.p_kw < self._limit_kw - (0.3 * self._size + 0.005) * rated_kw
        creep_kw = _SUN_CREEPS_PER_STEP * rated_kw * (self._curtailed_kw() == 0)
        guess_kw = np.where(falls_short, reading.p_kw, np.minimum(self._available_kw + creep_kw, rated_kw))
        self._available_kw = np.maximum(
            np.where(reading.p_available_kw >= 0, reading.p_available_kw, guess_kw), 0
        )

    def _learn_swing_pu(self, reading: MeanReading) -> float:
        """From the voltages' response to the fleet's total P and Q, so that noise does not count."""
        last, self._last = self._last, reading
        totals = np.array([np.nansum(reading.p_kw - last.p_kw), np.nansum(reading.q_kvar - last.q_kvar)])
        self._totals_squared += np.outer(totals, totals)
        self._totals_by_voltage += np.outer(totals, np.nan_to_num(reading.v_pu - last.v_pu))
        self._steps += 1
        if self._steps < _STEPS_TO_KNOW_THE_SWING:
            return 0.0
        gains = np.linalg.pinv(self._totals_squared, rcond=1e-6) @ self._totals_by_voltage
        variances = np.sum(self.sizes().reshape(2, -1) ** 2, axis=1)
        return float(np.sqrt(variances @ gains**2).max())
