"""Takes values out of payloads, whatever those hold."""

import json
import math
from enum import Enum

LARGEST_PAYLOAD_BYTES = 64 * 1024


class Absent(Enum):
    """Unlike null, which a device sends to say that it has no value."""

    ABSENT = "absent"


ABSENT = Absent.ABSENT


def decode(payload: bytes) -> object:
    """JSON, or else the bare text. An empty payload is null: some gateways send it for a lost device."""
    if len(payload) > LARGEST_PAYLOAD_BYTES:
        return ABSENT
    try:
        text = payload.decode("utf-8-sig").strip(" \t\r\n\0")
    except UnicodeDecodeError:
        return ABSENT
    try:
        return json.loads(text) if text else None
    except (ValueError, RecursionError):
        return text


def pick(document: object, path: tuple[str, ...]) -> object:
    """Follow keys and list indices. Whatever lies below a null is null."""
    for step in path:
        if isinstance(document, dict):
            document = document.get(step, ABSENT)
        elif isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            return None if document is None else ABSENT
    return document


def number(value: object, scale: float = 1.0) -> float | None:
    """A finite number, also from text such as "231.2"."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        scaled = float(value) * scale
    except (ValueError, OverflowError):
        return None
    return scaled if math.isfinite(scaled) else None


def word(value: object) -> str:
    """A state as a topic map spells it: "offline", "false" or "0"."""
    return str(value).casefold() if isinstance(value, str | int) else ""
