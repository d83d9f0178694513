"""The connection keys of a Modbus device."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from device_drivers.modbus.registers import LAST_ADDRESS, LONGEST_READ
from device_drivers.modbus.sunspec.models import POINTS
from device_drivers.modbus.transport.endpoint import URL_FORMS, parse_endpoint
from device_drivers.profiles import Enable, QBase, profiles, shipped_maps
from edge_ctrl.config.section import Conflict, FilePath, Section
from edge_ctrl.config.toml.reader import validate_toml
from edge_ctrl.config.toml.syntax import parse_toml
from edge_ctrl.problems import InputError, suggest

LAST_RTU_UNIT = 247
_SUNSPEC_KEYS = ("profile", "subdevice", "model_addresses")

Address = Annotated[int, Field(ge=0, lt=LAST_ADDRESS)]


def _shipped_or_given(value: object) -> object:
    return shipped_maps().get(value.strip().lower(), value) if isinstance(value, str) else value


class Quirks(Section):
    """Overrides of single fields of a profile."""

    enable: Enable | None = None
    write_function: Literal[6, 16] | None = None
    read_back: bool | None = None
    revert_timer: bool | None = None
    polling_renews_lease: bool | None = None
    refusal_advice: str | None = None
    p_floor_pct: float | None = Field(None, ge=0, le=100)
    q_base: QBase | None = None
    trust_ratings: bool | None = None
    invert_p_reading: bool | None = None
    invert_q_reading: bool | None = None
    invert_q_setpoint: bool | None = None

    def overrides(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.model_fields_set}


class LinkKeys(Section):
    """A register map's `[link]` table has these keys too, as defaults for the devices that use it."""

    unit: int = Field(1, ge=0, le=255)
    timeout_s: float | None = Field(None, ge=0.01, le=60)
    request_gap_s: float = Field(0.0, ge=0, le=60)
    connect_delay_s: float = Field(0.0, ge=0, le=60)
    max_read_registers: int = Field(LONGEST_READ, ge=16, le=LONGEST_READ)


def _link_defaults(given: object, folder: Path) -> dict[str, Any]:
    """A map that cannot be read gives none, and is reported where the driver is built."""
    path = _shipped_or_given(given)
    if isinstance(path, str) and path.strip() and "\0" not in path:
        path = folder / path.strip()
    if isinstance(path, Path):
        with suppress(InputError):
            link = next((table for key, table in parse_toml(path).items() if key.lower() == "link"), None)
            if isinstance(link, dict):
                return validate_toml(link, LinkKeys, path).model_dump(exclude_unset=True)
    return {}


class ModbusKeys(LinkKeys):
    quirks: Quirks | None = None

    profile: str | None = None
    subdevice: int | None = Field(None, ge=1, le=100)
    model_addresses: dict[str, Address] | None = None

    register_map: Annotated[FilePath, BeforeValidator(_shipped_or_given)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_the_map_s_defaults(cls, keys: Any, info: ValidationInfo) -> Any:
        """They are settled here because the unit id is part of the address that the journal holds."""
        if not isinstance(keys, dict) or keys.get("register_map") is None or keys.get("driver") == "mqtt":
            return keys
        folder = (info.context or {}).get("folder", Path())
        return {"driver": "registers", **_link_defaults(keys["register_map"], folder), **keys}

    def modbus_conflicts(self, driver: str, url: str) -> Iterator[Conflict]:
        try:
            endpoint = parse_endpoint(url)
        except ValueError as error:
            yield Conflict("url", f"url {error}", f"Write it as {URL_FORMS}.")
        else:
            if endpoint.rtu_framing and not 1 <= self.unit <= LAST_RTU_UNIT:
                cause = f"unit {self.unit} is {'reserved' if self.unit else 'a broadcast'} on RTU"
                yield Conflict("unit", cause, f"Give the device's own, from 1 to {LAST_RTU_UNIT}.")
        yield from self._map_conflicts() if driver == "registers" else self._sunspec_conflicts()

    def _map_conflicts(self) -> Iterator[Conflict]:
        path, mend = (
            self.register_map,
            f"Name a map file, or a map that is shipped: {', '.join(shipped_maps())}.",
        )
        if path is None:
            yield Conflict("register_map", 'driver "registers" needs register_map', mend)
        elif not path.suffix and not os.path.lexists(path):
            cause = f'register_map "{path.name}" is neither a shipped map nor a file'
            yield Conflict("register_map", cause, suggest(path.name, shipped_maps(), mend))
        given = [key for key in _SUNSPEC_KEYS if key in self.model_fields_set]
        for key in given + (["q_base"] if self.quirks and self.quirks.q_base else []):
            yield Conflict(key, f'{key} is for SunSpec devices, but the driver is "registers"', "Remove it.")

    def _sunspec_conflicts(self) -> Iterator[Conflict]:
        if self.register_map is not None:
            cause = 'register_map has no effect with the driver "sunspec"'
            yield Conflict("register_map", cause, 'Set driver = "registers", or remove the key.')
        if self.profile is not None and self.profile.lower() not in profiles():
            mend = suggest(self.profile, profiles(), f"Choose from {', '.join(profiles())}.")
            yield Conflict("profile", f'there is no profile "{self.profile}"', mend)
        known = [str(model_id) for model_id in sorted(POINTS)]
        for name in self.model_addresses or ():
            if name not in known:
                cause = f'model_addresses names "{name}", which is no model that the driver reads'
                yield Conflict("model_addresses", cause, f"Choose from {', '.join(known)}.")

    def modbus_address(self, url: str) -> str:
        """The device's identity. Journals on disk hold this text, so its format must not change."""
        with suppress(ValueError):
            url = parse_endpoint(url).place
        return f"{url} unit {self.unit}" + (
            f" subdevice {self.subdevice}" if (self.subdevice or 1) > 1 else ""
        )
