"""Completes a meter's current, P and Q on each phase from the figures that it gives."""

import math
from collections.abc import Sequence

from device_drivers.contract import OperatingState, Reading

_W_PER_KW = 1e3


def flows_of(reading: Reading | None, phases: str, export_sign: float) -> list[float]:
    """The flows in the order of `measurements.device_rows`, positive towards the grid. NaN is unknown."""
    if not (reading and reading.phase_voltages_v and reading.state is OperatingState.RUNNING):
        return [math.nan] * (3 * len(phases) + 1)
    by_phase = dict(zip(reading.phase_letters, _completed(reading, export_sign), strict=False))
    flows = [by_phase.get(letter, (math.nan,) * 3)[kind] for kind in range(3) for letter in phases]
    total_kw = reading.p_kw
    if total_kw is None and len(reading.phase_p_kw) == len(phases):
        total_kw = sum(reading.phase_p_kw)
    return [*flows, math.nan if total_kw is None else export_sign * total_kw]


def _completed(reading: Reading, export_sign: float) -> list[tuple[float, float, float]]:
    """Each phase's current, P and Q."""
    volts, amps = reading.phase_voltages_v, reading.phase_currents_a
    p_kw = reading.phase_p_kw or _split(reading.p_kw, amps, len(volts))
    q_kvar = reading.phase_q_kvar or _split(reading.q_kvar, amps, len(volts))
    flows = []
    for index, v_v in enumerate(volts):
        p, q = export_sign * p_kw[index], export_sign * q_kvar[index]
        current_a = amps[index] if amps else math.hypot(p, 0.0 if math.isnan(q) else q) * _W_PER_KW / v_v
        if math.isnan(q):
            # Loads draw Q, and so do inverters that hold a voltage down.
            apparent_kva = current_a * v_v / _W_PER_KW
            q = -math.sqrt(max(apparent_kva * apparent_kva - p * p, 0.0))
        flows.append((current_a, p, q))
    return flows


def _split(total: float | None, amps: Sequence[float], count: int) -> list[float]:
    """A total shared among the phases as their currents are. Without those, only one phase can be known."""
    if total is None or (count > 1 and not amps):
        return [math.nan] * count
    return [total * each / sum(amps) for each in amps] if sum(amps) else [total / count] * count
