"""What every driver promises to the code that uses it.

Positive P is produced. Positive Q is injected and raises the voltage.
Times are on the running event loop's clock, which is monotonic.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Literal, NamedTuple, Protocol, runtime_checkable

Quantity = Literal["p", "q"]
SUSPICIOUS_SHARE = 0.2
"""A power this far below a rating suggests that one of the two has a wrong scale factor."""


class DeviceError(Exception):
    """A device or its link failed. Anything else that a driver raises is a bug."""


class DeviceRefusedError(DeviceError):
    """The device answered and declined the request, so its link and description still hold."""


class WrongDeviceError(DeviceError):
    """The device is not what its map describes, so its readings mean nothing and a write may do anything."""


class OperatingState(Enum):
    RUNNING = "running"
    ASLEEP = "asleep"
    FAULT = "fault"


@dataclass(frozen=True, slots=True)
class Reading:
    """One sample. A value that the device does not give is None, never a sentinel or NaN."""

    sampled_at_s: float
    """When this sample arrived. A driver that has nothing newer repeats the old time."""
    phase_voltages_v: tuple[float, ...]
    """Line to neutral, for the phases that exist. Empty without data; 0 V is no data."""
    p_kw: float | None = None
    q_kvar: float | None = None
    p_available_kw: float | None = None
    state: OperatingState = OperatingState.RUNNING
    """RUNNING also stands for a device that reports no state at all."""
    frequency_hz: float | None = None
    interval_s: float | None = None
    """The time between samples of a device that reports at its own pace. None for one that is polled."""
    phases: str = ""
    """The device's own terminals that the voltages belong to, such as "b" or "ac". Empty for the first."""
    phase_currents_a: tuple[float, ...] = ()
    """Magnitudes. This and the next two are in the order of the voltages, or else empty."""
    phase_p_kw: tuple[float, ...] = ()
    """A meter's powers keep the sign that the device itself uses, here and in `p_kw` and `q_kvar`."""
    phase_q_kvar: tuple[float, ...] = ()
    warnings: tuple[str, ...] = ()
    """Sentences for the operator about a fault that this sample shows, such as a blown voltage fuse."""

    @property
    def phase_letters(self) -> str:
        """One letter for each voltage."""
        return self.phases or "abc"[: len(self.phase_voltages_v)]


@dataclass(frozen=True, slots=True)
class Setpoint:
    """None hands that quantity back to the inverter's own settings."""

    p_limit_kw: float | None = None
    q_kvar: float | None = None


RELEASE = Setpoint()


@dataclass(frozen=True, slots=True)
class Lease:
    """How long a command stays in force unless it is sent again, and what follows it."""

    duration_s: float
    afterwards: Setpoint = RELEASE
    """Honoured only by a device that stores a revert value; any other releases."""


@dataclass(frozen=True, slots=True)
class Ratings:
    """Magnitudes. None is unknown."""

    rated_kw: float | None = None
    rated_kva: float | None = None
    q_inject_kvar: float | None = None
    q_absorb_kvar: float | None = None
    p_floor_kw: float | None = None
    """The lowest limit at which the inverter keeps running."""


@dataclass(frozen=True, slots=True)
class Control:
    """How a device takes commands for one quantity."""

    has_revert_timer: bool
    stores_revert_value: bool = False
    resolution: float = 0.0
    """The smallest step, in kW or kvar."""
    release_wears_flash: bool = False
    """Taking and releasing control write a stored setting, so a pause is better spent at a neutral value."""
    settings_wear_flash: bool = False
    """A mode or the like is kept in flash, so putting it back and taking control again each cost a write."""
    polling_renews_lease: bool = False
    """Any request restarts the revert timer, so a lease ends by itself only while nothing is asked."""
    can_only_release: bool = False
    """The rating is in doubt, so a percentage of it could pass the caps, or there is a `hindrance`."""
    hindrance: str | None = None
    """Why it takes no command for now, and how to mend that."""
    shortest_lease_s: float | None = None
    """The revert timer honours no shorter time. A shorter lease lasts this long instead."""
    longest_lease_s: float | None = None
    shares_timer: bool = False
    """Q has no timer of its own, so commanding it sets and restarts that of the power limit."""
    timer_ends_any_limit: bool = False
    """The revert time is a setting of the device, so ours also ends a limit that another client writes."""
    changes_per_hour: float | None = None
    """The setpoint may live in flash, so the caller should change it no more often than this on average."""
    needs_sign: bool = False
    """The signs of this Q are not documented, and have to be measured. See `NeedsQSigns`."""


