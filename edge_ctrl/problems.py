"""Bad input, reported all at once, each problem with its file, place, cause and mend."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, slots=True)
class Problem:
    source: Path | str
    """A file, or a command-line option."""
    place: str
    """Empty when the whole source is at fault."""
    cause: str
    mend: str

    def __str__(self) -> str:
        parts = (str(self.source), self.place, f"{self.cause.rstrip('.')}. {self.mend}")
        return printable(": ".join(part for part in parts if part).rstrip())


class InputError(Exception):
    """Input that cannot be used. The command line prints it and exits 2."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__("\n".join(map(str, problems)))
        self.problems = problems


class RunError(Exception):
    """Good input, but the work failed. The command line prints it and exits 1."""


class Problems:
    """Gathers the problems of several checks, so that one does not hide the next."""

    def __init__(self) -> None:
        self.found: list[Problem] = []

    def add(self, source: Path | str, place: str, cause: str, mend: str) -> None:
        self.found.append(Problem(source, place, cause, mend))

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Keep the problems of an InputError raised inside, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.found.extend(error.problems)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def suggest(word: str, choices: Iterable[str], otherwise: str) -> str:
    """A mend that offers the nearest choice, or `otherwise` when none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = nearest_word(word[:200].casefold(), by_folded)
    return otherwise if nearest is None else f'Did you mean "{by_folded[nearest]}"?'


def nearest_word(word: str, choices: Iterable[str], least_likeness: float = 0.6) -> str | None:
    # Only bad input needs difflib, so a running service does not keep it in memory.
    from difflib import get_close_matches

    return next(iter(get_close_matches(word, choices, n=1, cutoff=least_likeness)), None)


def printable(text: str) -> str:
    """Escape control characters, so that foreign text cannot forge a line or steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def first_few(names: Sequence[str], most: int = 8) -> str:
    """Such as "a, b and 3 more"."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
