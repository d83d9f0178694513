"""The `[[inverter]]` and `[[meter]]` tables."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from device_drivers.contract import Ratings
from edge_ctrl.config.connections.keys import ConnectionKeys
from edge_ctrl.config.limits import MeterLimits
from edge_ctrl.config.section import Conflict

_LARGEST_RATING_KW = 1e6
_Rating = Annotated[float, Field(gt=0, le=_LARGEST_RATING_KW)]
_Magnitude = Annotated[float, Field(ge=0, le=_LARGEST_RATING_KW)]


def _usable_name(name: str) -> str:
    name = name.strip()
    if not 0 < len(name) <= 64 or not name.isprintable():
        raise ValueError("must be 1 to 64 printable characters")
    return name


Name = Annotated[str, AfterValidator(_usable_name)]


class DeviceConfig(ConnectionKeys):
    """The keys that meters and inverters share."""

    name: Name
    v_nominal_v: float = Field(ge=10, le=1e6)
    v_offset_pu: float = Field(0.0, ge=-0.1, le=0.1)
    """Added to each of its voltages."""
    ignore_voltage: bool = False
    """Its voltages are shown and recorded, but not held in the band."""

    def given_ratings(self) -> Ratings:
        return Ratings()


class MeterConfig(DeviceConfig, MeterLimits):
    positive: Literal["import", "export"] | None = None
    """What the device's positive power means. By default its profile says, or else it is import."""


class InverterConfig(DeviceConfig):
    mode: Literal["active", "shadow"] | None = None
    """Set to "shadow" to leave this inverter out of an active site."""
    allow_no_revert: bool = False
    weight: float = Field(1.0, ge=1e-3, le=1e3)

    rated_kw: _Rating | None = None
    rated_kva: _Rating | None = None
    q_max_kvar: _Magnitude | None = None
    q_min_kvar: float | None = Field(None, le=0, ge=-_LARGEST_RATING_KW)
    """By default, minus `q_max_kvar`."""
    p_min_kw: _Magnitude | None = None
    p_max_kw: _Magnitude | None = None
    p_ramp_kw_per_s: _Rating | None = None
    q_ramp_kvar_per_s: _Rating | None = None

    fallback_p_kw: _Magnitude | None = None
    fallback_q_kvar: float | None = None

    def given_ratings(self) -> Ratings:
        return Ratings(
            rated_kw=self.rated_kw,
            rated_kva=self.rated_kva,
            q_inject_kvar=self.q_max_kvar,
            q_absorb_kvar=self.q_max_kvar if self.q_min_kvar is None else -self.q_min_kvar,
        )

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        if self.driver == "mqtt":
            yield from self.mqtt_inverter_conflicts(self.rated_kw)
        for lower, upper in _ORDERED_KEYS:
            low, high = getattr(self, lower), getattr(self, upper)
            if low is not None and high is not None and low > high:
                cause = f"{lower} ({low:g}) is above {upper} ({high:g})"
                yield Conflict(lower, cause, "Correct one of the two.")
        absorb_kvar = self.given_ratings().q_absorb_kvar
        if absorb_kvar is not None and (self.fallback_q_kvar or 0) < -absorb_kvar:
            cause = f"fallback_q_kvar ({self.fallback_q_kvar:g}) absorbs more than {absorb_kvar:g} kvar"
            yield Conflict("fallback_q_kvar", cause, "Keep it within the inverter's range.")


_ORDERED_KEYS = (
    ("p_min_kw", "p_max_kw"),
    ("p_min_kw", "rated_kw"),
    ("p_max_kw", "rated_kw"),
    ("q_max_kvar", "rated_kva"),
    ("p_min_kw", "fallback_p_kw"),
    ("fallback_p_kw", "p_max_kw"),
    ("fallback_p_kw", "rated_kw"),
    ("fallback_q_kvar", "q_max_kvar"),
)


def repeated_names(names: Sequence[str]) -> Iterator[Conflict]:
    """Find names that differ at most in letter case, which CSV tables could not tell apart."""
    seen: set[str] = set()
    for name in names:
        if name.casefold() in seen:
            yield Conflict("name", f'the name "{name}" is used twice', "Give each device its own.")
        seen.add(name.casefold())


def repeated_addresses(devices: Sequence[DeviceConfig]) -> Iterator[Conflict]:
    by_address: dict[str, DeviceConfig] = {}
    for device in devices:
        first = by_address.setdefault(device.address(), device)
        if first is not device:
            cause = f'"{device.name}" and "{first.name}" are the same device, {device.address()}'
            yield Conflict("url", cause, "Correct the address of one, or remove it.")
