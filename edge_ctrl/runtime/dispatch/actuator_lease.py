"""What is in force on one actuator, which is an inverter's power limit or its Q setpoint.

This is the only record of it. The journal's claim, the status and what the controller is told all follow.
"""

import math
from enum import Enum, auto

from device_drivers.contract import Control, Quantity
from edge_ctrl.runtime.dispatch.write_throttle import ChangeRation, Deadband, HoldTimer, Release

RENEWALS_PER_LEASE = 3


class LeaseState(Enum):
    FREE = auto()
    """Nothing of ours is in force."""
    UNKNOWN = auto()
    """A command of an earlier run, or from before the device lost this control, may be in force."""
    UNCONFIRMED = auto()
    """A command or a release has to be sent again, unless the device acknowledges the one on its way."""
    HELD = auto()
    """The device has acknowledged `value`, and its revert timer runs."""
    RELEASING = auto()
    """The device has acknowledged a release but does not show it yet, and no timer would end the command."""


class ActuatorLease:
    def __init__(self, quantity: Quantity, *, is_inherited: bool) -> None:
        self.quantity = quantity
        self.state = LeaseState.UNKNOWN if is_inherited else LeaseState.FREE
        self.value: float | None = None
        """The setpoint that the device last acknowledged, until it is released or its lease has run out."""
        self.offered: float | None = None
        """What the last cycle asked for. None releases."""
        self.wanted: float | None = None
        """What should be in force. It differs from the offer during a pause, or while we may not command."""
        self.blocked_until_s = -math.inf
        """It cannot be taken until then, because the Volt-VAR curve stays on or the journal is failing."""
        self.is_steered = False
        """The offer comes from the controller's step, and is neither the fallback nor merely held."""
        self.is_in_use = False
        """It is commanded, or was so lately that the device's switches should stay as they are."""
        self.is_foreign = False
        """Someone else has set this quantity, so we must not."""
        self.control: Control | None = None
        self.allowed = -math.inf, math.inf
        """The ratings and the site's caps. A setpoint from before they changed may lie outside."""
        self.deadband = Deadband()
        self.ration = ChangeRation()
        self.is_held_back = False
        """A move is due, but the ration is spent, so it waits for that or for the next renewal."""
        # The settings of a lifted limit restrict nothing. Those of Q may displace the device's own curve.
        self._pause = HoldTimer(bridges_fallbacks=quantity == "p")
        self._neutral: float | None = None
        self._expires_at_s = math.inf
        self._stored_fallback: float | None = None

    def fit(self, control: Control | None, *, size: float, rating: float, neutral: float | None) -> None:
        """Adapt to a device that has just been discovered. A setpoint of `neutral` restricts nothing."""
        self.control = control
        self._neutral = neutral if control and control.release_wears_flash else None
        self.deadband.fit(size, rating, control.resolution if control else 0)
        if control is None:
            self.lose_track()

    def allow(self, lowest: float, highest: float) -> None:
        """New caps also bind an offer that has not gone out yet."""
        self.allowed = lowest, highest
        if self.wanted is not None and self.offered is not None:
            self.wanted = min(max(self.wanted, lowest), highest)

    def lose_track(self) -> None:
        """Treat whatever may be in force like a command of an earlier run."""
        if self.may_be_in_force:
            self.state, self.value = LeaseState.UNKNOWN, None

    def drop_offer(self) -> None:
        """An offer that could not be sent is nothing for the controller to carry on from."""
        self.offered = self.wanted = None

    @property
    def may_be_in_force(self) -> bool:
        return self.state is not LeaseState.FREE and self.state is not LeaseState.RELEASING

    @property
    def is_claimed(self) -> bool:
        """Whether the journal has to name this actuator."""
        return self.state is not LeaseState.FREE

    @property
    def previous(self) -> float | None:
        """As `Device.command` takes it: None if nothing of ours is in force, and NaN if we are not sure."""
        if self.state is LeaseState.HELD:
            return self.value
        return math.nan if self.may_be_in_force else None

    def want(self, value: float | None, now_s: float, release: Release) -> None:
        """Where a release would wear the device's flash, a pause is spent at the neutral value instead."""
        self.is_in_use = self._pause.is_running(now_s, release if value is None else None)
        self.is_steered = not self.deadband.is_fallback
        if value is None and self.is_in_use:
            value = self._neutral
        self.wanted = None if self.is_foreign or now_s < self.blocked_until_s else value
        if now_s >= self._expires_at_s and self.value is not None:
            self.state, self.value = LeaseState.UNCONFIRMED, None
        self.deadband.follow(self.wanted, self.value, now_s)
        self.is_held_back = (
            self.ration.is_spent(now_s) and self._eases() and self.deadband.is_due(self.wanted, self.value)
        )

    def hold(self) -> None:
        """While its readings are bad, a move that the ration has held back must not go out with a renewal."""
        self.is_steered = False
        if self._eases():
            self.wanted = self.value

    def _eases(self) -> bool:
        """Only a higher limit or a smaller Q may wait. A release or the fallback never does."""
        if self.deadband.is_fallback:
            return False
        if self.wanted is None or self.value is None or not self.allowed[0] <= self.value <= self.allowed[1]:
            return False
        if self.quantity == "p":
            return self.wanted > self.value
        return self.wanted * self.value >= 0 and abs(self.wanted) < abs(self.value)

    @property
    def unsent_move(self) -> float:
        """How far the wanted setpoint is above the one in force, or 0 unless there are both."""
        return 0.0 if self.wanted is None or self.value is None else self.wanted - self.value

    @property
    def is_write_due(self) -> bool:
        """Whether the device has to be told something, apart from the renewal of its lease."""
        if self.state is LeaseState.HELD:
            return not self.is_held_back and self.deadband.is_due(self.wanted, self.value)
        return self.wanted is not None or self.may_be_in_force

    @property
    def standing(self) -> float | None:
        """The value, or the fallback that the device has put in its place when the lease ran out."""
        has_run_out = self.value is None and self.state is LeaseState.UNCONFIRMED
        return self._stored_fallback if has_run_out else self.value

    def in_force_or_coming(self, now_s: float, *, is_online: bool) -> float | None:
        if now_s < self.blocked_until_s:
            return None
        # A fallback may end before a slow inverter has been sent it, and is then nothing to resume from.
        is_known = (
            self.deadband.is_fallback and is_online and self.state in (LeaseState.HELD, LeaseState.FREE)
        )
        # A higher limit that waits for the ration still counts, or a renewal would bring one step's rise.
        is_dropped = self.is_held_back and self.quantity == "q"
        return self.value if is_dropped or is_known else self.offered

    def block(self, until_s: float) -> None:
        self.blocked_until_s, self.wanted = until_s, None

    def note_sent(self, value: float | None, now_s: float) -> None:
        """Until the device acknowledges, either the old setpoint or the new one may be in force."""
        if self.is_write_due:
            self.ration.note_change(now_s)
        self.is_held_back = False
        if value is not None or self.may_be_in_force:
            self.state = LeaseState.UNCONFIRMED

    def note_acknowledged(
        self, value: float | None, ends_at_s: float, afterwards: float | None, *, is_pending: bool = False
    ) -> None:
        """The lease runs out at `ends_at_s`. `is_pending` marks a release that does not show yet."""
        if self.state is not LeaseState.UNCONFIRMED:
            return
        self.value = value
        self._expires_at_s = ends_at_s if self.control and self.control.has_revert_timer else math.inf
        is_stored = value is not None and self.control is not None and self.control.stores_revert_value
        self._stored_fallback = afterwards if is_stored else None
        self.deadband.note_write()
        if value is not None:
            self.state = LeaseState.HELD
        else:
            self.state = LeaseState.RELEASING if is_pending else LeaseState.FREE

    def note_gone(self) -> None:
        """The device shows that our command has ended, or that someone else's has replaced it."""
        self.state, self.value, self._stored_fallback = LeaseState.FREE, None, None

    def note_release_overdue(self) -> None:
        self.state = LeaseState.UNCONFIRMED
