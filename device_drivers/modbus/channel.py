"""Takes, renews and releases one quantity: settings once, then the value, then the enable."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

from device_drivers.contract import Control, DeviceRefusedError
from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.knob import Knob, Range, Settings, Switch
from device_drivers.modbus.registers import Number
from device_drivers.modbus.writer import Writer
from device_drivers.profiles import Profile

Held = dict[Number, float | None]
"""What the device shows in its control registers. One that cannot be read is left out."""

# SunSpec lets read-back lag by a second.
_CONFIRM_PAUSES_S = (0.0, 0.1, 0.3, 0.8)


class Channel:
    def __init__(
        self,
        knobs: Sequence[Knob],
        allowed: Range,
        profile: Profile,
        writer: Writer,
        look: Callable[[], Awaitable[Held]],
        *,
        may_stay_enabled: bool,
    ) -> None:
        """`knobs` are ways to the same end, best first: the next is tried when a mode is rejected."""
        self.knobs = list(knobs)
        self.allowed = allowed
        self._profile, self._writer, self._look = profile, writer, look
        self._may_stay_enabled = may_stay_enabled
        self._drops_settings = False
        self._terms: tuple[float, float | None] | None = None
        """The lease's duration and what follows it, while this quantity is set up for them."""
        self._last_raw: float | None = None
        self._lapses_at_s = self._check_at_s = self._rewrite_at_s = -math.inf

    @property
    def knob(self) -> Knob:
        return self.knobs[0]

    def control(self) -> Control:
        wears_flash = self.knob.enable is not None and self._profile.enable == "once"
        return replace(self.knob.control(), release_wears_flash=wears_flash)

    def forget(self) -> None:
        self._terms = None

    def needs_look(self, duration_s: float, afterwards: float | None, now_s: float) -> bool:
        """Settings are also checked once a lease, since a device may restart unseen between two polls."""
        if self._terms != (duration_s, afterwards) or now_s >= self._lapses_at_s:
            self.forget()
            return True
        return self._profile.read_back and now_s >= self._check_at_s

    async def apply(
        self, value: float, duration_s: float, afterwards: float | None, held: Held | None
    ) -> None:
        now_s = asyncio.get_running_loop().time()
        taking = self._terms is None
        # A failure or a cancellation from here on leaves the device in a state that has to be set up again.
        self.forget()
        if not taking and not self._profile.read_back:
            held = None
        if held is not None:
            await self._set_up(duration_s, afterwards, held, in_force=not taking)
            self._check_at_s = now_s + duration_s
        raw = self.knob.raw(value, self.allowed, self.knob.value)
        await self._write_value(raw, held, taking=taking)
        self._terms, self._last_raw, self._lapses_at_s = (duration_s, afterwards), raw, now_s + duration_s

    async def release(self) -> None:
        self.forget()
        knob, write = self.knob, self._writer.write
        enable_is_a_setting = self._profile.enable == "once"
        if knob.enable is None or enable_is_a_setting:
            await write(knob.value, knob.raw_neutral())
        # Such an enable that was found on is part of the site's set-up, which others may rely on.
        may_stay = enable_is_a_setting and self._may_stay_enabled
        if knob.enable and (not may_stay or knob.enable.register in self._writer.switched_on):
            self._writer.enabled.discard(knob.enable.register)
            await write(knob.enable.register, knob.enable.off)
        for register, raw in knob.on_release:
            await write(register, raw)
        await self._disarm_revert()

    async def _disarm_revert(self) -> None:
        """A timer that still runs must not bring a stored fallback into force after the release."""
        wanted = self.knob.revert_settings(None, self.allowed)
        if switch := self.knob.revert_enable:
            wanted = {switch.register: switch.off}
        if wanted and self.knob.timer:
            for register, raw in _differing(wanted, await self._look()).items():
                await self._writer.write(register, raw)

    async def _write_value(self, raw: float, held: Held | None, *, taking: bool) -> None:
        value, enable, writer = self.knob.value, self.knob.enable, self._writer
        if enable and self._profile.enable == "each_write" and not taking:
            await writer.write_both(value, raw, enable.register, enable.on)
            return
        await writer.write(value, raw)
        if enable is None:
            return
        if self._profile.enable != "once":
            if self._profile.enable == "toggle" and (taking or raw != self._last_raw):
                await writer.write(enable.register, enable.off)
            await writer.write(enable.register, enable.on)
        elif held is not None:
            await self._enable_once(enable, held, taking=taking)

    async def _enable_once(self, enable: Switch, held: Held, *, taking: bool) -> None:
        shows_on = held.get(enable.register) == enable.on
        if self._profile.read_back and enable.register in held:
            is_on = shows_on
        else:
            # Only our own write counts then, and a timer may have undone that.
            is_on = enable.register in self._writer.enabled and not (taking and self.knob.timer)
        if not shows_on:
            self._writer.switched_on.add(enable.register)
        if not is_on:
            await self._writer.write_setting(enable.register, enable.on)
            self._writer.enabled.add(enable.register)

    async def _set_up(
        self, duration_s: float, afterwards: float | None, held: Held, *, in_force: bool
    ) -> None:
        while True:
            wanted = self.knob.lease_settings(duration_s, afterwards, self.allowed)
            if in_force:
                wanted = self._contradicted(wanted, held)
            try:
                await self._establish(wanted, held, duration_s)
            except DeviceRefusedError as error:
                if isinstance(error, _ModeRefusedError) and len(self.knobs) > 1:
                    del self.knobs[0]
                    self._rewrite_at_s = -math.inf
                    continue
                if in_force:
                    # Without its timer, the last command would outlive the controller.
                    await self.release()
                raise
            return

    async def _establish(self, wanted: Settings, held: Held, duration_s: float) -> None:
        """Write the settings that differ. Nothing is enabled until the device shows that it kept them."""
        missing = _differing(wanted, held)
        now_s = asyncio.get_running_loop().time()
        if missing and now_s >= self._rewrite_at_s:
            await self._write_settings(missing, held)
            missing = await self._unconfirmed(missing)
            self._drops_settings = bool(missing)
            if missing:
                self._rewrite_at_s = now_s + duration_s
        else:
            missing = self._contradicted(missing, held)
        if missing:
            register, raw = next(iter(missing.items()))
            what = "revert time" if register == self.knob.timer else "setting"
            raise DeviceRefusedError(
                f"the device acknowledges the {what} {raw:g} at {register.address} but does not keep it; "
                "check that it allows control over Modbus"
            )

    async def _write_settings(self, settings: Settings, held: Held) -> None:
        knob = self.knob
        modes = dict(knob.settings)
        enabled = knob.enable and held.get(knob.enable.register) == knob.enable.on
        if enabled and knob.neutral == 0 and modes.keys() & settings.keys():
            # A change of Q mode would bring whatever that mode's register holds into force.
            await self._writer.write(knob.value, 0)
        for register, raw in settings.items():
            try:
                await self._writer.write_setting(register, raw)
            except RejectedError as error:
                if register in modes:
                    raise _ModeRefusedError(error) from error
                raise

    async def _unconfirmed(self, settings: Settings) -> Settings:
        if not self._profile.read_back:
            return {}
        # Waiting holds up the device's readings, so one that dropped the last settings gets no second wait.
        for pause_s in _CONFIRM_PAUSES_S[: 1 if self._drops_settings else None]:
            await asyncio.sleep(pause_s)
            if not (settings := self._contradicted(settings, await self._look())):
                break
        return settings

    def _contradicted(self, settings: Settings, held: Held) -> Settings:
        """A timer that is shorter than asked for, or that counts down in place, still ends the lease."""
        return {
            register: raw
            for register, raw in _differing(settings, held).items()
            if register in held and not (register == self.knob.timer and 0 < (held[register] or 0) < raw)
        }


class _ModeRefusedError(DeviceRefusedError):
    pass


def _differing(wanted: Settings, held: Held) -> Settings:
    return {
        register: raw
        for register, raw in wanted.items()
        if held.get(register) != register.decode(register.encode(raw))
    }
