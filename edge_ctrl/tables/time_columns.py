"""The headings that a table's date and time columns go by."""

import re

from edge_ctrl.tables.names import fold

TIME_COLUMNS = ("time_s", "time", "timestamp", "datetime", "date/time", "time_utc", "date")
"""The usual headings. If a table has several, the first of these counts."""

_WORDS = (
    "date|datum|fecha|data|day|tag|dag|"
    "time|timestamp|zeit|uhrzeit|zeitstempel|tijd|tijdstip|heure|hora|ora|hour|lastchanged|lastupdated"
)
_QUALIFIERS = "from|start|van|von|mess|local|utc|gmt|cet|lst|of|and|und"
# Some exports give the format in the heading, or as the whole heading.
_FORMAT = r"(?:dd|mm|yy|hh|ss|tt|jj|[-./:])"
_HEADING = re.compile(
    rf"(?:{_QUALIFIERS})?(?:{_WORDS})(?:{_WORDS}|{_QUALIFIERS}|{_FORMAT}|[-+]\d+)*|(?:dd|mm|yy){_FORMAT}{{4,}}"
)
_UNITS_S = {
    "times|seconds": 1.0,
    "timemin(utes)?|minutes?": 60.0,
    "timeh(ours)?|hours?|heure|h?ora": 3600.0,
    "day|tag|dag": 86400.0,
}


def is_time_heading(name: str) -> bool:
    """Such as "Datum", "MESS_DATUM", "Van (tijdstip)", "Time (HH:MM)", "dd.MM.yyyy HH:mm" or "time_h"."""
    return len(name) < 50 and (_HEADING.fullmatch(fold(name)) is not None or stated_unit_s(name) is not None)


def stated_unit_s(heading: str) -> float | None:
    """The unit of plain numbers under a heading such as "time_s" or "Hour". None if it states none."""
    return next((unit_s for words, unit_s in _UNITS_S.items() if re.fullmatch(words, fold(heading))), None)


def day_comes_first(heading: str) -> bool | None:
    """What a heading such as "Date (MM/DD/YYYY)" says of the order. None if it says nothing."""
    found = re.search(r"(dd|mm)[-./](?:dd|mm)[-./]yy", heading.casefold())
    return found[1] == "dd" if found else None
