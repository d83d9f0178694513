"""Register images for the tests: captured ones, and ones built from pysunspec2's own model definitions."""

import json
import struct
from contextlib import asynccontextmanager
from functools import cache
from importlib.resources import files

from edge_ctrl.config.devices import InverterConfig, MeterConfig
from edge_ctrl.runtime.devices.factory import DriverFactory
from tests.modbus.peer import serving

CAPTURES = (
    "dersec_emulator_7xx",
    "franklinwh_agate_7xx",
    "kaco_blueplanet_86tl3",
    "sma_sb36_2025_day",
    "sma_sb36_2025_night",
    "solaredge_se17k",
)
_CODES = {"int16": "h", "sunssf": "h", "pad": "h", "int32": "i", "float32": "f"}
_MISSING = {"h": -0x8000, "i": -0x8000_0000, "f": float("nan"), "H": 0xFFFF, "I": 0xFFFF_FFFF, "Q": 0}


def capture(shared_dir, name):
    image = json.loads((shared_dir / "devices" / f"{name}.json").read_text())
    return dict(enumerate(image["registers"], image["base"])), image


@cache
def official_points(model_id):
    """Offset, size and type by name."""
    definition = json.loads((files("sunspec2") / "models" / "json" / f"model_{model_id}.json").read_text())
    points, offset = {}, 0
    for point in definition["group"]["points"]:
        points[point["name"]] = offset, point["size"], point["type"]
        offset += point["size"]
    return points


def struct_code(size, kind):
    return _CODES.get(kind) or {1: "H", 2: "I", 4: "Q"}[size]


def words(size, kind, raw):
    if kind == "string":
        data = (raw or "").encode().ljust(2 * size, b"\0")
    else:
        code = struct_code(size, kind)
        data = struct.pack(f">{code}", _MISSING[code] if raw is None else raw)
    return struct.unpack(f">{size}H", data)


class Image(dict):
    """Registers by address. Each model is an id and its raw values; other points are not implemented."""

    def __init__(self, *models, base=40000, end=(0xFFFF, 0)):
        self.starts = {}
        content = [0x5375, 0x6E53]
        for model_id, values in models:
            self.starts[model_id] = base + len(content)
            points = official_points(model_id)
            length = values.get("L", sum(size for _, size, _ in points.values()) - 2)
            values = {**values, "ID": model_id, "L": length}
            assert values.keys() <= points.keys()
            body = [word for name, (_, *form) in points.items() for word in words(*form, values.get(name))]
            content += body[: length + 2]
        super().__init__(enumerate([*content, *end], base))

    def at(self, model_id, name):
        return self.starts[model_id] + official_points(model_id)[name][0]

    def put(self, model_id, **values):
        for name, raw in values.items():
            self.update(enumerate(words(*official_points(model_id)[name][1:], raw), self.at(model_id, name)))

    def raw(self, model_id, name):
        _, size, kind = official_points(model_id)[name]
        data = b"".join(self[self.at(model_id, name) + index].to_bytes(2) for index in range(size))
        return struct.unpack(f">{struct_code(size, kind)}", data)[0]

    def names(self, writes):
        """The point at which each write starts, with its words."""
        by_address = {
            self.at(model_id, name): name for model_id in self.starts for name in official_points(model_id)
        }
        return [(by_address[address], *values) for address, *values in writes]


# A 10 kW inverter at 231 V that produces 7 kW. It can inject 4 kvar and absorb 5.
# fmt: off
USUAL = {
    1: {"Mn": "Acme", "Md": "A10", "SN": "17", "Vr": "1.0"},
    103: {"PhVphA": 2300, "PhVphB": 2310, "PhVphC": 2320, "V_SF": -1, "W": 7000, "W_SF": 0, "VAr": -400,
          "VAr_SF": 0, "Hz": 5001, "Hz_SF": -2, "St": 4},
    120: {"WRtg": 1100, "WRtg_SF": 1, "VARtg": 1100, "VARtg_SF": 1, "VArRtgQ1": 400, "VArRtgQ4": -500,
          "VArRtg_SF": 1},
    121: {"WMax": 10000, "WMax_SF": 0, "VRef": 230, "VRef_SF": 0},
    123: {"Conn": 1, "WMaxLimPct": 1000, "WMaxLimPct_WinTms": 0, "WMaxLimPct_RvrtTms": 0, "WMaxLim_Ena": 0,
          "WMaxLimPct_SF": -1, "VArWMaxPct": 0, "VArMaxPct": 0, "VArPct_RvrtTms": 0, "VArPct_Mod": 1,
          "VArPct_Ena": 0, "VArPct_SF": -1},
    126: {"ModEna": 1},
    701: {"ACType": 2, "St": 1, "InvSt": 3, "ConnSt": 1, "VL1": 2300, "VL2": 2310, "VL3": 2320, "V_SF": -1,
          "W": 7000, "W_SF": 0, "Var": -400, "Var_SF": 0, "Hz": 50010, "Hz_SF": -3},
    702: {"WMaxRtg": 11000, "WMax": 10000, "W_SF": 0, "VAMaxRtg": 11000, "VA_SF": 0, "VarMaxInjRtg": 4000,
          "VarMaxAbsRtg": 5000, "Var_SF": 0, "VNomRtg": 400, "V_SF": 0},
    704: {"WMaxLimPctEna": 0, "WMaxLimPct": 1000, "WMaxLimPctRvrt": 0, "WMaxLimPctEnaRvrt": 0,
          "WMaxLimPctRvrtTms": 0, "WMaxLimPct_SF": -1, "VarSetEna": 0, "VarSetMod": 4, "VarSet": 0,
          "VarSetRvrt": 0, "VarSetPct": 0, "VarSetPctRvrt": 0, "VarSetEnaRvrt": 0, "VarSetRvrtTms": 0,
          "VarSet_SF": 0, "VarSetPct_SF": -1},
    705: {"Ena": 1},
    203: {"PhVphA": 2280, "PhVphB": 2290, "PhVphC": 2300, "V_SF": -1, "W": -300, "W_SF": 1, "VAR": 50,
          "VAR_SF": 0},
}
# fmt: on
LEGACY, DER = (1, 103, 120, 121, 123, 126), (1, 701, 702, 704, 705)


def image_of(model_ids=LEGACY, changes=None, **options):
    return Image(
        *((each, {**USUAL.get(each, {}), **(changes or {}).get(each, {})}) for each in model_ids), **options
    )


def entry(url, *, meter=False, **keys):
    config = (MeterConfig if meter else InverterConfig).model_validate(
        {"name": "pv", "url": url, "v_nominal_v": 230, **keys}
    )
    assert not list(config.conflicts())
    return config


@asynccontextmanager
async def site_of(units, *, rtu=False):
    """A peer that serves `units`, and a function that builds a device on it from site keys."""
    async with serving(units, rtu=rtu) as peer:
        drivers = DriverFactory()
        try:
            yield peer, lambda **keys: drivers.build(entry(peer.url, **keys))
        finally:
            await drivers.close()


@asynccontextmanager
async def device_on(registers, *, rtu=False, **keys):
    async with site_of({1: registers}, rtu=rtu) as (peer, build):
        yield peer, build(**keys)
