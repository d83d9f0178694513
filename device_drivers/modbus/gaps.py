"""The reads that a discovery had to do without, because of a fault that may pass."""

import asyncio
from collections.abc import Awaitable, Callable

from device_drivers.contract import DeviceError
from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.transport.framing import Request

_FIRST_PAUSE_S = 1.0
_LONGEST_PAUSE_S = 60.0


class Gaps:
    """A device that gives such an exception for ever stays usable, and one that recovers is found whole."""

    def __init__(self, ask: Callable[[Request], Awaitable[bytes]]) -> None:
        self._ask = ask
        self._failed: list[tuple[Request, RejectedError]] = []
        self._pause_s, self._due_at_s = _FIRST_PAUSE_S, 0.0

    @property
    def is_empty(self) -> bool:
        return not self._failed

    def clear(self) -> None:
        self._failed.clear()
        self._pause_s, self._due_at_s = _FIRST_PAUSE_S, 0.0

    async def read_or_note(
        self, request: Request, ask: Callable[[Request], Awaitable[bytes]], *, is_needed: bool = True
    ) -> bytes | None:
        """The registers, or None if the device rejects the read. A fault that may pass gets a second try.

        A read that the caller will repeat in smaller parts is not `is_needed`, and leaves no gap.
        """
        for is_last in (False, True):
            try:
                return (await ask(request))[2:]
            except RejectedError as error:
                if not error.may_pass:
                    break
                if is_last and is_needed:
                    self._failed.append((request, error))
        return None

    def warnings(self) -> list[str]:
        if not self._failed:
            return []
        return [f"A control or a rating may be missing, because {self._failed[0][1]}. It is asked again."]

    async def check(self) -> None:
        """Now and then repeat one of the reads. If it works, raise DeviceError to ask for a discovery."""
        if not self._failed or (now_s := asyncio.get_running_loop().time()) < self._due_at_s:
            return
        self._due_at_s, self._pause_s = now_s + self._pause_s, min(2 * self._pause_s, _LONGEST_PAUSE_S)
        self._failed.append(self._failed.pop(0))
        try:
            await self._ask(self._failed[-1][0])
        except RejectedError:
            return
        raise DeviceError("registers that failed during its discovery can be read now")
