"""Sees that the inverter at an address is the one that the journal's claim was made for."""

from device_drivers.contract import DeviceError
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.state.journal import Claim
from edge_ctrl.runtime.state.journal_entry import JournalEntry


class SerialCheck:
    """A claim names settings to put back and a curve to switch on, which would be wrong on another device."""

    def __init__(self, status: DeviceStatus, entry: JournalEntry, alarms: AlarmBoard) -> None:
        self._status, self._entry, self._alarms = status, entry, alarms
        self.is_another = False
        """The device is not the claim's, so it must get no write."""
        self._has_asked_again = self._was_alarmed_before_release = False

    def meet(self, shown: str | None) -> bool:
        """Judge a device that has just been discovered, and return whether the claim was given up for it.

        A serial that is not the claim's may be misread, so the first one raises DeviceError to be read again.
        """
        serial, claimed = _meaningful(shown), self._entry.claim.serial
        if claimed is None or serial == claimed:
            self._accept(serial, "is the inverter that the journal names again")
            return False
        # A missing serial proves nothing, and must not keep a limit of ours from being released.
        self.is_another |= serial is not None
        if not self._has_asked_again:
            self._has_asked_again = True
            raise DeviceError(f"it does not show the serial number {claimed}")
        if not self.is_another:
            self._entry.note_serial(None)
            return False
        if serial and self._status.is_released and self._was_alarmed_before_release:
            self._give_up_claim(serial)
            return True
        self._was_alarmed_before_release |= not self._status.is_released
        text = (
            f"has the serial number {serial or 'of another inverter'}, so nothing is written to it. The "
            f"journal names {claimed}, which may still hold our settings. Give that one its address back. "
            f"If it is gone for good, run `edge-ctrl release --only {self._status.name}`, and then resume"
        )
        self._alarms.set("orphans", text, self._status.name)
        return False

    def _accept(self, serial: str | None, text: str) -> None:
        self.is_another = self._has_asked_again = self._was_alarmed_before_release = False
        self._entry.note_serial(serial)
        self._alarms.clear("orphans", text, self._status.name)

    def _give_up_claim(self, serial: str) -> None:
        claim = self._entry.claim
        self._entry.drop()
        self._accept(serial, f"has replaced {claim.serial}, which is not handed back{_to_put_back(claim)}")


def _meaningful(serial: str | None) -> str | None:
    """A device that has none, or is still starting, may fill the field with zeros or the like."""
    return serial if serial and len(set(serial)) > 1 else None


def _to_put_back(claim: Claim) -> str:
    settings = [
        f"{each.found:.10g} at {key}"
        for originals in claim.originals.values()
        for key, each in originals.items()
        if each.found is not None
    ]
    settings += ["its Volt-VAR curve on"] if claim.curve_off else []
    return f". It was found with {', '.join(settings)}" if settings else ""
