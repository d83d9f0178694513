"""One quantity's stored settings: whose they are, what they held, and what has to be put back."""

from collections.abc import Sequence

from device_drivers.contract import DeviceRefusedError, Original, Originals, SettingsRecord
from device_drivers.modbus.commands.control_point import ControlPoint, Held, Settings
from device_drivers.modbus.registers import Number
from device_drivers.profiles import Profile


class MemoryRecord:
    """Fulfils `contract.SettingsRecord` for a caller that keeps no journal."""

    is_incomplete = is_displaced = False

    def __init__(self) -> None:
        self.originals: Originals = {}

    async def save(self, originals: Originals) -> None:
        self.originals = originals

    def relax(self, originals: Originals) -> None:
        self.originals = originals


class StoredSettings:
    """Decides whose each setting is and keeps the record of it, but never writes to the device.

    For each register the record has the value that we `found`, and those that may be `ours`.
    The enable is recorded too, because it may have been found on. Its `ours` is empty while we command
    nothing. A device without an enable has that entry under its setpoint register instead.
    """

    def __init__(self, control_points: Sequence[ControlPoint], profile: Profile) -> None:
        self.record: SettingsRecord = MemoryRecord()
        self._control_points, self._profile = tuple(control_points), profile
        control_point = control_points[0]
        self._switch = control_point.enable.register if control_point.enable else control_point.value
        self._disarmed = {
            register: raw for each in control_points for register, raw in each.disarmed().items()
        }
        self._shared: tuple[Number, StoredSettings] | None = None

    def share(self, register: Number | None, other: "StoredSettings") -> None:
        """Both quantities need this setting. The first records what it held, and the last puts that back."""
        self._shared = (register, other) if register else None

    def foreign_setting(self, held: Held) -> str | None:
        """Says which mode or fallback is someone else's, and would be lost if we took control."""
        for guard in self._control_points[0].guards:
            if objection := guard.objection(held):
                return objection
        # Without a timer, leaving the quantity alone would strand the limit that we hold.
        may_leave = self._control_points[0].timer or not self._is_commanded
        if may_leave and (other_limit := self._control_points[0].other_limit(held)):
            return other_limit
        return self._foreign_fallback(held)

    def _foreign_fallback(self, held: Held) -> str | None:
        for control_point in self._control_points:
            register = control_point.revert_value
            if register and control_point.has_restricting_fallback(held) and not self.is_ours(register, held):
                return f"the fallback at {register.address} is {held[register]:g}"
            second = control_point.second_fallback
            if second and second.revert_value and second.has_restricting_fallback(held):
                return f"the fallback at {second.revert_value.address} is {held[second.revert_value]:g}"
        return None

    def foreign_value(self, held: Held) -> str | None:
        """Says which value is in force although we command nothing."""
        if self._is_commanded:
            return None
        control_point = next((each for each in self._control_points if each.restricts(held)), None)
        # A write-only register usually reads 0, so a 0 on such a device is no evidence of a limit.
        if control_point is None or not (self._profile.read_back or held[control_point.value]):
            return None
        return f"the setpoint at {control_point.value.address} is {held[control_point.value]:g}"

    @property
    def _is_commanded(self) -> bool:
        entry = self._entry(self._switch)
        return self.record.is_incomplete or bool(entry and entry.ours)

    def may_hold_our_command(self, held: Held) -> bool:
        return self._is_commanded and not self._is_off(held)

    def rest_value(self, control_point: ControlPoint) -> float:
        """What a release writes: the value that was found, such as 110 % or 255, if it restricts nothing."""
        entry = self._entry(control_point.value)
        if entry and entry.found is not None and control_point.is_neutral(entry.found):
            return entry.found
        return control_point.raw_neutral()

    def is_ours(self, register: Number, held: Held) -> bool:
        entry, raw = self._entry(register), held.get(register)
        if entry is None or raw is None:
            return self.record.is_incomplete
        control_point = self._control_points[0]
        if control_point.is_shortened_time(register, raw, max(entry.ours, default=0)):
            return True
        return raw in (
            *entry.ours,
            self._disarmed.get(register),
            dict(control_point.on_release).get(register),
        )

    def shows_our_revert_time(self, held: Held) -> bool:
        timer = self._control_points[0].timer
        entry = self._entry(timer) if timer else None
        return timer is not None and entry is not None and held.get(timer) in entry.ours

    async def note_kept_revert_time(self, timer: Number, raw: float, held: Held) -> None:
        """Record the time that the device shows, which it may have cut short, and drop our earlier ones.

        The next run takes a limit under any recorded time for ours, and under any other for someone else's.
        """
        entry, kept, asked = self._entry(timer), held.get(timer), timer.decode(timer.encode(raw))
        if not (entry and kept and asked) or set(entry.ours) == {kept, asked}:
            return
        entry = entry._replace(ours=tuple(sorted({kept, asked})))
        await self.record.save({**self.record.originals, _key(timer): entry})
        self._tell_the_other(timer, entry)

    def was_changed_by_another(self, register: Number, held: Held) -> bool:
        is_known = self._entry(register) is not None and held.get(register) is not None
        return is_known and not self.is_ours(register, held)

    @property
    def was_found_enabled(self) -> bool:
        """An enable that was on before we came stays on, and a release then writes 100 % or 0 var."""
        enable, entry = self._control_points[0].enable, self._entry(self._switch)
        if entry is None:
            # With no record, a limit's enable that lives in flash stays on: others may rely on it.
            return self._profile.enable == "once" and self._control_points[0].neutral != 0
        return enable is not None and entry.found == enable.on

    async def save_before_writing(self, control_point: ControlPoint, wanted: Settings, held: Held) -> None:
        originals = dict(self.record.originals)
        for register, raw in wanted.items():
            originals[_key(register)] = self._original(register, register.decode(register.encode(raw)), held)
        entry = self._entry(self._switch)
        if entry is None:
            originals |= self._as_found(control_point, held)
        else:
            originals[_key(self._switch)] = entry._replace(
                ours=(control_point.enable.on if control_point.enable else 1,)
            )
        value = held.get(control_point.value)
        if self._profile.read_back and value is not None and self._is_off(held):
            # The setpoint is put back too. Otherwise whoever enables it next would get our last command.
            originals.setdefault(_key(control_point.value), Original(value, ()))
        await self.record.save(originals)

    def _is_off(self, held: Held) -> bool:
        enable = self._control_points[0].enable
        return enable is not None and held.get(enable.register) == enable.off

    def _original(self, register: Number, raw: float | None, held: Held) -> Original:
        assert raw is not None
        entry, shown = self._entry(register), held.get(register)
        if entry is None:
            is_leftover = self.record.is_incomplete and register in self._disarmed
            if is_leftover and shown is not None:
                return Original(self._disarmed[register], (shown, raw))
            return Original(shown, (raw,))
        if shown != entry.found and self.was_changed_by_another(register, held):
            return Original(shown, (raw,))
        # The coming write may be lost, so our earlier value that the register shows still counts as ours.
        kept = (each for each in entry.ours if each == shown)
        return entry if raw in entry.ours else entry._replace(ours=(*kept, raw))

    def _as_found(self, control_point: ControlPoint, held: Held) -> Originals:
        enable, raw = control_point.enable, held.get(control_point.value)
        if enable is None:
            is_free = self._profile.read_back and raw is not None and control_point.is_neutral(raw)
            return {
                _key(control_point.value): Original(raw if is_free else control_point.raw_neutral(), (1,))
            }
        found = held.get(enable.register)
        if self._profile.enable != "once" and (raw is None or not control_point.is_neutral(raw)):
            # An enable beside a restricting or unreadable value is taken for an earlier command of ours.
            found = enable.off
        originals = {_key(enable.register): Original(found, (enable.on,))}
        if found == enable.on and raw is not None and control_point.is_neutral(raw):
            originals[_key(control_point.value)] = Original(raw, (control_point.raw_neutral(),))
        return originals

    def note_release(self) -> None:
        originals = dict(self.record.originals)
        if entry := self._entry(self._switch):
            originals[_key(self._switch)] = entry._replace(ours=())
        self.record.relax(originals)

    def to_restore(self, held: Held) -> Settings:
        """Return the writes that put the settings back, in order: modes, fallback, timer, value, enable."""
        if self._foreign_fallback(held):
            # Someone else has armed a fallback, which needs the mode and the revert time as they are now.
            return {}
        first = self._control_points[0]
        is_in_use = any(control_point.restricts(held) for control_point in self._control_points)
        registers = [
            register for control_point in self._control_points for register, _ in control_point.settings
        ]
        registers += self._disarmed
        values = [control_point.value for control_point in self._control_points if control_point.enable]
        if not is_in_use or self.record.is_displaced:
            registers += filter(None, [first.timer, *values])
        wanted: Settings = {}
        for register in (each for each in registers if self._others_entry(each) is None):
            if (entry := self._entry(register)) and entry.found is not None:
                if held.get(register) is None:
                    raise DeviceRefusedError(
                        f"the setting at {register.address} cannot be read to put it back"
                    )
                is_idle_value = register in values and self._is_off(held)
                if held[register] != entry.found and (is_idle_value or self.is_ours(register, held)):
                    wanted[register] = entry.found
        if first.enable and self.was_found_enabled and self._is_off(held):
            # The enable was found on, and the end of one of our leases has switched it off.
            wanted[first.enable.register] = first.enable.on
        return wanted

    def close(self) -> None:
        """Empty the record. If it named registers that the device no longer has, raise an error for them."""
        known = {
            _key(each)
            for control_point in self._control_points
            for each in (control_point.value, *control_point.registers())
        }
        lost = [f"{each.found} at {key}" for key, each in self.record.originals.items() if key not in known]
        self._hand_on_shared_setting()
        self.record.relax({})
        if lost:
            raise DeviceRefusedError(f"its registers have moved, so put back by hand: {', '.join(lost)}")

    def _hand_on_shared_setting(self) -> None:
        """The other quantity will put it back, and has to know our values of it for that."""
        if self._shared and (entry := self._entry(self._shared[0])):
            self._tell_the_other(self._shared[0], entry)

    def _tell_the_other(self, register: Number, entry: Original) -> None:
        """Replace the other quantity's record of a register, if the two share it."""
        if self._shared and self._others_entry(register):
            others = self._shared[1].record
            others.relax({**others.originals, _key(register): entry})

    def _entry(self, register: Number) -> Original | None:
        own, others = self.record.originals.get(_key(register)), self._others_entry(register)
        if own and others:
            return own._replace(ours=tuple(dict.fromkeys(own.ours + others.ours)))
        return own or others

    def _others_entry(self, register: Number) -> Original | None:
        if self._shared is None or register != self._shared[0]:
            return None
        return self._shared[1].record.originals.get(_key(register))


def _key(register: Number) -> str:
    """The register's name in the journal. Existing journals use this form, so it must not change."""
    return f"{register.address} of unit {register.unit_id}" if register.unit_id else str(register.address)
