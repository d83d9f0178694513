"""Names in tables: how they are matched, and how they are kept from becoming formulas."""

import re
import unicodedata
from collections.abc import Sequence

_GAP = re.compile(r"[\s_()\[\]]+")
_JOINING_HYPHEN = re.compile(r"(?<=\w)-(?=\w)")
_GAP_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_]+(?=\d)")


def fold(name: str) -> str:
    """Equal for "Rated (kW)", "rated-kw" and "rated_kw", but not for "pv1_1" and "pv11"."""
    plain = _JOINING_HYPHEN.sub("_", unicodedata.normalize("NFKC", name).casefold())
    return _GAP.sub("", _GAP_BETWEEN_DIGITS.sub("\0", plain))


class NameIndex:
    """Finds names among a table's columns or rows. An exact spelling wins over a loose one."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._by_folded: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._by_folded.setdefault(fold(name), []).append(position)

    def find(self, name: str, rivals: frozenset[str] = frozenset()) -> list[int]:
        """Every position that could be meant. One spelt exactly like a rival is the rival's."""
        loose = self._by_folded.get(fold(name), [])
        ours = [at for at in loose if self._names[at] == name or self._names[at] not in rivals]
        return [at for at in ours if self._names[at] == name] or ours


def to_cell(name: str) -> str:
    """A CSV cell that a spreadsheet shows as text, whatever the name starts with."""
    if re.match(r"'*[-=+@]", name):
        name = f"'{name}"
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",;\t|]', name) else name


def from_cell(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if re.match(r"'+[-=+@]", cell) else cell
