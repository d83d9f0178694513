"""OpenDSS scripts, against OpenDSS's own solutions with the inverters added as generators."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from dss import DSS

from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.problems import InputError
from simulators.network.grid import Grid
from tests.support.programs import EDGE_CTRL, in_process, require_program

# In the style of the IEEE test feeders: a regulator on each phase, a switched capacitor, laterals on one and
# two phases, a service transformer, an unearthed spur, an open tie, and loads of every model.
FEEDER = """clear
new circuit.valley basekv=69 pu=1.01 bus1=grid mvasc3=900 mvasc1=950
new transformer.sub buses=[grid head] conns=[delta wye] kvs=[69 12.47] kvas=[6000 6000] xhl=7 %loadloss=0.8
new transformer.ra phases=1 buses=[head.1 reg.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01 %loadloss=0.01
new transformer.rb like=ra buses=[head.2 reg.2]
new transformer.rc like=ra buses=[head.3 reg.3]
new regcontrol.ra transformer=ra winding=2 vreg=123 band=2 ptratio=60 ctprim=300 r=3 x=6
new regcontrol.rb like=ra transformer=rb
new regcontrol.rc like=ra transformer=rc
new linecode.three nphases=3 units=mi normamps=340
~ rmatrix=[0.46|0.16 0.47|0.15 0.16 0.46] xmatrix=[1.08|0.5 1.05|0.38 0.42 1.07] cmatrix=[15|-4 16|-2 -3 14]
new linecode.two nphases=2 units=mi rmatrix=[1.3|0.2 1.3] xmatrix=[1.4|0.46 1.35] normamps=180
new linecode.one nphases=1 units=mi rmatrix=[1.33] xmatrix=[1.35] normamps=140
new line.trunk bus1=reg bus2=mid linecode=three length=2 units=mi
new line.tail bus1=mid bus2=far linecode=three length=1.5 units=mi
new line.pair phases=2 bus1=mid.3.2 bus2=farm.3.2 linecode=two length=1 units=mi
new line.lateral phases=1 bus1=far.2 bus2=hill.2 linecode=one length=2 units=mi
new line.tie bus1=reg bus2=far linecode=three length=4 units=mi
open line.tie 1
new transformer.service phases=1 buses=[hill.2 home.1] kvs=[7.2 0.24] kvas=[50 50] xhl=2 %loadloss=1.2
new transformer.mill buses=[far mill] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4
new capacitor.bank bus1=far kv=12.47 kvar=450 states=[0]
new capcontrol.bank capacitor=bank element=line.tail type=kvar onsetting=150 offsetting=-400
new loadshape.day npts=4 interval=6 mult=[0.4 0.7 1.1 0.9]
new load.power bus1=mid.1 phases=1 kv=7.2 kw=600 kvar=250 model=1 daily=day
new load.impedance bus1=farm.2.3 phases=1 conn=delta kv=12.47 kw=230 kvar=130 model=2
new load.motor bus1=far kv=12.47 kw=400 kvar=200 model=3
new load.cvr bus1=mid.2 phases=1 kv=7.2 kw=150 kvar=60 model=4
new load.current bus1=hill.2 phases=1 kv=7.2 kw=170 kvar=80 model=5
new load.zip bus1=far.3 phases=1 kv=7.2 kw=200 kvar=90 model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.5]
new load.mill bus1=mill conn=delta kv=0.48 kw=200 kvar=90
new load.home bus1=home.1 phases=1 kv=0.24 kw=12 pf=0.95
set voltagebases=[69 12.47 0.48 0.4157]
calcvoltagebases
solve
"""
# The name, which is also the bus, the phases, the same for OpenDSS, kW and kvar.
ROOFS = [
    ("hill", "b", "hill.2 phases=1 kv=7.2", 500, -100),
    ("farm", "c", "farm.3 phases=1 kv=7.2", 400, 50),
    ("home", "a", "home.1 phases=1 kv=0.24", 30, -5),
    ("far", "abc", "far kv=12.47", 1500, -300),
    ("mill", "abc", "mill conn=delta kv=0.48", 300, 0),
]
INVERTERS = "name,bus,phases,rated_kw,q_max_kvar\n" + "".join(
    f"{name},{name.upper()},{phases},{kw},{kw / 3}\n" for name, phases, _, kw, _ in ROOFS
)


@pytest.fixture
def valley(tmp_path):
    def write(script=FEEDER, toml="", inverters=INVERTERS):
        (tmp_path / "Master.dss").write_text(script)
        (tmp_path / "inverters.csv").write_text(inverters)
        (tmp_path / "scenario.toml").write_text(f'feeder = "Master.dss"\ninverters = "inverters.csv"\n{toml}')
        return tmp_path / "scenario.toml"

    return write


def solved_by_opendss(*changes):
    engine = DSS.NewContext()
    engine.Text.Commands(FEEDER)
    circuit = engine.ActiveCircuit
    assert len({regulator.TapNumber for regulator in circuit.RegControls} - {0}) > 1
    assert [list(bank.States) for bank in circuit.Capacitors] == [[1]]
    for name, _, place, kw, kvar in ROOFS:
        engine.Text.Command = f"new generator.{name} bus1={place} kw={kw} kvar={kvar} vminpu=0.5 vmaxpu=1.5"
    engine.Text.Commands(["set controlmode=off tolerance=1e-9 maxiterations=100", *changes, "solve"])
    return circuit


@pytest.mark.parametrize(
    ("toml", "changes"),
    [
        ("start_s = 21600", ["load.power.kw=420 kvar=175"]),
        (
            "start_s = 43200\nevent = [{at_s = 0, load_scale = 2.2}]",
            ["load.power.kw=660 kvar=275", "set loadmult=2.2"],
        ),
        (
            'event = [{at_s = 0, close_branch = "Line.tie", source_v_pu = 1.0}]',
            ["load.power.kw=240 kvar=100", "close line.tie 1", "vsource.source.pu=1.0"],
        ),
        (
            "event = [{at_s = 0, source_v_pu = 1.04}]",
            ["load.power.kw=240 kvar=100", "vsource.source.pu=1.04"],
        ),
    ],
)
def test_voltages_flows_and_loading_match_opendss(valley, toml, changes):
    setup = load_scenario(
        valley(toml=f'{toml}\n[[meter]]\nname = "m"\nbus = "reg"\nbranch = "line.trunk"')
    ).setup
    grid, circuit = Grid(setup), solved_by_opendss(*changes)
    p_kw, q_kvar = np.array([roof[3:] for roof in ROOFS], dtype=float).T
    read = grid.read(p_kw, q_kvar)
    theirs_pu = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
    for (name, phases, *_), ours_pu in zip(ROOFS, read.phase_v_pu, strict=False):
        expected_pu = [theirs_pu[f"{name}.{'abc'.index(phase) + 1}"] for phase in phases]
        assert ours_pu[np.isfinite(ours_pu)] == pytest.approx(expected_pu, abs=1e-6)
    assert grid.export_kw(p_kw) == pytest.approx(circuit.TotalPower[0], abs=0.01)
    circuit.SetActiveElement("line.trunk")
    amperes = circuit.ActiveCktElement.CurrentsMagAng[:6:2]
    assert read.flow_a[0] == pytest.approx(amperes, abs=0.01)
    assert read.flow_kw[0] == pytest.approx(-circuit.ActiveCktElement.Powers[:6:2], abs=0.01)
    [trunk] = setup.feeder.find_branches("line.trunk")
    assert grid.loading_pct()[trunk] == pytest.approx(100 * amperes.max() / 340, abs=0.01)


def test_reading_writes_no_file_and_starts_no_program(valley, tmp_path):
    script = FEEDER + (
        "new monitor.m element=line.trunk\nnew energymeter.e element=line.trunk\n"
        "edit regcontrol.ra debugtrace=yes\n"
        "edit loadshape.day action=dblsave\nset demandinterval=true editor=touch\nsolve\nshow voltages\n"
        "exp voltages\nsave circuit dir=copy\nplot profile\ndoscmd touch here\nfileedit Master.dss\ndump\n"
    )
    log = tmp_path / "calls"
    tracing = [require_program("strace"), "-fo", log, "-e", "trace=execve,openat,creat,mkdir"]
    study = [*EDGE_CTRL, "study", valley(script), "--only", "none", "--duration", "1"]
    done = subprocess.run([*tracing, *study], capture_output=True, text=True, check=False, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    calls = [call for call in log.read_text().splitlines()[1:] if "__pycache__" not in call]
    acts = ("execve(", "O_CREAT", "creat(", "mkdir(")
    assert any("Master.dss" in call for call in calls)
    assert [call for call in calls if any(act in call for act in acts)] == []
    assert "were left out: debugtrace, action, demandinterval, editor, show, export" in done.stderr


@pytest.mark.parametrize(("name", "spelt"), [("Shape.CSV", "shape.csv"), ("My Shape.CSV", '"my shape.csv"')])
def test_files_are_found_as_on_windows(valley, tmp_path, name, spelt):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts" / name).write_text("0.5\n0.25\n")
    (tmp_path / "Parts" / "More.DSS").write_text(f"edit loadshape.day npts=2 mult=(file={spelt})\n")
    folder = Path.cwd()
    feeder = load_scenario(valley(FEEDER + "redirect parts\\more.dss\n")).setup.feeder
    assert feeder.loads[0].shape.p.tolist() == [0.5, 0.25]
    assert Path.cwd() == folder


def test_a_generator_in_the_script_is_noted_and_is_no_load(valley):
    script = FEEDER + "new generator.hydro bus1=far kv=12.47 kw=300 pf=1\nsolve\n"
    scenario = load_scenario(valley(script, "event = [{at_s = 0, load_scale = 0}]"))
    assert any("Generator.hydro keep the power" in note for note in scenario.notes)
    grid, nothing = Grid(scenario.setup), np.zeros(len(ROOFS))
    grid.read(nothing, nothing)
    assert grid.export_kw(nothing) == pytest.approx(300, rel=0.02)


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ("new line.x bus1=far bus2=y linecode=absent", "Master.dss: line 36: "),
        ("redirect Master.dss", "without end"),
        ("redirect absent.dss", 'Master.dss: line 36: there is no file ".*absent.dss"'),
        ("new generator.g bus1=far usermodel=evil", "would load a program"),
        ("new vsource.second bus1=far basekv=12.47", "its sources are at 2 buses"),
        ("new isource.i bus1=far amps=5", "Isource.i cannot be simulated"),
        ("new growthshape.g npts=1 year=[1] mult=[2]\nload.home.growth=g\nset year=2", "shape of load home"),
        ("clear", "builds no circuit"),
    ],
)
def test_a_script_that_cannot_be_used_is_refused(valley, added, words):
    with pytest.raises(InputError, match=words):
        load_scenario(valley(FEEDER + added))


@pytest.mark.parametrize(
    ("column", "bus", "cell", "code", "words"),
    [
        ("phases", "hill", "a", 2, "bus hill has no phase a"),
        ("phase", "far", "3", 2, '"3" does not name phases'),
        ("connection", "far", "delta", 2, 'column "connection" is not understood'),
        ("phases", "fra", "a", 2, 'Did you mean "far'),
        ("phases", "", "b", 2, 'column "bus": no bus is given'),
        ("phases", "hill.2", "b", 2, 'Write "hill" without its nodes'),
        ("phases", "mill", "a", 1, 'bus mill has no earthed neutral, so "roof" needs two or three phases'),
        ("Phase", "far", "L2", 0, "Simulating"),
        ("phases", "mill", "ab", 0, "Simulating"),
    ],
)
def test_phases_are_understood_or_refused(valley, column, bus, cell, code, words):
    path = valley(inverters=f"name,bus,rated_kw,q_max_kvar,{column}\nroof,{bus},10,3,{cell}\n")
    done = in_process("study", path, "--only", "none", "--duration", 1)
    assert done.exit_code == code
    assert words in done.stderr


STREET = """new circuit.street basekv=11 pu=1.02 bus1=grid
new transformer.t buses=[grid head] conns=[delta wye] kvs=[11 0.416] kvas=[250 250] xhl=4
new line.lane bus1=head bus2=end r1=0.1 x1=0.03 r0=0.4 x0=0.1 normamps=200
new load.house bus1=end.1 phases=1 kv=0.23 kw=10 pf=0.95
"""
BASES = "set voltagebases=[11 0.416]\ncalcvoltagebases\n"
ROOF = "name,bus,rated_kw,q_max_kvar\nroof,end,10,3\n"


@pytest.mark.parametrize(
    ("shape", "load"),
    [
        ("interval=1 mult=[1 7 3] useactual=yes", ""),
        ("interval=1 mult=[1 7 3] useactual=yes", "kw=0"),
        ("interval=1 mult=[1 7 3] useactual=yes", "kw=0 pf=-0.9"),
        ("interval=1 mult=[1 7 3] qmult=[1 -4 1] useactual=yes", "pf=1"),
        ("interval=1 mult=[1 2 3] qmult=[0 0 0]", ""),
        ("interval=1 mult=[1 2 3]", "model=6"),
        ("interval=0 hour=[0 4 24] mult=[0.2 2 0.2]", ""),
    ],
)
def test_a_load_follows_its_shape_as_in_opendss(valley, shape, load):
    script = f"{STREET}new loadshape.s npts=3 {shape}\nedit load.house daily=s {load}\n{BASES}"
    engine = DSS.NewContext()
    engine.Text.Commands(f"{script}set mode=daily number=1 stepsize=1h hour=1 tolerance=1e-9\nsolve")
    engine.ActiveCircuit.SetActiveBus("end")
    grid = Grid(load_scenario(valley(script, inverters=ROOF)).setup)
    # OpenDSS gives a point of a regular shape the time at which its interval ends.
    grid.move_to(7200 if "hour=" in shape else 7199)
    assert grid.read(np.zeros(1), np.zeros(1)).phase_v_pu[0] == pytest.approx(
        engine.ActiveCircuit.ActiveBus.puVmagAngle[::2], abs=1e-6
    )


@pytest.mark.parametrize("load", ["", "model=6", "model=3", "status=fixed"])
@pytest.mark.parametrize("setting", ["year=9", "year=4 %growth=10", "loadmodel=admittance loadmult=1.5"])
def test_settings_for_every_load_apply_as_in_opendss(valley, setting, load):
    script = f"{STREET}edit load.house kw=20 pf=0.9 vminpu=0.7 {load}\n{BASES}"
    script += f"set {setting} tolerance=1e-9\nsolve\n"
    engine = DSS.NewContext()
    engine.Text.Commands(script)
    engine.ActiveCircuit.SetActiveBus("end")
    grid = Grid(load_scenario(valley(script, inverters=ROOF)).setup)
    assert grid.read(np.zeros(1), np.zeros(1)).phase_v_pu[0] == pytest.approx(
        engine.ActiveCircuit.ActiveBus.puVmagAngle[::2], abs=1e-6
    )


@pytest.mark.parametrize(
    ("ending", "nominal_v"),
    [
        ("", 240.2),
        ("calcvoltagebases", 240.2),
        ("set voltagebases=[11 0.4]", 230.9),
        ("calcvoltagebases\nsetkvbase bus=end kvll=0.4", 230.9),
    ],
)
def test_the_voltage_bases_are_the_scripts_own_or_else_the_rated_ones(valley, ending, nominal_v):
    [roof] = load_scenario(valley(STREET + ending, inverters=ROOF)).setup.inverters
    assert roof.v_nominal_v == nominal_v


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ("set voltagebases=[11 0.48]\ncalcv", "even without PV, roof starts at 0.8"),
        ("new load.shed bus1=ned.1 phases=1 kv=0.23", "no closed branch leads to the load at bus ned"),
        ("new regcontrol.r transformer=t winding=2 ptratio=2", "leaves them: RegControl.r"),
        ("new loadshape.s npts=2 mult=[1 1.05]\nvsource.source.daily=s", "follows no shape"),
        ("new loadshape.s npts=2 mult=[1 2]\nload.house.daily=s", "set start_s = 36000"),
    ],
)
def test_what_may_mislead_is_noted(valley, tmp_path, added, words):
    (tmp_path / "pv.csv").write_text("time,sun\n10:00,1\n")
    plain = load_scenario(valley(STREET + BASES, 'pv = "pv.csv"', ROOF)).notes
    notes = load_scenario(valley(STREET + BASES + added, 'pv = "pv.csv"', ROOF)).notes
    [note] = set(notes) - set(plain)
    assert words in note


def test_a_load_gives_a_bus_no_phases_that_its_line_lacks(valley):
    spur = (
        "new line.spur phases=1 bus1=end.1 bus2=shed.1 normamps=60\nnew load.shed bus1=shed kv=0.416 kw=3\n"
    )
    scenario = load_scenario(valley(STREET + spur + BASES, inverters=ROOF.replace("end", "shed")))
    assert scenario.setup.inverters[0].phases == "a"
    assert "a load at bus shed is on a phase that does not lead there" in scenario.notes[0]
