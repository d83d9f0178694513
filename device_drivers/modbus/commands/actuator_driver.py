"""Commands one actuator, which is an inverter's power limit or its Q setpoint.

Taking control writes the settings first, then the value, and then the enable. A renewal writes only
the last two, which some makes want in the other order.
A release switches the enable off, and the settings are put back later.
"""

import asyncio
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from device_drivers.contract import Control, DeviceRefusedError
from device_drivers.modbus.commands.confirmed_settings import (
    CONFIRM_PAUSES_S,
    ConfirmedSettings,
    Look,
    ModeRefusedError,
    differing,
)
from device_drivers.modbus.commands.control_point import ControlPoint, Held, Range, Settings, Switch
from device_drivers.modbus.commands.lapse import LapseWatch
from device_drivers.modbus.commands.stored_settings import StoredSettings
from device_drivers.modbus.commands.writer import RegisterWriter
from device_drivers.modbus.errors import RejectedError
from device_drivers.profiles import Profile


class ActuatorDriver:
    def __init__(
        self,
        control_points: Sequence[ControlPoint],
        allowed: Range,
        profile: Profile,
        writer: RegisterWriter,
        look: Look,
    ) -> None:
        """`control_points` are alternatives, best first. If one's mode is rejected, the next is used."""
        self.control_points = list(control_points)
        self.allowed = allowed
        self._profile, self._writer, self._look = profile, writer, look
        self.stored = StoredSettings(control_points, profile)
        self._settings = ConfirmedSettings(self.control_point, profile, writer, look)
        self._terms: tuple[float, float | None] | None = None
        """The revert time and revert value that the device is set up with, or None if it is not set up."""
        self._watch = LapseWatch()
        self._lapses_at_s = self._check_at_s = -math.inf

    @property
    def control_point(self) -> ControlPoint:
        return self.control_points[0]

    def control(self) -> Control:
        control_point = self.control_point
        # A release costs a write to flash if the enable is stored there. Without an enable it does so
        # if there is a revert value, because the release has to reset that.
        is_stored = (
            self._profile.enable == "once" if control_point.enable else control_point.revert_value is not None
        )
        return replace(
            control_point.control(),
            release_wears_flash=is_stored or bool(control_point.on_release),
            settings_wear_flash=control_point.keeps_settings_in_flash,
            polling_renews_lease=self._profile.polling_renews_lease and control_point.timer is not None,
        )

    def begin_anew(self) -> None:
        """For a first command, or a run's last. Settings that the device has dropped are tried at once."""
        if self._terms and (enable := self.control_point.enable):
            # Someone may have switched off an enable that cannot be read, and no later command would mend it.
            self._writer.enabled.discard(enable.register)
        self.forget()
        self._settings.retry_now()

    def forget(self) -> None:
        self._terms = None

    def needs_look(self, duration_s: float, afterwards: float | None, now_s: float) -> bool:
        """Whether the control registers must be read before the next command.

        They are read at least once a lease, because a device may restart unnoticed between two polls.
        """
        if self._terms != (duration_s, afterwards) or now_s >= self._lapses_at_s:
            self.forget()
            return True
        is_due = now_s >= self._check_at_s or self._could_show_lapse(now_s, duration_s)
        return self._profile.read_back and is_due

    async def apply(
        self,
        value: float,
        duration_s: float,
        afterwards: float | None,
        held: Held | None,
        before: float | None,
    ) -> None:
        """Command `value` for `duration_s`, after which the device should go to `afterwards`.

        `held` is a fresh read of the control registers, if there is one. `before` is our last value.
        """
        now_s = asyncio.get_running_loop().time()
        taking = self._terms is None
        # A failure or a cancellation from here on leaves the device in a state that has to be set up again.
        self.forget()
        if not taking and not self._profile.read_back:
            held = None
        if held is not None:
            if not taking:
                self._look_for_lapse(held, now_s, duration_s, before)
            await self._set_up(duration_s, afterwards, held, in_force=not taking)
            self._check_at_s = now_s + duration_s
        await self._restart_timer(now_s, duration_s, taking=taking)
        raw = self.control_point.raw(value, self.allowed, self.control_point.value)
        is_known = before is not None and math.isfinite(before)
        is_repeat = is_known and raw == self.control_point.raw(
            before or 0, self.allowed, self.control_point.value
        )
        await self._write_value(raw, held, taking=taking, is_repeat=is_repeat)
        self._terms, self._lapses_at_s = (duration_s, afterwards), now_s + duration_s

    def _could_show_lapse(self, now_s: float, duration_s: float) -> bool:
        control_point = self.control_point
        timer, can_be_seen = control_point.timer, control_point.enable or not control_point.is_write_only
        is_open = timer and can_be_seen and timer not in self._writer.cycled_timers
        return bool(is_open) and self._watch.would_show(now_s, duration_s)

    def _look_for_lapse(self, held: Held, now_s: float, duration_s: float, before: float | None) -> None:
        control_point = self.control_point
        timer, enable = control_point.timer, control_point.enable
        if timer is None:
            return
        if enable:
            is_off = held.get(enable.register) == enable.off
        else:
            # Without an enable, a lapse shows as a neutral value in place of ours.
            shown = held.get(control_point.value)
            is_off = shown is not None and control_point.is_neutral(shown) and self._restricts(before)
        share_shown = (held.get(timer) or 0) / self.control_point.raw_time(timer, duration_s)
        self._watch.note_look(now_s, duration_s, share_shown, is_off=is_off)
        if self._watch.is_proven:
            self._writer.cycled_timers.add(timer)

    def _restricts(self, value: float | None) -> bool:
        control_point = self.control_point
        if value is None or not math.isfinite(value):
            return False
        return not control_point.is_neutral(control_point.raw(value, self.allowed, control_point.value))

    async def _restart_timer(self, now_s: float, duration_s: float, *, taking: bool) -> None:
        timer, watch = self.control_point.timer, self._watch
        is_due = timer in self._writer.cycled_timers and (taking or watch.is_restart_due(now_s, duration_s))
        if timer and (is_due or watch.has_lapsed):
            await self._writer.write(timer, self.control_point.raw_time(timer, duration_s))
            watch.note_start(now_s)
        elif taking:
            watch.note_start(asyncio.get_running_loop().time())
        watch.note_command(now_s)

    async def release(self) -> None:
        self.forget()
        control_point, write = self.control_point, self._writer.write
        enable = control_point.enable
        stays_enabled = enable is None or self.stored.was_found_enabled
        if await self._is_in_another_mode():
            self.stored.note_release()
            return
        if stays_enabled or self._profile.enable == "once":
            await write(control_point.value, self.stored.rest_value(control_point))
        if enable and not stays_enabled:
            self._writer.enabled.discard(enable.register)
            await write(enable.register, enable.off)
        elif enable and self._profile.enable != "once":
            await write(enable.register, enable.on)
        if self._profile.read_back or control_point.timer or control_point.on_release:
            await self._undo_set_up(await self._confirm_release(stays_enabled=stays_enabled))
        self.stored.note_release()

    async def _is_in_another_mode(self) -> bool:
        """Where the enable also selects other modes, switching it off would end someone else's."""
        enable = self.control_point.enable
        if enable is None or all(guard.register != enable.register for guard in self.control_point.guards):
            return False
        return (await self._look()).get(enable.register) not in (None, enable.on, enable.off)

    async def _confirm_release(self, *, stays_enabled: bool) -> Held:
        """Read the release back. We cannot rely on the timer, which may be absent or restarted by polls."""
        control_point = self.control_point
        for pause_s in CONFIRM_PAUSES_S:
            await asyncio.sleep(pause_s)
            held = await self._look()
            is_on = (
                control_point.enable is not None
                and held.get(control_point.enable.register) == control_point.enable.on
            )
            if not self._profile.read_back or not (control_point.restricts(held) if stays_enabled else is_on):
                return held
        raise DeviceRefusedError("the device acknowledges the release, but still shows the command")

    async def _undo_set_up(self, held: Held) -> None:
        """Disarm the stored fallback, so that a timer which still runs cannot bring it into force."""
        control_point, stored = self.control_point, self.stored
        disarmed = control_point.disarmed() if control_point.timer else {}
        if disarmed and control_point.revert_enable:
            disarmed = {control_point.revert_enable.register: control_point.revert_enable.off}
        for register, raw in (*control_point.on_release, *differing(disarmed, held).items()):
            if not stored.was_changed_by_another(register, held):
                await self._writer.write(register, raw)

    async def restore(self, *, is_misread: bool) -> None:
        """Put the stored settings back as they were found."""
        self.forget()
        control_point, held = self.control_point, await self._look()
        if is_misread and (foreign := self.stored.foreign_setting(held)):
            # If we gave up the record over a misread value, our own settings would later seem foreign.
            raise DeviceRefusedError(f"its rating is misread and {foreign}, so its settings stay changed")
        wanted = self.stored.to_restore(held)
        if wanted and control_point.is_write_only and not self.stored.foreign_setting(held):
            # The release could not be read back, and once our settings are gone no timer ends the command.
            # So we put one setting back to prove that the device takes writes, and then release again.
            first = next(iter(wanted))
            await self._put_back({first: wanted.pop(first)})
            await self._writer.write(control_point.value, control_point.raw_neutral())
        if wanted:
            await self._put_back(wanted)
        self.stored.close()

    async def _put_back(self, originals: Settings) -> None:
        for register, raw in originals.items():
            await self._writer.write(register, raw)
        missing, held = await self._settings.unconfirmed(originals)
        if (timer := self.control_point.timer) and not self.stored.shows_our_revert_time(held):
            # This timer register shows the time that is left, so it cannot confirm the setting.
            missing.pop(timer, None)
        if missing:
            raise DeviceRefusedError(f"the setting at {min(missing).address} does not go back to what it was")

    async def _write_value(self, raw: float, held: Held | None, *, taking: bool, is_repeat: bool) -> None:
        value, enable, writer = self.control_point.value, self.control_point.enable, self._writer
        if enable and self.control_point.enables_first:
            await self._enable_first(enable, raw, held, taking=taking)
            await writer.write(value, raw)
            return
        if enable and self._profile.enable == "each_write" and not taking:
            await writer.write_both(value, raw, enable.register, enable.on)
            return
        await writer.write(value, raw)
        if enable is None:
            return
        if self._profile.enable != "once":
            if self._profile.enable == "toggle" and (taking or not is_repeat):
                await writer.write(enable.register, enable.off)
            await writer.write(enable.register, enable.on)
        elif held is not None:
            await self._enable_once(enable, held, taking=taking)

    async def _enable_first(self, enable: Switch, raw: float, held: Held | None, *, taking: bool) -> None:
        control_point, shown = self.control_point, held or {}
        stale = shown.get(control_point.value)
        if shown.get(enable.register) == enable.off and stale is not None:
            # Enabling brings an old value into force. If that would restrict more, we try to replace it.
            is_tighter = stale < raw if control_point.neutral else stale != 0
            if is_tighter:
                with suppress(RejectedError):
                    await self._writer.write(control_point.value, raw)
        if self._profile.enable != "once":
            await self._writer.write(enable.register, enable.on)
        elif held is not None:
            await self._enable_once(enable, held, taking=taking)

    async def _enable_once(self, enable: Switch, held: Held, *, taking: bool) -> None:
        shows_on = held.get(enable.register) == enable.on
        if self._profile.read_back and enable.register in held:
            is_on = shows_on
        else:
            # The enable cannot be read, so we go by our own last write, unless a timer may have undone it.
            is_on = enable.register in self._writer.enabled and not (taking and self.control_point.timer)
        if not is_on:
            await self._writer.write_setting(enable.register, enable.on)
            self._writer.enabled.add(enable.register)

    async def _set_up(
        self, duration_s: float, afterwards: float | None, held: Held, *, in_force: bool
    ) -> None:
        while True:
            wanted = self.control_point.lease_settings(duration_s, afterwards, self.allowed)
            if in_force:
                wanted = self._settings.contradicted(wanted, held)
            elif foreign := self.stored.foreign_setting(held):
                raise DeviceRefusedError(f"{foreign}, which may be someone else's setting")
            try:
                if wanted or not in_force:
                    await self.stored.save_before_writing(self.control_point, wanted, held)
                shown = await self._settings.establish(wanted, held, duration_s)
                if (timer := self.control_point.timer) in wanted:
                    await self.stored.note_kept_revert_time(timer, wanted[timer], shown)
            except DeviceRefusedError as error:
                if isinstance(error, ModeRefusedError) and len(self.control_points) > 1:
                    del self.control_points[0]
                    self._settings = ConfirmedSettings(
                        self.control_point, self._profile, self._writer, self._look
                    )
                    continue
                if in_force:
                    # Without its timer, the last command would outlive the controller.
                    await self.release()
                raise
            return