@dataclass(frozen=True, slots=True)
class Description:
    """What a device is, and what it can be told to do."""

    ratings: Ratings
    """The device's own, completed and cross-checked with those given to the driver."""
    p_control: Control | None = None
    q_control: Control | None = None
    manufacturer: str | None = None
    model: str | None = None
    serial: str | None = None
    firmware: str | None = None
    profile: str | None = None
    warnings: tuple[str, ...] = ()
    """Sentences for the operator, such as a rating that contradicts the one given."""
    v_nominal_v: float | None = None
    """Line to neutral, if the device states one."""
    positive: Literal["import", "export"] | None = None
    """What a meter's positive power means, if its profile or map says."""
    is_behind_broker: bool = False
    """A broker takes its commands whether or not they arrive, and stays connected when it has gone."""
    derated_from_kw: float | None = None
    """The device's own power rating, if the one given to the driver is lower. Released, it may give this."""
    doubted_ratings: Ratings | None = None
    """Those that it states, if its output contradicts them and its limit is a percentage.

    It takes a limit within them, and obeys the same share of its true rating.
    """

    def lease_s(self, wanted_s: float) -> float:
        """The duration nearest to `wanted_s` that the device's revert timers honour."""
        controls = [each for each in (self.p_control, self.q_control) if each]
        wanted_s = min([wanted_s, *(each.longest_lease_s or wanted_s for each in controls)])
        return max([wanted_s, *(each.shortest_lease_s or 0 for each in controls)])


@dataclass(frozen=True, slots=True)
class InForce:
    """What a device says it is obeying. Fields stay None where its read-back means nothing."""

    p_limit_kw: float | None = None
    """An enabled limit below the rating."""
    p_limit_timer_s: float | None = None
    """The revert time set for that limit; 0 is never."""
    local_curve_on: bool | None = None
    """Whether the inverter's own Volt-VAR curve is enabled."""
    release_is_pending: bool = False
    """A device whose read-back lags has not yet shown that the last release arrived."""
    release_is_contradicted: bool = False
    """It had shown the release, and has since reported a limit that we sent before. Either may be stale."""
    p_limit_is_unknown: bool = False
    """A device that reports its limit only now and then has not done so yet."""
    foreign_p: str | None = None
    """Says which setting shows that someone else governs the power, if one does."""
    foreign_q: str | None = None
    """The same for reactive power."""
    may_hide_setpoint: bool = False
    """The device may be obeying a setpoint that cannot be read back."""
    p_limit_timer_is_ours: bool = field(default=False, compare=False)
    """The `SettingsRecord` names that revert time as one that our writes have left."""


class Device(Protocol):
    """One inverter or meter.

    Building one touches nothing. The caller makes one call at a time, and may cancel it.
    Each call ends by itself within the driver's timeouts. After a DeviceError other than
    DeviceRefusedError, the caller backs off and calls `connect` again.
    Of these methods, only `command` and `set_local_curve` ever write.
    """

    async def connect(self) -> Description:
        """Reach the device and discover it afresh, forgetting what was set up on it."""
        ...

    async def read(self) -> Reading:
        """Take a sample, in one request where the protocol allows."""
        ...

    async def read_in_force(self) -> InForce:
        """Ask which limit and curve are in force."""
        ...

    async def command(self, setpoint: Setpoint, lease: Lease, previous: Setpoint) -> None:
        """Apply `setpoint`, and restart the revert timer of each quantity that has a value.

        `previous` is what the caller may have in force, with NaN for a value that it is not sure of.
        A quantity is released only when it has a value there and none in `setpoint`. With none in both
        it is not touched, since it may be someone else's. With none in `previous`, or after a lapsed
        lease or a new `connect`, the driver sets that quantity up again before it commands it.
        A value that is not finite or leaves the ratings raises ValueError before any write.
        """
        ...

    async def set_local_curve(self, *, on: bool) -> None:
        """Switch the inverter's own Volt-VAR curve, which commanding Q displaces."""
        ...

    async def close(self) -> None:
        """Let go of the link without writing. Never raises, and `connect` may follow.

        Only this forgets the stored settings that were written but cannot be read back.
        """
        ...


