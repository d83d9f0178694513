"""Keeps Q from being taken again while the fallback that handed it back may return."""

import math

from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.dispatch.actuator_lease import ActuatorLease
from edge_ctrl.runtime.dispatch.curve_switch import CurveSwitch
from edge_ctrl.runtime.dispatch.write_throttle import Release

# A fallback that has stayed away for this long is no longer coming and going.
_FALLBACK_SETTLES_S = 60.0


class QDelay:
    def __init__(
        self, p: ActuatorLease, q: ActuatorLease, curve: CurveSwitch, status: DeviceStatus, alarms: AlarmBoard
    ) -> None:
        self._p, self._q, self._curve, self._status, self._alarms = p, q, curve, status, alarms
        self.is_running = False
        """While it runs Q should not be offered, since taking it again would write to flash."""
        self._ends_at_s = -math.inf

    def follow(self, now_s: float, release: Release, *, releases_q: bool) -> None:
        """Call this with each offer, before the leases take it."""
        if release is Release.FINAL:
            self._ends_at_s = -math.inf
        elif release is Release.FALLBACK and (self.is_running or (releases_q and self._is_worth_waiting)):
            self._ends_at_s = now_s + _FALLBACK_SETTLES_S
        was_running, self.is_running = self.is_running, now_s < self._ends_at_s
        if self.is_running and not was_running:
            text = "keeps its own Q settings until the fallback has been over for a minute"
            self._alarms.note("curve", text, self._status.name)

    @property
    def _is_worth_waiting(self) -> bool:
        p, q = self._p, self._q
        is_stored = q.control is not None and (q.control.release_wears_flash or q.control.settings_wear_flash)
        wears_flash = is_stored or self._curve.is_off
        # Where Q is all that can be steered, the band cannot wait for it.
        has_p = p.control is not None and not p.is_foreign
        return q.is_in_use and not q.is_foreign and wears_flash and has_p
