"""A meter's currents and powers, phase by phase, as every driver gives them."""

from collections.abc import Sequence
from dataclasses import replace

from device_drivers.contract import Reading

ByTerminal = Sequence[float | None]
"""For terminals a, b and c. It may end early."""


def with_phase_flows(
    reading: Reading, currents_a: ByTerminal, p_kw: ByTerminal, q_kvar: ByTerminal
) -> Reading:
    """Add each quantity that all of `reading.phases` have, and sum the phases for a total that is missing.

    Some meters give a current the sign of its power, and others do not, so currents become magnitudes.
    """
    phase_p_kw, phase_q_kvar = _on_phases(p_kw, reading.phases), _on_phases(q_kvar, reading.phases)
    return replace(
        reading,
        p_kw=_total(p_kw) if reading.p_kw is None and phase_p_kw else reading.p_kw,
        q_kvar=_total(q_kvar) if reading.q_kvar is None and phase_q_kvar else reading.q_kvar,
        phase_currents_a=tuple(map(abs, _on_phases(currents_a, reading.phases))),
        phase_p_kw=phase_p_kw,
        phase_q_kvar=phase_q_kvar,
    )


def with_power_reversed(reading: Reading, *, p: bool = True, q: bool = True) -> Reading:
    if p:
        reading = replace(
            reading, p_kw=_minus(reading.p_kw), phase_p_kw=tuple(0 - kw for kw in reading.phase_p_kw)
        )
    if q:
        phase_q_kvar = tuple(0 - kvar for kvar in reading.phase_q_kvar)
        reading = replace(reading, q_kvar=_minus(reading.q_kvar), phase_q_kvar=phase_q_kvar)
    return reading


def _on_phases(values: ByTerminal, phases: str) -> tuple[float, ...]:
    found = [
        value for name, value in zip("abc", values, strict=False) if name in phases and value is not None
    ]
    return tuple(found) if len(found) == len(phases) else ()


def _total(values: ByTerminal) -> float:
    return sum(filter(None, values), 0.0)


def _minus(value: float | None) -> float | None:
    return None if value is None else 0 - value
