"""The points of each SunSpec model, in order."""

from functools import cache

from simulators.modbus.bank import ENCODINGS, ServedBlock, ServedPoint

CURVE_POINTS_705 = 4


def _each(pattern: str, *parts: object) -> str:
    return "".join(pattern.format(part) for part in parts)


# A run of points is "TYPE[/SCALE FACTOR] NAME...", and a string's type is followed by its registers.
_COMMON = "string:16 Mn Md; string:8 Opt Vr; string:16 SN; uint16 DA; pad Pad"

_EVENTS = "enum16 St StVnd; bitfield32 Evt1 Evt2 EvtVnd1 EvtVnd2 EvtVnd3 EvtVnd4"
_INVERTER = f"""
    uint16/A_SF A AphA AphB AphC; sunssf A_SF;
    uint16/V_SF PPVphAB PPVphBC PPVphCA PhVphA PhVphB PhVphC; sunssf V_SF;
    int16/W_SF W; sunssf W_SF; uint16/Hz_SF Hz; sunssf Hz_SF;
    {_each("int16/{0}_SF {0}; sunssf {0}_SF;", "VA", "VAr", "PF")}
    acc32/WH_SF WH; sunssf WH_SF; {_each("uint16/{0}_SF {0}; sunssf {0}_SF;", "DCA", "DCV")}
    int16/DCW_SF DCW; sunssf DCW_SF; int16/Tmp_SF TmpCab TmpSnk TmpTrns TmpOt; sunssf Tmp_SF; {_EVENTS}
"""
_FLOAT_INVERTER = f"""
    float32 A AphA AphB AphC PPVphAB PPVphBC PPVphCA PhVphA PhVphB PhVphC W Hz VA VAr PF WH
        DCA DCV DCW TmpCab TmpSnk TmpTrns TmpOt; {_EVENTS}
"""

_NAMEPLATE = f"""
    enum16 DERTyp; {_each("uint16/{0}_SF {0}; sunssf {0}_SF;", "WRtg", "VARtg")}
    int16/VArRtg_SF VArRtgQ1 VArRtgQ2 VArRtgQ3 VArRtgQ4; sunssf VArRtg_SF;
    uint16/ARtg_SF ARtg; sunssf ARtg_SF;
    int16/PFRtg_SF PFRtgQ1 PFRtgQ2 PFRtgQ3 PFRtgQ4; sunssf PFRtg_SF;
    {_each("uint16/{0}_SF {0}; sunssf {0}_SF;", "WHRtg", "AhrRtg", "MaxChaRte", "MaxDisChaRte")} pad Pad
"""
_SETTINGS = """
    uint16/WMax_SF WMax; uint16/VRef_SF VRef; int16/VRefOfs_SF VRefOfs; uint16/VMinMax_SF VMax VMin;
    uint16/VAMax_SF VAMax; int16/VArMax_SF VArMaxQ1 VArMaxQ2 VArMaxQ3 VArMaxQ4; uint16/WGra_SF WGra;
    int16/PFMin_SF PFMinQ1 PFMinQ2 PFMinQ3 PFMinQ4; enum16 VArAct ClcTotVA;
    uint16/MaxRmpRte_SF MaxRmpRte; uint16/ECPNomHz_SF ECPNomHz; enum16 ConnPh;
    sunssf WMax_SF VRef_SF VRefOfs_SF VMinMax_SF VAMax_SF VArMax_SF WGra_SF PFMin_SF MaxRmpRte_SF ECPNomHz_SF
"""
_STATUS = """
    bitfield16 PVConn StorConn ECPConn; acc64 ActWh ActVAh ActVArhQ1 ActVArhQ2 ActVArhQ3 ActVArhQ4;
    int16/VArAval_SF VArAval; sunssf VArAval_SF; uint16/WAval_SF WAval; sunssf WAval_SF;
    bitfield32 StSetLimMsk StActCtl; string:4 TmSrc; uint32 Tms; bitfield16 RtSt;
    uint16/Ris_SF Ris; sunssf Ris_SF
"""
_TIMES = "uint16 {0}_WinTms {0}_RvrtTms {0}_RmpTms;"
_CONTROLS = f"""
    uint16 Conn_WinTms Conn_RvrtTms; enum16 Conn;
    uint16/WMaxLimPct_SF WMaxLimPct; {_each(_TIMES, "WMaxLimPct")} enum16 WMaxLim_Ena;
    int16/OutPFSet_SF OutPFSet; {_each(_TIMES, "OutPFSet")} enum16 OutPFSet_Ena;
    int16/VArPct_SF VArWMaxPct VArMaxPct VArAvalPct; {_each(_TIMES, "VArPct")} enum16 VArPct_Mod VArPct_Ena;
    sunssf WMaxLimPct_SF OutPFSet_SF VArPct_SF
"""
_STATIC_VOLT_VAR = f"""
    uint16 ActCrv; bitfield16 ModEna; uint16 WinTms RvrtTms RmpTms NCrv NPt;
    sunssf V_SF DeptRef_SF RmpIncDec_SF; uint16 curve.ActPt; enum16 curve.DeptRef;
    {_each("uint16/V_SF curve.V{0}; int16/DeptRef_SF curve.VAr{0};", *range(1, 21))}
    string:8 curve.CrvNam; uint16 curve.RmpTms; uint16/RmpIncDec_SF curve.RmpDecTmm curve.RmpIncTmm;
    enum16 curve.ReadOnly
"""

