"""Why an inverter has its setpoint: a stable word for programs, and a phrase for people."""

from edge_ctrl.control.signals import Reason

RELEASED = "released"
REASON_WORDS = {reason.value: reason.name.lower() for reason in Reason}

_PHRASES = {
    "free": "No action needed",
    "overvoltage": "Keeping the voltage down",
    "undervoltage": "Keeping the voltage up",
    "returning": "Returning to normal",
    "reference": "Following the reference voltage",
    "capped": "Capped by the site file",
    "holding": "No good reading: holding",
    "lost_fallback": "No good reading: fallback",
    "site_fallback": "The site lacks readings: fallback",
    "not_controlled": "Not controllable",
    "export_limit": "Holding the export limit",
    "import_limit": "Holding the import limit",
    "current_limit": "Holding the current limit",
    "order": "Following an order",
    "probing": "Probing the feeder",
    "foreign_limit": "Limited by someone else",
    RELEASED: "Released by an operator",
}


def phrase_for(reason: str) -> str:
    return _PHRASES.get(reason, reason.replace("_", " ").capitalize())


def phrase_in_shadow(reason: str) -> str:
    """For an inverter whose setpoints are not sent. An action is told as what would be done."""
    phrase = phrase_for(reason)
    is_action = phrase.split()[0].endswith("ing") or reason == "capped"
    return f"Would be {phrase[0].lower()}{phrase[1:]}" if is_action else phrase
