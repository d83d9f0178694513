"""The journal, kept in each of a site's folders. The copy that was written last is the one that counts."""

from collections.abc import Sequence
from contextlib import suppress

from edge_ctrl.runtime.state.journal import Claim, DamagedJournalError, Journal, read_claims
from edge_ctrl.runtime.state.state_dir import StateDir, modified_at_ns


def latest_claims(folders: Sequence[StateDir]) -> dict[str, Claim] | None:
    """None if no folder holds a journal that can be read, so that nothing is known."""
    for folder in sorted(folders, key=lambda folder: -modified_at_ns(folder.journal)):
        with suppress(OSError, DamagedJournalError):
            if folder.journal.exists():
                return read_claims(folder.journal)
    return None


class CopiedJournal(Journal):
    """Only the first folder has to be writable. A copy that fails in another one raises no error."""

    def __init__(self, folders: Sequence[StateDir], claims: dict[str, Claim]) -> None:
        super().__init__(folders[0].journal, claims)
        self._copies = [Journal(folder.journal, claims) for folder in folders[1:]]

    async def reserve(self, inverter_count: int) -> None:
        for copy in self._copies:
            with suppress(OSError):
                await copy.reserve(inverter_count)
        await super().reserve(inverter_count)

    async def make_durable(self, address: str) -> None:
        await super().make_durable(address)
        for copy in self._copies:
            with suppress(OSError):
                await copy.make_durable(address)

    async def flush(self) -> None:
        for copy in self._copies:
            with suppress(OSError):
                await copy.flush()
        await super().flush()