_BY_PHASE = " {0} {0}PhA {0}PhB {0}PhC"
_METER = f"""
    int16/A_SF A AphA AphB AphC; sunssf A_SF;
    int16/V_SF PhV PhVphA PhVphB PhVphC PPV PhVphAB PhVphBC PhVphCA; sunssf V_SF;
    int16/Hz_SF Hz; sunssf Hz_SF;
    {_each("int16/{0}_SF {0} {0}phA {0}phB {0}phC; sunssf {0}_SF;", "W", "VA", "VAR", "PF")}
    acc32/TotWh_SF {_each(_BY_PHASE, "TotWhExp", "TotWhImp")}; sunssf TotWh_SF;
    acc32/TotVAh_SF {_each(_BY_PHASE, "TotVAhExp", "TotVAhImp")}; sunssf TotVAh_SF;
    acc32/TotVArh_SF {_each(_BY_PHASE, "TotVArhImpQ1", "TotVArhImpQ2", "TotVArhExpQ3", "TotVArhExpQ4")};
    sunssf TotVArh_SF; bitfield32 Evt
"""
_FLOAT_METER = f"""
    float32 A AphA AphB AphC PhV PhVphA PhVphB PhVphC PPV PhVphAB PhVphBC PhVphCA Hz
        {_each(" {0} {0}phA {0}phB {0}phC", "W", "VA", "VAR", "PF")}
        {_each(_BY_PHASE, "TotWhExp", "TotWhImp", "TotVAhExp", "TotVAhImp")}
        {_each(_BY_PHASE, "TotVArhImpQ1", "TotVArhImpQ2", "TotVArhExpQ3", "TotVArhExpQ4")}; bitfield32 Evt
"""

