"""The journal says what this site may have in force on its inverters. It is saved before each is taken."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
)

from device_drivers.contract import Original, Quantity
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.runtime.state.state_dir import open_as_owner
from edge_ctrl.saving import sync_folder

_BYTES_PER_CLAIM = 1024
_LARGEST_BYTES = 16 * 1024 * 1024


class Claim(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, defer_build=True)

    name: str
    lease_s: float
    """The revert time that we set. A limit with another revert time is someone else's."""
    serial: str | None = None
    """That of the device which the claim is for, if it has shown one."""
    rated_kw: float | None = None
    """The latest power rating that the output bore out. It exposes one that later reads far too low."""
    p: bool = False
    q: bool = False
    curve_off: bool = False
    originals: dict[Quantity, dict[str, Original]] = Field(default_factory=dict)
    """What the stored settings that we changed held before. A quantity with none is left out."""

    @model_serializer(mode="wrap")
    def _without_empty_fields(self, serialize: SerializerFunctionWrapHandler) -> dict[str, object]:
        return {key: value for key, value in serialize(self).items() if value not in ({}, None)}

    @property
    def is_empty(self) -> bool:
        return not (self.p or self.q or self.curve_off or self.originals)

    def is_within(self, other: "Claim | None") -> bool:
        if other is None or (other.lease_s, other.serial) != (self.lease_s, self.serial):
            return False
        if other.rated_kw != self.rated_kw:
            return False
        if any(other.originals.get(quantity) != each for quantity, each in self.originals.items()):
            return False
        return self.p <= other.p and self.q <= other.q and self.curve_off <= other.curve_off


class _Versioned(BaseModel):
    model_config = ConfigDict(strict=True, defer_build=True)

    version: int


class _Contents(_Versioned):
    version: Literal[1] = 1
    claims: dict[str, Claim]
    """The key is the device's address, which stays the same when the device is renamed."""


class DamagedJournalError(Exception):
    pass


def read_claims(path: Path) -> dict[str, Claim]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_BYTES)
        version = _Versioned.model_validate_json(content).version
        if version > 1:
            cause = f"was written by a newer edge-ctrl (format {version})"
            raise InputError(Problem(path, "", cause, "Run that version, or a later one."))
        return _Contents.model_validate_json(content).claims
    except FileNotFoundError:
        return {}
    except ValidationError:
        raise DamagedJournalError from None


def set_aside(path: Path) -> Path:
    number = 1
    while (kept := path.with_name(f"{path.name}.damaged-{number}")).exists():
        number += 1
    return path.rename(kept)


class Journal:
    """Saving runs on a thread, and one save serves every inverter that is waiting for it."""

    def __init__(self, path: Path, claims: dict[str, Claim]) -> None:
        self._path = path
        self.claims = claims
        self._saved = self._being_saved = dict(claims)
        self._saving = asyncio.Lock()
        self._reserved_bytes = 0
        self.is_writable = False
        """Whether the latest save succeeded."""
        self.after_save: Callable[[], Awaitable[object]] | None = None
        """Whoever waits for a save also waits for this."""

    async def reserve(self, inverter_count: int) -> None:
        """Take the disk space for every claim now, so that a full disk cannot stop control."""
        self._reserved_bytes = (inverter_count + len(self.claims) + 1) * _BYTES_PER_CLAIM
        async with self._saving:
            # The journal and its spare file take turns, so two saves give both their full size.
            await self._save()
            await self._save()

    def amend(self, address: str, claim: Claim) -> None:
        """Change a claim in memory. Giving something up can wait for the next `flush`."""
        if claim.is_empty:
            self.claims.pop(address, None)
        else:
            self.claims[address] = claim

    async def make_durable(self, address: str) -> None:
        """Return once a power cut would leave this claim on disk. Raises OSError, like `flush`."""
        claim = self.claims[address]
        if self._is_durable(address, claim):
            return
        async with self._saving:
            # A save that ended while we waited may have included this claim, and then no other is needed.
            if not self._is_durable(address, claim):
                await self._save()

    def _is_durable(self, address: str, claim: Claim) -> bool:
        return claim.is_within(self._saved.get(address)) and claim.is_within(self._being_saved.get(address))

    async def flush(self) -> None:
        async with self._saving:
            if not self._saved == self._being_saved == self.claims:
                await self._save()

    async def _save(self) -> None:
        claims = self._being_saved = dict(self.claims)
        self.is_writable = False
        content = _Contents(claims=claims).model_dump_json().encode()
        writing = asyncio.get_running_loop().run_in_executor(
            None, _swap_in, self._path, content, self._reserved_bytes
        )
        try:
            await asyncio.shield(writing)
        finally:
            # A thread cannot be cancelled, and the next save must not overlap it.
            await writing
            self._saved, self.is_writable = claims, True
        if self.after_save:
            await self.after_save()


def _swap_in(path: Path, content: bytes, least_bytes: int) -> None:
    """Replace `path` whole or not at all, reusing the blocks of the version before."""
    spare, previous = path.with_suffix(".spare"), path.with_suffix(".previous")
    with os.fdopen(open_as_owner(spare, os.O_WRONLY), "wb") as file:
        file.write(content.ljust(least_bytes))
        file.write(b"\n")
        file.truncate()
        file.flush()
        os.fsync(file.fileno())
    try:
        previous.unlink(missing_ok=True)
        previous.hardlink_to(path)
    except OSError:
        # There is no earlier version, or the file system has no hard links.
        spare.replace(path)
    else:
        spare.replace(path)
        previous.replace(spare)
    sync_folder(path.parent)
