"""One inverter's claim in the journal."""

from edge_ctrl.runtime.state.journal import Claim, Journal

_NO_CLAIM = Claim.model_construct(name="", lease_s=0.0)


class JournalEntry:
    """A site without a state folder has no journal. Its claims stay empty, and nothing may be written."""

    def __init__(self, journal: Journal | None, address: str, name: str) -> None:
        self.journal = journal
        self._address, self._name = address, name
        self._serial: str | None = None

    @property
    def claim(self) -> Claim:
        return self.journal.claims.get(self._address, _NO_CLAIM) if self.journal else _NO_CLAIM

    def note_serial(self, serial: str | None) -> None:
        """The serial number of the device at this address. A claim that has none yet takes it."""
        self._serial = serial
        if not self.claim.is_empty:
            self.amend(serial=self.claim.serial or serial)

    def drop(self) -> None:
        if self.journal:
            self.journal.amend(self._address, _NO_CLAIM)

    def amend(self, **changes: object) -> None:
        """Change the claim in memory only, which is enough when something is given up."""
        claim = self.claim
        if self.journal and any(getattr(claim, key) != value for key, value in changes.items()):
            changes |= {"name": claim.name or self._name, "serial": claim.serial or self._serial}
            self.journal.amend(self._address, claim.model_copy(update=changes))

    async def save(self, **changes: object) -> None:
        """Return once a power cut would not lose the changes, or raise OSError and change nothing."""
        assert self.journal is not None
        before = self.claim
        self.amend(**changes)
        try:
            await self.journal.make_durable(self._address)
        except OSError:
            self.journal.amend(self._address, before)
            raise
