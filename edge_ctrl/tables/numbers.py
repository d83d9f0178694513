"""Numbers as spreadsheets spell them. The decimal mark is the file's, never a guess per cell."""

import math
import re
import unicodedata

from edge_ctrl.tables.names import fold

_NO_VALUE = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none"}
    | {"unavailable", "unknown", "undefined", "no data"}
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WITH_UNIT = re.compile(r"(.*\d)\s*([a-zA-Z][a-zA-Z.]*)")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}


class CellError(ValueError):
    def __init__(self, cell: str, cause: str, mend: str) -> None:
        shown = cell.strip() if len(cell) <= 40 else f"{cell[:37]}..."
        self.cause = f'"{shown}" {cause}' if shown else "the cell is empty"
        self.mend = mend
        super().__init__(self.cause)


def _grouped(group: str, mark: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?"


class NumberStyle:
    """What a file's cells have shown so far of its decimal mark and its thousands separator."""

    def __init__(self, separator: str) -> None:
        self._presumed = "," if separator == ";" else "." if separator in ",|" else None
        self._decimal: set[str] = set()
        self._thousands: set[str] = set()

    def learn(self, rows: list[list[str]]) -> None:
        if self._decimal:
            return
        cells = "\n".join(map("\n".join, rows))
        for mark, other in _OTHER.items():
            if mark not in cells:
                continue
            doubtful = r"(?![-+]?[1-9]\d{0,2}[.,]\d{3} *$)"
            whole = rf"[-+]?\d[\d \xa0\u202f{other}]{{0,20}}"
            if re.search(rf"^ *{doubtful}{whole}[{mark}]\d+([eE].*)? *$", cells, re.M):
                self._decimal.add(mark)
            if re.search(rf"^ *{doubtful}{_grouped(mark, other)} *$", cells, re.M):
                self._thousands.add(mark)
                self._decimal.add(other)

    def is_decimal(self, mark: str) -> bool:
        """Whether 1.234, or 1,234, is a little over one."""
        if self._decimal:
            return mark in self._decimal and mark not in self._thousands
        return mark == (self._presumed or ".")

    def parse(self, cell: str, column: str) -> float:
        """NaN for a cell that says it has no value."""
        text = unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-")
        if means_no_value(text):
            return math.nan
        if (unit := _WITH_UNIT.fullmatch(text[:100])) and is_unit_of(unit[2], column):
            text = unit[1]
        text = self._with_point(text, cell)
        if not _PLAIN.fullmatch(text[:400]) or len(text) > 400:
            raise CellError(cell, "is not a number", "Write the number alone, like -12.5.")
        if not math.isfinite(value := float(text)):
            raise CellError(cell, "is too large", "Correct it.")
        return value

    def _with_point(self, text: str, cell: str) -> str:
        if _EITHER_WAY.fullmatch(text):
            mark = text[-4]
            if self.is_decimal(mark):
                return text.replace(mark, ".")
            if mark in self._thousands and mark not in self._decimal:
                return text.replace(mark, "")
            cause = f"could mean {text.replace(mark, '')} or {float(text.replace(mark, '.')):g}"
            raise CellError(cell, cause, "Save the file with one decimal mark and no thousands separator.")
        for group, mark in ((",", "."), (".", ","), (" '\u2019", ".,")):
            if re.fullmatch(_grouped(group, mark), text):
                return re.sub(f"[{group}]", "", text).replace(",", ".")
        return text.replace(",", ".")


def means_no_value(text: str) -> bool:
    return text.casefold() in _NO_VALUE


def is_unit_of(unit: str, column: str) -> bool:
    """Whether the column's name ends in this unit, as "p_kw" does in "kW" but not in "W"."""
    words = re.findall(r"[a-z]+", column.casefold())
    return len(words) > 1 and words[-1] == fold(unit).replace(".", "")