@runtime_checkable
class PausesBetweenRequests(Protocol):
    """A device whose poll may take several requests with a pause before each. Other drivers omit this."""

    def pause_left_s(self) -> float:
        """How long a request that is made now would have to wait for that pause."""
        ...


@runtime_checkable
class BeginsReads(Protocol):
    """A device whose usual read needs no task to wait for it, which saves CPU. Other drivers omit this."""

    def begin_read(self, on_end: Callable[[], None]) -> bool:
        """Ask for a sample, or return False if this one needs `read`.

        `on_end` is called when the request has ended in any way, and must not raise. Until then the read
        counts as the caller's one call, which only `connect` and `close` cancel.
        """
        ...

    def take_reading(self) -> Reading | None:
        """Call this in `on_end`. After None, the next call must be `read`, which handles the trouble."""
        ...


class QSigns(NamedTuple):
    """Each is 1 if the device counts injected Q as positive there, and otherwise -1."""

    setpoint: int = 1
    reading: int = 1


FindQSigns = Callable[[str | None], QSigns | None]
"""Gives the signs that were measured on the device with that serial number, if they were."""


@runtime_checkable
class NeedsQSigns(Protocol):
    """A device that may refuse to command Q until its signs are known. Other drivers omit this."""

    def use_q_signs(self, find: FindQSigns) -> None:
        """It takes effect with the next `connect`."""
        ...


@runtime_checkable
class ChecksRating(Protocol):
    """A device that takes percentages of a rating which may be misread. Other drivers omit this."""

    def recall_rating(self, rated_kw: float) -> None:
        """Its output bore this rating out in an earlier run. It takes effect with the next `connect`."""
        ...


def bears_out(p_kw: float | None, rated_kw: float) -> bool:
    """Whether the output shows that the rating is not far too high."""
    return (p_kw or 0) > SUSPICIOUS_SHARE * rated_kw


class Original(NamedTuple):
    """What one setting held before we changed it, in the device's raw numbers."""

    found: float | None
    """None if it could not be read."""
    ours: tuple[float, ...]
    """The values that our writes may have left in it. Any other was put there by someone else."""


Originals = Mapping[str, Original]
"""By the driver's own name for each setting."""


class SettingsRecord(Protocol):
    """Where a driver keeps the originals of one quantity's settings, so that they outlive the process."""

    @property
    def originals(self) -> Originals: ...

    @property
    def is_incomplete(self) -> bool:
        """An earlier run left this quantity commanded, and recorded no originals."""
        ...

    @property
    def is_displaced(self) -> bool:
        """Someone else's limit has replaced ours, and our revert time or fallback would act on it."""
        ...

    async def save(self, originals: Originals) -> None:
        """Return once a power cut would not lose them, or raise DeviceRefusedError and change nothing."""
        ...

    def relax(self, originals: Originals) -> None:
        """Like `save`, for a change that only gives something up and so may reach the disk later."""
        ...


@runtime_checkable
class RemembersReports(Protocol):
    """A device that tells something too seldom to be asked again after a reload. Other drivers omit this."""

    def carry_on_from(self, earlier: Device) -> None:
        """Keep what the same device has told the driver that this one replaces."""
        ...


@runtime_checkable
class StoresSettings(Protocol):
    """A device whose settings have to be changed before it takes commands. Other drivers omit this.

    Its `command` saves each setting's original in the record before it writes that setting.
    """

    def use_records(self, p: SettingsRecord, q: SettingsRecord) -> None: ...

    async def restore_settings(self, quantity: Quantity) -> None:
        """After a release, put back each setting that nobody else has changed, and empty the record."""
        ...
