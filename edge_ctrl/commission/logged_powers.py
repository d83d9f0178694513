"""Finds powers in a log that are not what their headings say: other units, swapped columns, false zeros."""

import numpy as np

from edge_ctrl.control.arrays import Floats, Mask

# An inverter's power in MW, read as kW, is at most a thousandth of its rating. This leaves room for a
# rated_kw that is set low in order to cap it.
_TINY_SHARE_OF_RATING = 0.005
_SUPPOSED_RATING_KW = 10.0
# A power counts as negative below this share of its own peak, which is beyond any standby draw.
_NEGATIVE_SHARE = 0.05
_LARGE_STEP_IN_RMS = 3.0
_HARMFUL_SHARE_OF_MOVEMENT = 0.05
_SURE_STANDARD_ERRORS = 3.0


class LoggedPowers:
    """Sums over a log's usable rows. A column is an inverter's P, and after all of those its Q."""

    def __init__(self, inverters: int) -> None:
        columns = 2 * inverters
        self._lowest, self._highest, self._sum = np.zeros((3, columns))
        self._last: Floats = np.empty((0, 2 * columns))
        self._of_all_steps, self._of_zero_steps = np.zeros((2, 4, columns))
        """The count, and the sums of Δu², Δu·Δv and Δv², where v is the inverter's own voltage."""

    def add(self, v_pu: Floats, inputs_kw: Floats) -> Mask:
        """`v_pu` has a column for each inverter. Gives the cells that have just left or reached exactly 0."""
        self._lowest = np.minimum(self._lowest, inputs_kw.min(axis=0))
        self._highest = np.maximum(self._highest, inputs_kw.max(axis=0))
        self._sum += inputs_kw.sum(axis=0)
        now = np.hstack([inputs_kw, v_pu, v_pu])
        before = np.vstack([self._last if len(self._last) else now[:1], now[:-1]])
        self._last = now[-1:]
        du, dv = np.hsplit(now - before, 2)
        is_zero_step: Mask = (inputs_kw == 0) != (np.hsplit(before, 2)[0] == 0)
        terms = np.array([np.ones_like(du), du * du, du * dv, dv * dv])
        self._of_all_steps += terms.sum(axis=1)
        self._of_zero_steps += terms.sum(axis=1, where=is_zero_step)
        return is_zero_step

    def peak_kw(self) -> Floats:
        """Per inverter, the largest size of its P."""
        return np.split(np.maximum(self._highest, -self._lowest), 2)[0]

    def too_small(self, rated_kw: list[float | None]) -> Mask:
        """Inverters that gave some P, but never as much as they do in the dimmest daylight."""
        peak_kw, ratings_kw = self.peak_kw(), np.array([each or _SUPPOSED_RATING_KW for each in rated_kw])
        too_small: Mask = (peak_kw > 0) & (peak_kw < _TINY_SHARE_OF_RATING * ratings_kw)
        return too_small

    def swapped(self) -> tuple[Mask, Mask]:
        """Inverters whose Q looks like a P: never negative, and on the whole above their P.

        The second mask has those among them whose P also looks like a Q, since it is negative at times.
        """
        p_sum, q_sum = np.split(self._sum, 2)
        p_is_negative, q_is_negative = np.split(self._lowest < -_NEGATIVE_SHARE * self._highest, 2)
        may_be = ~q_is_negative & (q_sum > np.maximum(p_sum, 0)) & (self.peak_kw() > 0)
        return may_be, may_be & p_is_negative

    def false_zeros(self) -> Mask:
        """Columns whose steps to and from exactly 0 are large, and not seen in the inverter's own voltage.

        A real trip moves the voltage, and is good evidence. A false one makes the model too small.
        """
        count, uu, _, vv = self._of_all_steps
        zero_count, zero_uu, zero_uv, _ = self._of_zero_steps
        is_large = zero_uu * (count - zero_count) > _LARGE_STEP_IN_RMS**2 * (uu - zero_uu) * zero_count
        is_followed = zero_uv > _SURE_STANDARD_ERRORS * np.sqrt(zero_uu * vv / np.maximum(count, 1))
        are_false: Mask = is_large & (zero_uu > _HARMFUL_SHARE_OF_MOVEMENT * uu) & ~is_followed
        return are_false
