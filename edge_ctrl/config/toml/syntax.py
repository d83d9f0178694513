"""Parses TOML, and says in plain words what is wrong with a line that does not parse."""

import re
import tomllib
from functools import lru_cache
from pathlib import Path
from typing import Any

from edge_ctrl.config.toml.limits import TEXT_OR_COMMENT, check_limits, line_place
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.textfile import MIB, read_text

MAX_TOML_BYTES = 4 * MIB

_ODD_SPACE = r"[\u00a0\u2007\u202f\u3000\u200b]"

# Common mistakes, each as a pattern, a cause and a remedy. No message quotes the line, which may hold a
# password.
_SLIPS = (
    (r"^\s*```", "this is a Markdown code fence", "Delete the line."),
    (r"^[^#]*=\s*[“”„\u2018\u2019]", "the quotes are typographic", 'Use straight quotes: "like this".'),
    (r"^[^#=]*=\s*(#.*)?$", "the value is missing", "Give one, or delete the line."),
    (r"=\s*[-+]?\d+,\d+\s*(#.*)?$", "the number has a comma", "Write it like 1.05 or 1500."),
    (r"=\s*[-+]?(\.\d+|\d+\.)\s*(#.*)?$", "a digit is missing beside the point", "Write it like 0.5."),
    (r"=\s*[-+]?0\d+\s*(#.*)?$", "the number starts with a zero", "Remove the zero."),
    (r"=\s*[-+]?[\d.]+\s*[a-zA-Z%]+\s*(#.*)?$", "the number has a unit", "Give the number alone."),
    (r"=\s*(?i:true|false|yes|no|on|off)\s*(#.*)?$", "this is not a TOML boolean", "Write true or false."),
    (r'=\s*"[^"]*\\', "a backslash in double quotes starts an escape", "Use / or single quotes."),
    (r'^[^"#]*=\s*"[^"]*$', "the closing quote is missing", "Add it."),
    (r"^[^=#]*=\s*[^\W\d]", "the text has no quotes", 'Put it in double quotes: "like this".'),
    (r"^\s*[\w-]+\s*:", "the key is followed by a colon", "Write key = value."),
)


def parse_toml(path: Path) -> dict[str, Any]:
    """Parse the file. The result is cached and may be given to the next caller too, so do not change it."""
    return parse_toml_text(path, read_text(path, max_bytes=MAX_TOML_BYTES))


# A site file with mistakes is read a second time to look for more, and a large one takes seconds to parse.
@lru_cache(maxsize=1)
def parse_toml_text(path: Path, text: str) -> dict[str, Any]:
    """As `parse_toml`, for text that is or will be in the file."""
    if re.search(_ODD_SPACE, text):
        # Text copied from a web page may hold special spaces, which look ordinary but are not valid TOML.
        text = re.sub(f"({TEXT_OR_COMMENT})|{_ODD_SPACE}", lambda match: match[1] or " ", text)
    check_limits(path, text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_problem(path, text, str(error))) from None


def _syntax_problem(path: Path, text: str, message: str) -> Problem:
    lines = text.split("\n")
    reason, _, position = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", position)
    number = int(found[1]) if found else len(text.rstrip().split("\n"))
    line = lines[number - 1]
    place = line_place(number, line)
    if reason.startswith(("Cannot overwrite", "Cannot declare", "Cannot mutate", "Duplicate")):
        if not line.lstrip().startswith("["):
            return Problem(path, place, "this key is given twice in its table", "Keep one of the two.")
        mend = "Merge the two. Tables that repeat all take double brackets, like [[inverter]]."
        return Problem(path, place, "this table is given twice", mend)
    for pattern, cause, mend in _SLIPS:
        if re.search(pattern, line[:500]):
            return Problem(path, place, cause, mend)
    cause = f"this is not valid TOML ({reason[:1].lower()}{reason[1:]})"
    return Problem(path, place, cause, "Write each line as key = value, [table] or [[table]].")
