"""Finds what must not leave the site: serial numbers, and any text that is not known to be harmless."""

import re
from collections.abc import Collection, Iterable

from device_drivers.modbus.registers import Register
from edge_ctrl.commission.capture.file import TABLES, Place, Words, as_runs

# It is still text, so a check that a serial number is there still passes.
MASK = int.from_bytes(b"XX")
_TEXT = re.compile(rb"[ -~]{4,}")


def places_of(registers: Iterable[Register]) -> set[Place]:
    return {(each.function, each.address + offset) for each in registers for offset in range(each.size)}


def unexplained_text(words: Words, explained: Collection[Place]) -> set[Place]:
    """Four printable characters in a row may be a password. So a number that looks like them is lost too."""
    found = set()
    for name, runs in as_runs(
        {place: word for place, word in words.items() if place not in explained}
    ).items():
        for first, run in runs.items():
            for text in _TEXT.finditer(b"".join(word.to_bytes(2) for word in run)):
                found |= {(TABLES[name], first + at // 2) for at in range(*text.span())}
    return found
