"""One quantity's command on its way to the power stage, and the revert timer that ends it."""

import asyncio
from collections import deque
from collections.abc import Callable

from simulators.devices.device import SimulatedDevice

Command = float | Callable[[], float] | None
"""In kW or kvar. A function follows the operating point, and None is released."""

_MOST_WAITING_COMMANDS = 10_000


class SetpointInput:
    def __init__(self, device: SimulatedDevice, on_change: Callable[[], None]) -> None:
        self.command: Command = None
        self._device = device
        self._on_change = on_change
        self._waiting: deque[tuple[float, Command]] = deque(maxlen=_MOST_WAITING_COMMANDS)
        self._arrival = device.new_timer(self._arrive)
        self._lease = device.new_timer(self._expire)
        self._revert: Callable[[], None] | None = None
        self._lease_s = 0.0
        device.on_fault_change.append(self._expire_if_overdue)

    @property
    def value(self) -> float | None:
        return self.command() if callable(self.command) else self.command

    @property
    def lease_left_s(self) -> float | None:
        return self._lease.remaining_s

    def request(self, command: Command, *, after_s: float = 0.0) -> None:
        """A client's command, which may take a while to arrive."""
        after_s += self._device.faults.delay_s("slow_commands")
        if not after_s:
            self.force(command)
            return
        self._waiting.append((asyncio.get_running_loop().time() + after_s, command))
        if len(self._waiting) == 1:
            self._arrival.start(after_s)

    def force(self, command: Command) -> None:
        """Take effect now, and drop any command that is still on its way."""
        self._waiting.clear()
        self._arrival.stop()
        self.command = command
        self._on_change()

    def start_lease(self, duration_s: float, revert: Callable[[], None]) -> None:
        """A duration of 0 never ends."""
        self.stop_lease()
        if duration_s:
            self._revert, self._lease_s = revert, duration_s
            self._lease.start(duration_s)

    def restart_lease(self) -> None:
        """Start the timer again, if it is running."""
        if self.lease_left_s is not None:
            self._lease.start(self._lease_s)

    def stop_lease(self) -> None:
        self._lease.stop()
        self._revert = None

    def release(self) -> None:
        self.stop_lease()
        self.force(None)

    def _arrive(self) -> None:
        self.command = self._waiting.popleft()[1]
        if self._waiting:
            self._arrival.start(self._waiting[0][0] - asyncio.get_running_loop().time())
        self._on_change()

    def _expire(self) -> None:
        if self._revert and "dead_revert_timer" not in self._device.faults:
            revert, self._revert = self._revert, None
            revert()

    def _expire_if_overdue(self) -> None:
        if self.lease_left_s is None:
            self._expire()
