"""Writes an actuator's settings, such as its revert time, and sees that the device keeps them."""

import asyncio
import math
from collections.abc import Collection
from typing import Protocol

from device_drivers.contract import DeviceRefusedError
from device_drivers.modbus.commands.control_point import ControlPoint, Held, Settings
from device_drivers.modbus.commands.writer import RegisterWriter
from device_drivers.modbus.errors import RejectedError
from device_drivers.modbus.registers import Number
from device_drivers.profiles import Profile

# SunSpec allows a device a second before it shows what was written, so we read up to four times.
CONFIRM_PAUSES_S = (0.0, 0.1, 0.3, 0.8)
# A lease is renewed after this share of its time. A device that cuts the revert time to that share
# or less would revert between two renewals.
_RENEWAL_SHARE = 1 / 3
# Settings that a device drops are written again after this share of a lease, or of the time for which it has
# done so, and at least once a lease. A short fault then ends soon, and a lasting one costs little flash.
_REWRITE_AFTER_SHARE = 0.1


class Look(Protocol):
    async def __call__(self, only: Collection[Number] | None = None) -> Held:
        """Read the device's control registers. With `only`, make just the reads that cover those."""


class ConfirmedSettings:
    def __init__(
        self, control_point: ControlPoint, profile: Profile, writer: RegisterWriter, look: Look
    ) -> None:
        self._control_point, self._profile, self._writer, self._look = control_point, profile, writer, look
        self._drops_settings_since_s: float | None = None
        self._rewrite_at_s = -math.inf

    def retry_now(self) -> None:
        self._rewrite_at_s = -math.inf

    async def establish(self, wanted: Settings, held: Held, duration_s: float) -> Held:
        """Write the settings that differ, and return what the device shows. Raise unless it keeps them."""
        missing = differing(wanted, held)
        now_s = asyncio.get_running_loop().time()
        if missing and now_s >= self._rewrite_at_s:
            await self._write_settings(missing, held)
            missing, held = await self.unconfirmed(missing)
            since_s = now_s if self._drops_settings_since_s is None else self._drops_settings_since_s
            self._drops_settings_since_s = since_s if missing else None
            if missing:
                wait_s = _REWRITE_AFTER_SHARE * max(now_s - since_s, duration_s)
                self._rewrite_at_s = now_s + min(wait_s, duration_s)
        else:
            missing = self.contradicted(missing, held, _RENEWAL_SHARE)
        if missing:
            raise self._refusal(missing, held)
        return held

    def _refusal(self, missing: Settings, held: Held) -> DeviceRefusedError:
        control_point = self._control_point
        register, raw = next(iter(missing.items()))
        what = "revert time" if register == control_point.timer else "setting"
        cause = f"the device acknowledges the {what} {raw:g} at {register.address} but"
        if register == control_point.timer and 0 < (kept := held.get(register) or 0) < raw:
            return DeviceRefusedError(
                f"{cause} keeps only {kept / control_point.timer_raw_per_s:g} s, which would end between "
                "renewals; lower revert_after_s, and check that it allows control over Modbus"
            )
        # The device has kept the revert time, so it does take writes. It must lack this particular mode.
        lacks_mode = control_point.timer and missing.keys() <= dict(control_point.settings).keys()
        error = ModeRefusedError if lacks_mode else DeviceRefusedError
        return error(f"{cause} does not keep it; {self._profile.refusal_advice}")

    async def _write_settings(self, settings: Settings, held: Held) -> None:
        control_point = self._control_point
        modes = dict(control_point.settings)
        enabled = control_point.enable and held.get(control_point.enable.register) == control_point.enable.on
        changes_q_mode = enabled and control_point.neutral == 0 and modes.keys() & settings.keys()
        if changes_q_mode or (control_point.is_write_only and not control_point.is_selected(held)):
            # A change of mode would bring whatever that mode's register holds into force.
            await self._writer.write(control_point.value, control_point.raw_neutral())
        for register, raw in settings.items():
            try:
                await self._writer.write_setting(register, raw)
            except RejectedError as error:
                refusal = ModeRefusedError if register in modes else DeviceRefusedError
                raise refusal(f"{error}; {self._profile.refusal_advice}") from error

    async def unconfirmed(self, settings: Settings) -> tuple[Settings, Held]:
        """Return the settings that the device does not show after a wait, and what it shows instead."""
        held: Held = {}
        if not self._profile.read_back:
            # That quirk is about the device's usual unit id. Its own map at another one does read back.
            settings = {register: raw for register, raw in settings.items() if register.unit_id}
        if not settings:
            return {}, held
        # Waiting holds up the device's readings, so one that dropped the last settings gets no second wait.
        for pause_s in CONFIRM_PAUSES_S[: None if self._drops_settings_since_s is None else 1]:
            await asyncio.sleep(pause_s)
            held = {**held, **await self._look(only=settings)}
            if not (settings := self.contradicted(settings, held, _RENEWAL_SHARE)):
                break
        return settings, held

    def contradicted(self, settings: Settings, held: Held, least_share: float = 0) -> Settings:
        """Return the settings for which the device shows another value, apart from a shortened time."""
        return {
            register: raw
            for register, raw in differing(settings, held).items()
            if register in held
            and not self._control_point.is_shortened_time(register, held[register] or 0, raw, least_share)
        }


class ModeRefusedError(DeviceRefusedError):
    """The device lacks this control point's mode, so another control point may still work."""


def differing(wanted: Settings, held: Held) -> Settings:
    return {
        register: raw
        for register, raw in wanted.items()
        if held.get(register) != register.decode(register.encode(raw))
    }
