"""How urgent each kind of alarm is. The alarm table in docs/operation.md says the same."""

from typing import Literal

Severity = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = ("info", "warning", "critical")
"""From the least urgent to the most."""

_KINDS: dict[Severity, str] = {
    # A limit is broken or unguarded, or an inverter may be stuck with a command.
    "critical": """
        too_few_voltages band_unreachable unreturned orphans journal
        band_broken band_yields limit_broken meter_lost meter_reversed order_unmet
        stuck_voltage immovable_voltage
    """,
    # Control goes on, with less than it should have.
    "warning": """
        biased_voltage partial_limit
        oscillation unreachable bad_reading deaf misread_q not_controllable command_failed curve_stuck
        foreign_limit foreign_q unknown_limit unread_p_setting unread_q_setting reload run_record history
        journal_damaged state_dir http broker subscription released memory memory_damaged
        orders_damaged orders_unsaved sunspec_link iec104_link mqtt_link sunspec_port iec104_port webhook
    """,
    # Nothing needs doing soon.
    "info": "model_changed not_polled history_damaged no_stored_fallback",
}
SEVERITY_OF = {kind: severity for severity, kinds in _KINDS.items() for kind in kinds.split()}
WARNING_NOTES = frozenset({"device_warning"})
"""These are noted once and never stand as alarms, but an operator should still look at them."""


def severity_of(kind: str) -> Severity:
    """A kind that is not listed, such as one in a later version's history, counts as a warning."""
    return SEVERITY_OF.get(kind, "warning")
