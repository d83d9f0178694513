"""The base of every TOML table's model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationInfo


class Conflict(NamedTuple):
    """A problem with keys that are each valid alone, but not together."""

    key: str
    cause: str
    mend: str


class Section(BaseModel):
    """The model of one TOML table. It is strict, so `true` or "5" is never accepted as a number."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        defer_build=True,
        # Before 2.10, pydantic warns about every key that begins with "model_", such as model_addresses.
        protected_namespaces=(),
    )

    def conflicts(self) -> Iterator[Conflict]:
        """Check the rules that involve several keys.

        Unlike a pydantic validator, it can report many problems.
        """
        yield from ()


def _beside_the_file(value: object, info: ValidationInfo) -> object:
    if isinstance(value, Path):
        return value
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("must be a path in quotes")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / value.strip()


FilePath = Annotated[Path, BeforeValidator(_beside_the_file)]
"""A path. If it is relative, it starts at the folder of the file that names it."""
