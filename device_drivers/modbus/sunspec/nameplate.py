"""Ratings from models 120 and 121, or 702. A setting comes before the rating that it defaults to."""

from collections.abc import Iterable
from typing import NamedTuple

from device_drivers.contract import Ratings
from device_drivers.modbus.commands.control_point import Held
from device_drivers.modbus.sunspec.block import Block, read_block
from device_drivers.modbus.sunspec.chain import Models
from device_drivers.modbus.sunspec.decoding import LINE_TO_NEUTRAL
from device_drivers.modbus.transport.unit import Unit

_MAX_W_BIT, _FIXED_VAR_BIT = 1, 4


class Nameplate(NamedTuple):
    ratings: Ratings
    v_nominal_v: float | None
    sources: Held
    """The registers behind the ratings, as they were read."""
    offers_p: bool = True
    offers_q: bool = True
    doubt: str | None = None
    """Why the power rating that the device gives is not the one in `ratings`."""
    bases: Ratings = Ratings()
    """What percentages refer to, once the ratings have been checked and completed."""


async def read_legacy_nameplate(unit: Unit, models: Models) -> Nameplate:
    rating, setting = await read_block(unit, models.get(120)), await read_block(unit, models.get(121))
    ratings, sources = _first_given(
        [
            [(setting, "WMax", "WMax_SF"), (rating, "WRtg", "WRtg_SF")],
            [(setting, "VAMax", "VAMax_SF"), (rating, "VARtg", "VARtg_SF")],
            [(setting, "VArMaxQ1", "VArMax_SF"), (rating, "VArRtgQ1", "VArRtg_SF")],
            [(setting, "VArMaxQ4", "VArMax_SF"), (rating, "VArRtgQ4", "VArRtg_SF")],
        ]
    )
    return Nameplate(ratings, _magnitude(setting, "VRef", "VRef_SF"), sources)


async def read_der_nameplate(unit: Unit, models: Models, phases: int) -> Nameplate:
    block = await read_block(unit, models.get(702))
    points = (("WMax", "W_SF"), ("VAMax", "VA_SF"), ("VarMaxInj", "Var_SF"), ("VarMaxAbs", "Var_SF"))
    ratings, sources = _first_given([(block, name, sf), (block, f"{name}Rtg", sf)] for name, sf in points)
    line_v = _magnitude(block, "VNom", "V_SF") or _magnitude(block, "VNomRtg", "V_SF")
    nominal_v = line_v * LINE_TO_NEUTRAL[phases] if line_v and phases else None
    # A device that lists no mode at all has not filled the point in.
    modes = int(block.raw("CtrlModes") or _MAX_W_BIT | _FIXED_VAR_BIT)
    return Nameplate(ratings, nominal_v, sources, bool(modes & _MAX_W_BIT), bool(modes & _FIXED_VAR_BIT))


def _first_given(candidates: Iterable[list[tuple[Block, str, str]]]) -> tuple[Ratings, Held]:
    """For each rating, the first of its points that has a value. Also the registers that this rests on."""
    values: list[float | None] = []
    sources: Held = {}
    for points in candidates:
        for block, name, scale_factor in points:
            readable = (each for each in (name, scale_factor) if block.registers.get(each) in block.contents)
            sources |= {block.registers[each]: block.raw(each) for each in readable}
            if value := _kilo(block, name, scale_factor):
                break
        values.append(value)
    return Ratings(*values), sources


def _magnitude(block: Block, name: str, scale_factor: str) -> float | None:
    """Makes disagree on the sign of absorption. 0 is missing, and -1 the mark for the wrong type."""
    raw, factor = block.raw(name), block.factor(scale_factor)
    return None if raw is None or raw in (0, -1) or factor is None else abs(raw) * factor


def _kilo(block: Block, name: str, scale_factor: str) -> float | None:
    magnitude = _magnitude(block, name, scale_factor)
    return None if magnitude is None else float(f"{magnitude / 1000:.9g}")
