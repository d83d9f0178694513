"""Says when a write that failed is tried again, and raises the alarm about it."""

import math

from device_drivers.contract import DeviceError, DeviceRefusedError
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus


class Retries:
    """One lost request is simply sent again. Repeating more often would wear out a device's flash."""

    def __init__(self, status: DeviceStatus, alarms: AlarmBoard) -> None:
        self._status, self._alarms = status, alarms
        self.allowed_at_s = -math.inf
        self.has_just_failed = False
        self.is_refusing = False
        """The device has refused a write or failed twice in a row, and has taken none since."""

    def note_failure(self, error: DeviceError, retry_at_s: float) -> None:
        if isinstance(error, DeviceRefusedError) or self.has_just_failed:
            self.allowed_at_s, self.is_refusing = retry_at_s, True
            self._alarms.set("command_failed", f"does not take its commands: {error}", self._status.name)
        self.has_just_failed = True

    def note_success(self) -> None:
        self.has_just_failed = self.is_refusing = False
        self._alarms.clear("command_failed", "takes commands again", self._status.name)
