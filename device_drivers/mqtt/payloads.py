"""Takes values out of payloads, whatever those hold."""

import json
import math
import re
from enum import Enum

LARGEST_PAYLOAD_BYTES = 64 * 1024
_PADDING = " \t\r\n\0"

# A quoted string, a word outside quotes, or the gap where a value was left out.
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*+"?|[^\s,:\[\]{}"]+|(?<=:)\s*+(?=[,}])""", re.DOTALL)
_JSON_WORD = re.compile(r"true|false|null|-?(0|[1-9][0-9]{0,400})(\.[0-9]+)?([eE][-+]?[0-9]+)?")


class Absent(Enum):
    """Unlike null, which a device sends to say that it has no value."""

    ABSENT = "absent"


ABSENT = Absent.ABSENT


def decode(payload: bytes) -> object:
    """JSON, or else the bare text. An empty payload is null: some gateways send it for a lost device."""
    if len(payload) > LARGEST_PAYLOAD_BYTES:
        return ABSENT
    try:
        text = payload.decode("utf-8-sig").strip(_PADDING)
    except UnicodeDecodeError:
        return ABSENT
    try:
        return json.loads(text) if text else None
    except (ValueError, RecursionError):
        return text


def decode_readings(payload: bytes) -> object:
    """Like `decode`, but one value that is not JSON does not cost the others.

    Firmware prints a failed sensor as a bare `nan`, `inf` or `ovf`, or as nothing, and a unit in Latin-1.
    """
    document = decode(payload)
    if not (isinstance(document, str) or document is ABSENT) or len(payload) > LARGEST_PAYLOAD_BYTES:
        return document
    text = payload.decode("utf-8-sig", errors="replace").strip(_PADDING)
    if not text.startswith(("{", "[")):
        return document
    try:
        return json.loads(_TOKEN.sub(_as_json, text), strict=False)
    except (ValueError, RecursionError):
        return document


def _as_json(token: re.Match[str]) -> str:
    return token[0] if token[0].startswith('"') or _JSON_WORD.fullmatch(token[0]) else "null"


def pick(document: object, path: tuple[str, ...]) -> object:
    """Follow keys and list indices. Whatever lies below a null is null.

    A key may itself hold dots, as the OBIS code "32.7.0" does, and so span several steps of the path.
    """
    if not path or document is None:
        return document
    if isinstance(document, list) and path[0].isdecimal() and int(path[0]) < len(document):
        return pick(document[int(path[0])], path[1:])
    found: object = ABSENT
    if isinstance(document, dict):
        for steps in range(1, len(path) + 1):
            key = ".".join(path[:steps])
            if key in document and (value := pick(document[key], path[steps:])) is not ABSENT:
                if value is not None:
                    return value
                found = None
    return found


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
