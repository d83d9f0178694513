"""Refuses TOML that would take the parser too much time or memory, before the parser sees it.

tomllib's work grows with the square of a dotted key's length, it recurses into brackets, and it accepts
numbers too long to print. Each limit here is far above what any of our files needs.
"""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from edge_ctrl.problems import InputError, Problem

MOST_DEVICES = 2000
"""The most inverters that a site may have. The same limit applies to its meters."""

_LONGEST_TEXT = 10_000
_LONGEST_WORD = 200
_DEEPEST = 16
_MOST_VALUES = 150_000
_MOST_TABLES = 60_000

# A closing quote is optional and nothing backtracks, so that the search is linear on any input.
TEXT_OR_COMMENT = (
    r"#.*+(?:\s++#.*+)*+"
    r'|"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
)
_LONG_WORD = re.compile(rf"(?<![\w-])[\w-]{{{_LONGEST_WORD + 1}}}")
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_DEEPEST}}}")
_HEADING = re.compile(r"^[ \t]*+\[\[?[\w. \t-]*+\]", re.MULTILINE)
_DOT_IN_A_KEY = re.compile(r"\.(?=[ \t]*+[\w-]++[ \t]*+[.=])")
_COMMA_AND_KEY = re.compile(r",[ \t]*+[\w-]++[ \t]*+=")
_TOO_MANY_VALUES = f"has more than the limit of {_MOST_VALUES:,} keys and list entries"
_MEND = "Check that it is the right file, and correct or shorten it."


def check_limits(path: Path, text: str) -> None:
    def without_content(found: re.Match[str]) -> str:
        line_ends = "\n" * found[0].count("\n")
        if found[0].startswith("#"):
            return line_ends
        if len(found[0]) > _LONGEST_TEXT:
            cause = f"a text in quotes is longer than the limit of {_LONGEST_TEXT:,} characters"
            raise InputError(Problem(path, _place(text, found.start()), cause, "Close or shorten it."))
        return f"_{line_ends}"

    # Each value may bring a quoted key, a quoted text and a comment.
    outline, count = re.subn(TEXT_OR_COMMENT, without_content, text, count=3 * _MOST_VALUES)
    if count == 3 * _MOST_VALUES:
        raise InputError(Problem(path, "", _TOO_MANY_VALUES, _MEND))
    for place, cause in _excesses(outline):
        raise InputError(Problem(path, place, cause, _MEND))


def _excesses(outline: str) -> Iterator[tuple[str, str]]:
    """`outline` is the file without its comments, and with one character for each text in quotes."""
    if found := _LONG_WORD.search(outline):
        cause = f"a key or a number is too long: the limit is {_LONGEST_WORD} characters"
        yield _place(outline, found.start()), cause
    if found := _DEEP_KEY.search(outline):
        cause = f"a key or a table's name has more than the limit of {_DEEPEST} dotted parts"
        yield _place(outline, found.start()), cause
    # Validation refuses a site that is only a little too large, together with its other problems.
    for table in ("inverter", "meter"):
        if (count := outline.count(f"[[{table}]]")) > 5 * MOST_DEVICES:
            yield "", f"{table} has {count} entries, but must have at most {MOST_DEVICES}"
    # In an inline table a comma comes before a key, which is counted by its equals sign.
    if outline.count("=") + outline.count(",") - len(_COMMA_AND_KEY.findall(outline)) > _MOST_VALUES:
        yield "", _TOO_MANY_VALUES
    depth = 0
    # A file with more brackets than these has too many tables, which is found below.
    for bracket in islice(re.finditer(r"[\[\]{}]", outline), 4 * _MOST_TABLES):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > _DEEPEST:
            yield _place(outline, bracket.start()), f"the brackets are too deep: the limit is {_DEEPEST}"
    # Every part of a dotted name opens a table, and a list costs as much as a table.
    headings, rest = "".join(_HEADING.findall(outline)), _HEADING.sub("", outline)
    tables = sum(map(headings.count, "].")) + sum(map(rest.count, "[{")) + len(_DOT_IN_A_KEY.findall(rest))
    if tables > _MOST_TABLES:
        yield "", f"has more than the limit of {_MOST_TABLES:,} tables and lists"


def _place(text: str, position: int) -> str:
    start = text.rfind("\n", 0, position) + 1
    return line_place(text.count("\n", 0, start) + 1, text[start:position])


def line_place(number: int, line: str) -> str:
    """Name a line by its number and key, such as "line 3 (weight)".

    The rest of the line is never shown, since it may hold a password.
    """
    key = re.match(r"\s*+([\w.-]{1,100})\s*=", line)
    return f"line {number} ({key[1]})" if key else f"line {number}"
