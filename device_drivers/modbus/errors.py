"""The failures that the Modbus drivers tell apart."""

from device_drivers.contract import DeviceError, DeviceRefusedError


class UnreachableError(DeviceError):
    """The endpoint could not be opened, so no unit behind it can be reached."""


class NoReplyError(DeviceError):
    """The unit did not answer, or its gateway said so."""

    def __init__(self, silence: str, instead: str = "") -> None:
        """`instead` says what came in place of the reply."""
        super().__init__(f"{silence}: {instead}" if instead else silence)
        self.instead = instead


class LostWriteError(DeviceError):
    """A unit that was answering did not confirm a write, which it may or may not have stored."""


class RejectedError(DeviceRefusedError):
    """An exception reply that asking again at once did not, or would not, change."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code

    @property
    def may_pass(self) -> bool:
        """Only an illegal function, address or value says that the request itself is wrong."""
        return self.code not in (1, 2, 3)
