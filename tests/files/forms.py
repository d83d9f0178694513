"""The ways in which people, Windows and spreadsheets save the same file. Each maps text to bytes."""

import codecs
import re

ANY_TEXT = {
    "plain": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16-le": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "mixed-line-ends": lambda text: text.replace("\n", "\r\n", 2).encode(),
    "no-final-newline": lambda text: text.rstrip().encode(),
    "dos-end-mark": lambda text: f"{text}\x1a".encode(),
    "blank-lines": lambda text: ("\n" + text.replace("\n", "\n\n  \n")).encode(),
    "trailing-spaces": lambda text: text.replace("\n", "  \n").encode(),
    "comment-lines": lambda text: f"# Exported: 2024-06-01, 12:00\n{text}# end\n".encode(),
}


def _table(change, separator=","):
    def save(text):
        rows = change([line.split(",") for line in text.splitlines()])
        return "".join(separator.join(row) + "\n" for row in rows).encode()

    return save


def _cells(change, separator=","):
    return _table(lambda rows: [[change(cell) for cell in row] for row in rows], separator)


def _numbers(change, separator=","):
    return _cells(lambda cell: change(cell) if re.fullmatch(r"-?\d+\.\d+", cell) else cell, separator)


def _header(change):
    return _table(lambda rows: [[change(cell) for cell in rows[0]], *rows[1:]])


def _grouped(group, mark):
    return lambda cell: f"{float(cell):,}".translate({ord(","): group, ord("."): mark})


ANY_TABLE = {
    **ANY_TEXT,
    "semicolons": _cells(str, ";"),
    "tabs": _cells(str, "\t"),
    "bars": _cells(str, "|"),
    "spaces-around-cells": _cells(str, " , "),
    "all-quoted": _cells(lambda cell: f'"{cell}"'),
    "decimal-commas": _numbers(lambda cell: cell.replace(".", ","), ";"),
    "decimal-commas-in-tabs": _numbers(lambda cell: cell.replace(".", ","), "\t"),
    "decimal-commas-quoted": _numbers(lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands-commas": _numbers(lambda cell: f'"{_grouped(",", ".")(cell)}"'),
    "thousands-points": _numbers(_grouped(".", ","), ";"),
    "thousands-spaces": _numbers(_grouped("\u00a0", ","), ";"),
    "exponents": _numbers(lambda cell: f"{float(cell):.8E}"),
    "typographic-minus": _numbers(lambda cell: cell.replace("-", "\u2212")),
    "capitals": _cells(str.upper),
    "header-as-words": _header(lambda name: name.replace("_", " ").title()),
    "units-in-brackets": _header(lambda name: re.sub(r"_(\w+)$", r" [\1]", name)),
    "header-as-comment": lambda text: f"# {text}".encode(),
    "title": lambda text: f"Feeder 7, north; June\n,,\n{text}".encode(),
    "group-names": _table(lambda rows: [["Values"] * len(rows[0]), *rows]),
    "sep-line": lambda text: b"sep=;\n" + _cells(str, ";")(text),
    "code-fence": lambda text: f"```csv\n{text}```\n".encode(),
    "units-row": _table(lambda rows: [rows[0], ["-"] * len(rows[0]), *rows[1:]]),
    "reordered-columns": _table(lambda rows: [row[::-1] for row in rows]),
    "extra-column": _table(
        lambda rows: [[*row, '"see\nnote, 1"' if at else "x"] for at, row in enumerate(rows)]
    ),
    "margin-column": _table(lambda rows: [["", *row] for row in rows]),
    "trailing-separator": _table(lambda rows: [[*row, ""] for row in rows]),
    "rows-of-separators": _table(lambda rows: [*rows, [""] * len(rows[0])]),
}
