"""Keeps the originals of an inverter's stored settings in the journal, and says when they go back."""

from device_drivers.contract import Device, DeviceRefusedError, Originals, StoresSettings
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.dispatch.actuator_lease import ActuatorLease
from edge_ctrl.runtime.dispatch.write_throttle import SwitchBackOff
from edge_ctrl.runtime.state.journal_entry import JournalEntry


class JournalledSettings:
    """Fulfils `contract.SettingsRecord` for one actuator."""

    def __init__(
        self, lease: ActuatorLease, status: DeviceStatus, entry: JournalEntry, alarms: AlarmBoard
    ) -> None:
        self.lease, self._status, self._entry, self._alarms = lease, status, entry, alarms
        self._alarm_kind = f"unread_{lease.quantity}_setting"
        self._back_off = SwitchBackOff()
        self.is_incomplete = lease.is_claimed and not self.originals
        self.is_urgent = False
        """An operator or a stop is waiting for the settings to go back."""
        self.is_displaced = False

    @property
    def originals(self) -> Originals:
        return self._entry.claim.originals.get(self.lease.quantity, {})

    async def save(self, originals: Originals) -> None:
        try:
            await self._entry.save(originals=self._beside_the_other_actuator(originals))
        except OSError as error:
            cause = f"the journal cannot be written ({error.strerror})"
            raise DeviceRefusedError(f"its settings are left as they are, because {cause}") from error
        self.is_incomplete = self.is_urgent = False
        if unread := [name for name, each in originals.items() if each.found is None]:
            text = f"its settings at {', '.join(unread)} cannot be read, so they cannot be put back"
            self._alarms.set(self._alarm_kind, text, self._status.name)

    def relax(self, originals: Originals) -> None:
        self._entry.amend(originals=self._beside_the_other_actuator(originals))
        self.is_incomplete = False
        if not originals:
            text = f"is handed back, as far as its {self.lease.quantity.upper()} goes"
            self._alarms.clear(self._alarm_kind, text, self._status.name)

    def _beside_the_other_actuator(self, originals: Originals) -> object:
        both = {**self._entry.claim.originals, self.lease.quantity: dict(originals)}
        return {quantity: each for quantity, each in both.items() if each}

    def is_restore_due(self, now_s: float) -> bool:
        """A fallback that comes and goes would wear out the flash, so restoring waits longer each time."""
        lease = self.lease
        is_paused = lease.is_in_use and not (self.is_displaced and lease.is_foreign)
        if is_paused or lease.is_claimed or not self.originals:
            return False
        if self.is_urgent or self.is_displaced:
            return True
        return not lease.is_foreign and now_s >= self._back_off.allowed_at_s

    async def restore(self, device: Device, now_s: float) -> None:
        if isinstance(device, StoresSettings):
            await device.restore_settings(self.lease.quantity)
        self.relax({})
        self._back_off.note_switch(now_s)