_DER_ENERGY = "uint64/TotWh_SF TotWhInj{0} TotWhAbs{0}; uint64/TotVarh_SF TotVarhInj{0} TotVarhAbs{0};"
_DER_POWER = "int16/W_SF W{0}; int16/VA_SF VA{0}; int16/Var_SF Var{0}; int16/PF_SF PF{0}; int16/A_SF A{0};"
_DER_PHASE = _DER_POWER + "uint16/V_SF V{0}{1} V{0};" + _DER_ENERGY
_DER_MEASUREMENTS = f"""
    enum16 ACType St InvSt ConnSt; bitfield32 Alrm DERMode; {_DER_POWER.format("")}
    uint16/V_SF LLV LNV; uint32/Hz_SF Hz; {_DER_ENERGY.format("")}
    int16/Tmp_SF TmpAmb TmpCab TmpSnk TmpTrns TmpSw TmpOt;
    {_DER_PHASE.format("L1", "L2")} {_DER_PHASE.format("L2", "L3")} {_DER_PHASE.format("L3", "L1")}
    uint16 ThrotPct; bitfield32 ThrotSrc;
    sunssf A_SF V_SF Hz_SF W_SF PF_SF VA_SF Var_SF TotWh_SF TotVarh_SF Tmp_SF; string:32 MnAlrmInfo
"""
_DER_CAPACITY = """
    uint16/W_SF WMaxRtg WOvrExtRtg; uint16/PF_SF WOvrExtRtgPF; uint16/W_SF WUndExtRtg;
    uint16/PF_SF WUndExtRtgPF; uint16/VA_SF VAMaxRtg; uint16/Var_SF VarMaxInjRtg VarMaxAbsRtg;
    uint16/W_SF WChaRteMaxRtg WDisChaRteMaxRtg; uint16/VA_SF VAChaRteMaxRtg VADisChaRteMaxRtg;
    uint16/V_SF VNomRtg VMaxRtg VMinRtg; uint16/A_SF AMaxRtg; uint16/PF_SF PFOvrExtRtg PFUndExtRtg;
    uint16/S_SF ReactSusceptRtg; enum16 NorOpCatRtg AbnOpCatRtg; bitfield32 CtrlModes;
    bitfield16 IntIslandCatRtg;
    uint16/W_SF WMax WMaxOvrExt; uint16/PF_SF WOvrExtPF; uint16/W_SF WMaxUndExt; uint16/PF_SF WUndExtPF;
    uint16/VA_SF VAMax; uint16/Var_SF VarMaxInj VarMaxAbs; uint16/W_SF WChaRteMax WDisChaRteMax;
    uint16/VA_SF VAChaRteMax VADisChaRteMax; uint16/V_SF VNom VMax VMin; uint16/A_SF AMax;
    uint16/PF_SF PFOvrExt PFUndExt; bitfield16 IntIslandCat; sunssf W_SF PF_SF VA_SF Var_SF V_SF A_SF S_SF
"""
_REVERSION = "enum16 {0}EnaRvrt; uint32 {0}RvrtTms {0}RvrtRem;"
_DER_CONTROLS = f"""
    {_each("enum16 {0}Ena;" + _REVERSION, "PFWInj", "PFWAbs")}
    enum16 WMaxLimPctEna; uint16/WMaxLimPct_SF WMaxLimPct WMaxLimPctRvrt; {_REVERSION.format("WMaxLimPct")}
    enum16 WSetEna WSetMod; int32/WSet_SF WSet WSetRvrt; int16/WSetPct_SF WSetPct WSetPctRvrt;
    {_REVERSION.format("WSet")}
    enum16 VarSetEna VarSetMod VarSetPri; int32/VarSet_SF VarSet VarSetRvrt;
    int16/VarSetPct_SF VarSetPct VarSetPctRvrt; {_REVERSION.format("VarSet")}
    uint16 WRmp; enum16 WRmpRef; uint16 VarRmp; enum16 AntiIslEna;
    sunssf PF_SF WMaxLimPct_SF WSet_SF WSetPct_SF VarSet_SF VarSetPct_SF;
    {_each("uint16/PF_SF {0}.PF; enum16 {0}.Ext;", "PFWInj", "PFWInjRvrt", "PFWAbs", "PFWAbsRvrt")}
"""
_DER_VOLT_VAR = f"""
    enum16 Ena; uint16 AdptCrvReq; enum16 AdptCrvRslt; uint16 NPt NCrv; uint32 RvrtTms RvrtRem;
    uint16 RvrtCrv; sunssf V_SF DeptRef_SF RspTms_SF;
    uint16 curve.ActPt; enum16 curve.DeptRef curve.Pri; uint16/V_SF curve.VRef curve.VRefAuto;
    enum16 curve.VRefAutoEna; uint16 curve.VRefAutoTms; uint32/RspTms_SF curve.RspTms; enum16 curve.ReadOnly;
    {_each("uint16/V_SF curve.V{0}; int16/DeptRef_SF curve.VAr{0};", *range(1, CURVE_POINTS_705 + 1))}
"""

VENDOR_MODEL = 64990
_TABLES = {
    1: _COMMON,
    **dict.fromkeys((101, 102, 103), _INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    120: _NAMEPLATE,
    121: _SETTINGS,
    122: _STATUS,
    123: _CONTROLS,
    126: _STATIC_VOLT_VAR,
    # The meter models differ in how they name the line-to-line voltages, but not in layout.
    **dict.fromkeys((201, 202, 203, 204), _METER),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    701: _DER_MEASUREMENTS,
    702: _DER_CAPACITY,
    704: _DER_CONTROLS,
    705: _DER_VOLT_VAR,
    VENDOR_MODEL: "uint16 Private1 Private2 Private3 Private4 Private5 Private6 Private7",
}


@cache
def points_of(model_id: int) -> dict[str, ServedPoint]:
    points, offset = {}, 0
    for run in f"uint16 ID L; {_TABLES[model_id]}".split(";"):
        if not run.strip():
            continue
        declaration, *names = run.split()
        sized_type, _, scale = declaration.partition("/")
        type_name, _, registers = sized_type.partition(":")
        size = int(registers) if registers else ENCODINGS[type_name].packer.size // 2
        for name in names:
            points[name] = ServedPoint(name, type_name, offset, size, scale or None)
            offset += size
    return points


def new_model(model_id: int, *, padded: bool = True) -> ServedBlock:
    points = points_of(model_id)
    block = ServedBlock(
        str(model_id), points if padded else {k: v for k, v in points.items() if v.type != "pad"}
    )
    block.put_all(ID=model_id, L=block.size - 2)
    return block


def finest_exponent(largest: float, *, signed: bool = True, finest: int = -2) -> int:
    """The lowest scale factor at which `largest` still fits 16 bits."""
    exponent = finest
    while abs(largest) / 10.0**exponent > (0x7FFF if signed else 0xFFFE) and exponent < 10:
        exponent += 1
    return exponent
