"""What differs between makes, as data: `sunspec.toml`, and the register maps in `maps/`."""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

from device_drivers.contract import Reading
from device_drivers.phases import with_power_reversed

_FOLDER = Path(__file__).parent

Enable = Literal["each_write", "once", "toggle"]
QBase = Literal["var", "w_max", "var_max", "va_max", "var_available"]


class OwnMap(NamedTuple):
    """A shipped register map that the same device serves at another unit id."""

    name: str
    unit_offset: int
    serial_address: int
    """A uint32 on that map. It must equal model 1's serial number, or the unit is another device."""
    warning: str
    """For a device on which the map cannot be read."""


@dataclass(frozen=True, slots=True)
class Profile:
    """The defaults are the generic profile. docs/modbus.md explains each field."""

    name: str = "generic"
    makes: tuple[str, ...] = ()
    """Whole words of the manufacturer's name, in lower case."""
    warning: str | None = None
    own_map: OwnMap | None = None
    controllable: bool = True
    enable: Enable = "each_write"
    write_function: int | None = None
    read_back: bool = True
    revert_timer: bool = True
    polling_renews_lease: bool = False
    refusal_advice: str = "check that it allows control over Modbus"
    p_floor_pct: float = 0.0
    q_base: QBase | None = None
    trust_ratings: bool = True
    invert_p_reading: bool = False
    invert_q_reading: bool = False
    invert_q_setpoint: bool = False
    meter_positive: Literal["import", "export"] | None = None
    """What positive power means in this make's meter models."""

    def with_signs(self, reading: Reading) -> Reading:
        return with_power_reversed(reading, p=self.invert_p_reading, q=self.invert_q_reading)


@cache
def profiles() -> dict[str, Profile]:
    tables = tomllib.loads((_FOLDER / "sunspec.toml").read_text(encoding="utf-8"))
    for table in tables.values():
        if "own_map" in table:
            table["own_map"] = OwnMap(**table["own_map"])
    return {name: Profile(name, tuple(table.pop("makes", ())), **table) for name, table in tables.items()}


def profile_for(manufacturer: str | None) -> Profile:
    words = set(re.findall(r"[a-z]+", (manufacturer or "").lower()))
    return next(
        (each for each in profiles().values() if words.intersection(each.makes)), profiles()["generic"]
    )


@cache
def shipped_maps() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_FOLDER / "maps").glob("*.toml"))}
