"""The SunSpec points that the driver uses. An offset counts from the model's ID register."""

from typing import NamedTuple

from device_drivers.modbus.registers import NumberType


class Point(NamedTuple):
    offset: int
    type: NumberType
    """Enumerations and bit fields are unsigned here, and scale factors int16."""


def _points(**offsets_by_type: dict[str, int]) -> dict[str, Point]:
    types: tuple[NumberType, ...] = ("uint16", "int16", "uint32", "int32", "float32")
    points = {name: Point(at, kind) for kind in types for name, at in offsets_by_type.get(kind, {}).items()}
    return dict(sorted(points.items(), key=lambda item: item[1].offset))


COMMON = 1
COMMON_TEXTS = {"Mn": (2, 16), "Md": (18, 16), "Vr": (42, 8), "SN": (50, 16)}
"""Offset and size."""

# In order of preference: the shortest read first.
INVERTER_MODELS = (103, 102, 101, 113, 112, 111, 701)
METER_MODELS = (203, 204, 202, 201, 213, 214, 212, 211)

# fmt: off
_INVERTER = _points(
    uint16={"PPVphAB": 7, "PPVphBC": 8, "PPVphCA": 9, "PhVphA": 10, "PhVphB": 11, "PhVphC": 12,
            "Hz": 16, "St": 38},
    int16={"V_SF": 13, "W": 14, "W_SF": 15, "Hz_SF": 17, "VAr": 20, "VAr_SF": 21},
)
_FLOAT_INVERTER = _points(
    float32={"PPVphAB": 10, "PPVphBC": 12, "PPVphCA": 14, "PhVphA": 16, "PhVphB": 18, "PhVphC": 20,
             "W": 22, "Hz": 24, "VAr": 28},
    uint16={"St": 48},
)
_METER = _points(
    int16={"A": 2, "AphA": 3, "AphB": 4, "AphC": 5, "A_SF": 6,
           "PhV": 7, "PhVphA": 8, "PhVphB": 9, "PhVphC": 10, "PPV": 11,
           "PPVphAB": 12, "PPVphBC": 13, "PPVphCA": 14, "V_SF": 15, "Hz": 16, "Hz_SF": 17,
           "W": 18, "WphA": 19, "WphB": 20, "WphC": 21, "W_SF": 22,
           "VAR": 28, "VARphA": 29, "VARphB": 30, "VARphC": 31, "VAR_SF": 32},
)
# Models 202 to 204 have other names for the same three points.
_POLYPHASE_METER = {name.replace("PPVph", "PhVph"): point for name, point in _METER.items()}
_FLOAT_METER = _points(
    float32={"A": 2, "AphA": 4, "AphB": 6, "AphC": 8,
             "PhV": 10, "PhVphA": 12, "PhVphB": 14, "PhVphC": 16, "PPV": 18,
             "PPVphAB": 20, "PPVphBC": 22, "PPVphCA": 24, "Hz": 26,
             "W": 28, "WphA": 30, "WphB": 32, "WphC": 34,
             "VAR": 44, "VARphA": 46, "VARphB": 48, "VARphC": 50},
)

POINTS: dict[int, dict[str, Point]] = {
    **dict.fromkeys((101, 102, 103), _INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    201: _METER,
    **dict.fromkeys((202, 203, 204), _POLYPHASE_METER),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    120: _points(
        uint16={"WRtg": 3, "VARtg": 5},
        int16={"WRtg_SF": 4, "VARtg_SF": 6, "VArRtgQ1": 7, "VArRtgQ4": 10, "VArRtg_SF": 11},
    ),
    121: _points(
        uint16={"WMax": 2, "VRef": 3, "VAMax": 7},
        int16={"VArMaxQ1": 8, "VArMaxQ4": 11, "WMax_SF": 22, "VRef_SF": 23, "VAMax_SF": 26, "VArMax_SF": 27},
    ),
    123: _points(
        uint16={"WMaxLimPct": 5, "WMaxLimPct_WinTms": 6, "WMaxLimPct_RvrtTms": 7, "WMaxLim_Ena": 9,
                "OutPFSet_Ena": 14, "VArPct_WinTms": 18, "VArPct_RvrtTms": 19, "VArPct_Mod": 21,
                "VArPct_Ena": 22},
        int16={"OutPFSet": 10, "VArWMaxPct": 15, "VArMaxPct": 16, "VArAvalPct": 17, "WMaxLimPct_SF": 23,
               "OutPFSet_SF": 24, "VArPct_SF": 25},
    ),
    126: _points(uint16={"ModEna": 3}),
    701: _points(
        uint16={"ACType": 2, "St": 3, "InvSt": 4, "ConnSt": 5, "LLV": 15, "LNV": 16,
                "VL1L2": 46, "VL1": 47, "VL2L3": 69, "VL2": 70, "VL3L1": 92, "VL3": 93},
        int16={"W": 10, "Var": 12, "A": 14, "WL1": 41, "VarL1": 43, "AL1": 45,
               "WL2": 64, "VarL2": 66, "AL2": 68, "WL3": 87, "VarL3": 89, "AL3": 91,
               "A_SF": 113, "V_SF": 114, "Hz_SF": 115, "W_SF": 116, "Var_SF": 119},
        uint32={"Hz": 17},
    ),
    702: _points(
        uint16={"WMaxRtg": 2, "VAMaxRtg": 7, "VarMaxInjRtg": 8, "VarMaxAbsRtg": 9, "VNomRtg": 14,
                "WMax": 26, "VAMax": 31, "VarMaxInj": 32, "VarMaxAbs": 33, "VNom": 38},
        int16={"W_SF": 45, "VA_SF": 47, "Var_SF": 48, "V_SF": 49},
        uint32={"CtrlModes": 23},
    ),
    704: _points(
        uint16={"PFWInjEna": 2, "WMaxLimPctEna": 14, "WMaxLimPct": 15, "WMaxLimPctRvrt": 16,
                "WMaxLimPctEnaRvrt": 17, "VarSetEna": 35, "VarSetMod": 36, "VarSetEnaRvrt": 44},
        int16={"VarSetPct": 42, "VarSetPctRvrt": 43, "WMaxLimPct_SF": 54, "VarSet_SF": 57,
               "VarSetPct_SF": 58},
        uint32={"WMaxLimPctRvrtTms": 18, "VarSetRvrtTms": 45},
        int32={"VarSet": 38, "VarSetRvrt": 40},
    ),
    705: _points(uint16={"Ena": 2}),
}
# fmt: on

FACTORS = {exponent: 10.0**exponent for exponent in range(-10, 11)}
"""By scale factor. Any other, the mark of a missing one included, makes its values meaningless."""
