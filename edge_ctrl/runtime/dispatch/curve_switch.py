"""Switches an inverter's own Volt-VAR curve off while we command its Q, and on again afterwards."""

import asyncio
import math

from device_drivers.contract import Device, DeviceRefusedError
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.dispatch.actuator_lease import ActuatorLease
from edge_ctrl.runtime.dispatch.foreign_limits import READ_BACK_PAUSES_S
from edge_ctrl.runtime.dispatch.write_throttle import LONGEST_PAUSE_S, SwitchBackOff
from edge_ctrl.runtime.state.journal_entry import JournalEntry


class CurveSwitch:
    def __init__(
        self, q: ActuatorLease, status: DeviceStatus, entry: JournalEntry, alarms: AlarmBoard
    ) -> None:
        self._q, self._status, self._entry, self._alarms = q, status, entry, alarms
        self._back_off = SwitchBackOff()
        self._fails_since_s = math.inf
        self._retry_at_s = -math.inf

    @property
    def is_off(self) -> bool:
        """Whether we may have switched it off, in this run or an earlier one."""
        return self._entry.claim.curve_off

    async def make_way(self, device: Device, now_s: float, retry_after_s: float) -> None:
        """Switch the curve off. Nothing is raised if it stays on, so that the power limit is still sent.

        Q is then not steered against it. A fallback or a held Q, which answers no voltage, goes beside it.
        """
        if now_s >= self._retry_at_s:
            await self._switch_off(device, now_s, retry_after_s)
        if now_s < self._retry_at_s and self._q.is_steered:
            self._q.block(self._retry_at_s)

    def unblock_q(self) -> None:
        """A block that has another cause stays."""
        if self._q.blocked_until_s == self._retry_at_s:
            self._q.blocked_until_s = -math.inf

    async def _switch_off(self, device: Device, now_s: float, retry_after_s: float) -> None:
        name = self._status.name
        try:
            if now_s < self._back_off.allowed_at_s:
                raise DeviceRefusedError("it has been switched too often, which could wear out its flash")
            self._fails_since_s = min(self._fails_since_s, now_s)
            await self._switch(device, on=False)
        except DeviceRefusedError as error:
            self._status.errors += 1
            # A write that is not kept may still have worn the flash, so the pauses double.
            pause_s = max(retry_after_s, min(now_s - self._fails_since_s, LONGEST_PAUSE_S))
            self._retry_at_s = max(now_s + pause_s, self._back_off.allowed_at_s)
            text = f"keeps its own Volt-VAR curve, so its Q is not steered: {error}"
            self._alarms.set("curve_stuck", text, name)
            return
        self._back_off.note_switch(now_s)
        self.note_found_off()
        self._alarms.note("curve", "its own Volt-VAR curve is off while Q is commanded", name)

    def note_found_off(self) -> None:
        """A device may show the switch only after we have given up, or another client may switch it off."""
        self.unblock_q()
        self._fails_since_s, self._retry_at_s = math.inf, -math.inf
        self._alarms.clear("curve_stuck", "lets its Volt-VAR curve be switched again", self._status.name)

    async def switch_on(self, device: Device) -> None:
        await self._switch(device, on=True)
        self._entry.amend(curve_off=False)
        self._alarms.note("curve", "its own Volt-VAR curve is on again", self._status.name)

    async def _switch(self, device: Device, *, on: bool) -> None:
        self._status.writes += 1
        await device.set_local_curve(on=on)
        for pause_s in READ_BACK_PAUSES_S:
            await asyncio.sleep(pause_s)
            if (await device.read_in_force()).local_curve_on in (on, None):
                return
        state = "off" if on else "on"
        raise DeviceRefusedError(f"the device acknowledges the switch, but its Volt-VAR curve stays {state}")
