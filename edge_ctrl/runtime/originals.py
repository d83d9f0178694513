"""Keeps the originals of an inverter's stored settings in the journal, and says when they go back."""

from device_drivers.contract import DeviceRefusedError, Originals, Quantity
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.journal import Journal
from edge_ctrl.runtime.sparing import Takeovers


class JournalledSettings:
    """Fulfils `contract.SettingsRecord` for one quantity of one inverter."""

    def __init__(
        self,
        quantity: Quantity,
        status: DeviceStatus,
        address: str,
        journal: Journal | None,
        alarms: AlarmBoard,
    ) -> None:
        self.quantity: Quantity = quantity
        self._status, self._address, self._journal, self._alarms = status, address, journal, alarms
        claim = journal.claims.get(address) if journal else None
        self.originals: Originals = claim.originals.get(quantity, {}) if claim else {}
        self.is_incomplete = bool(claim and getattr(claim, quantity)) and not self.originals
        self.is_needed = False
        """Whether the quantity is commanded, or only pausing."""
        self._restorations = Takeovers()
        self._is_urgent = False

    async def save(self, originals: Originals) -> None:
        assert self._journal is not None
        before = self.originals
        self._amend(originals)
        try:
            await self._journal.make_durable(self._address)
        except OSError as error:
            self._amend(before)
            cause = f"the journal cannot be written ({error.strerror})"
            raise DeviceRefusedError(f"its settings are left as they are, because {cause}") from error
        self.is_incomplete = self._is_urgent = False
        if unread := [name for name, each in originals.items() if each.found is None]:
            text = f"its settings at {', '.join(unread)} cannot be read, so they cannot be put back"
            self._alarms.set(f"unread_{self.quantity}_setting", text, self._status.name)

    def relax(self, originals: Originals) -> None:
        self._amend(originals)
        self.is_incomplete = False
        if not originals:
            self._alarms.clear(f"unread_{self.quantity}_setting", "is handed back", self._status.name)

    def hurry(self) -> None:
        """An operator or a stop is waiting for the settings to go back."""
        self._is_urgent = True

    def is_restore_due(self, now_s: float, *, is_foreign: bool) -> bool:
        """A flapping fallback would cycle the flash, so restoring waits longer each time."""
        if self.is_needed or not self.originals:
            return False
        return self._is_urgent or (not is_foreign and now_s >= self._restorations.allowed_at_s)

    def note_restored(self, now_s: float) -> None:
        self._restorations.note(now_s)

    def _amend(self, originals: Originals) -> None:
        if self._journal and originals != self.originals:
            self.originals = originals
            claim = self._journal.claims[self._address]
            both = {**claim.originals, self.quantity: dict(originals)}
            kept = {quantity: each for quantity, each in both.items() if each}
            self._journal.amend(self._address, claim.model_copy(update={"originals": kept}))
