"""Tells a device's real values from what it happens to give for an unused terminal or quantity."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from device_drivers.contract import Reading
from device_drivers.phases import ByTerminal, with_phase_flows

RESIDUAL_V = 10.0
"""An open voltage input reads up to this much."""
# Rounding, or the noise of an open current input, does not reach this.
_REAL_CURRENT_A = 1.0
# The phases and the total may be sampled at different moments.
_MISMATCH_SHARE, _MISMATCH_KW = 0.2, 0.2
_NO_VOLTAGE = (
    "Phase {} carries current but shows no voltage, so its flow cannot be limited. "
    "Check the meter's fuses and its wiring setting."
)


def live_voltages(volts: Iterable[float | None]) -> dict[str, float]:
    """By terminal. If all of them are low they are kept, since that shows a wrong scale."""
    given = {name: value for name, value in zip("abc", volts, strict=False) if value and value > 0}
    return {name: value for name, value in given.items() if value > RESIDUAL_V} or given


def with_meter_flows(
    reading: Reading, currents_a: ByTerminal, p_kw: ByTerminal, q_kvar: ByTerminal
) -> Reading:
    """Many meters give 0 for what they do not measure, so a 0 that the others contradict is no value.

    A meter that has lost the voltage of a loaded phase leaves that phase out of its totals. It gives no
    flows at all, because a limit would otherwise be held on a part of the power.
    """
    if unseen := _loaded_without_voltage(reading, currents_a):
        reading = replace(reading, warnings=tuple(_NO_VOLTAGE.format(name) for name in unseen))
    if any(name in unseen and kw == 0 for name, kw in zip("abc", p_kw, strict=False)):
        return replace(reading, p_kw=None, q_kvar=None)
    total_kw, p_kw = _without_false_zeros(reading.p_kw, p_kw)
    total_kvar, q_kvar = _without_false_zeros(reading.q_kvar, q_kvar)
    flow_w = 1000 * max(abs(total_kw or 0), sum(abs(kw or 0) for kw in p_kw))
    if not any(currents_a) and flow_w > _REAL_CURRENT_A * sum(reading.phase_voltages_v):
        currents_a = ()
    return with_phase_flows(replace(reading, p_kw=total_kw, q_kvar=total_kvar), currents_a, p_kw, q_kvar)


def meter_warnings(reading: Reading) -> Iterator[str]:
    """For a discovery only, since sooner or later a step of load makes the phases miss the total."""
    yield from reading.warnings
    if reading.p_kw is not None and (phases_kw := reading.phase_p_kw):
        allowed_kw = _MISMATCH_KW + _MISMATCH_SHARE * sum(map(abs, phases_kw))
        if abs(reading.p_kw - sum(phases_kw)) > allowed_kw:
            yield "Its phases do not add up to its total power. Compare their signs with its display."


def _loaded_without_voltage(reading: Reading, currents_a: ByTerminal) -> list[str]:
    if not reading.phases:
        return []
    by_name = zip("abc", currents_a, strict=False)
    return [name for name, amps in by_name if name not in reading.phases and abs(amps or 0) > _REAL_CURRENT_A]


def _without_false_zeros(total: float | None, by_terminal: ByTerminal) -> tuple[float | None, ByTerminal]:
    if total:
        return total, by_terminal if any(by_terminal) else ()
    return None if sum(filter(None, by_terminal)) else total, by_terminal
