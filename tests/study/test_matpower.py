import math
from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from edge_ctrl.lab.matpower.script import read_script
from edge_ctrl.lab.scenario.feeder_file import read_feeder
from edge_ctrl.problems import InputError
from simulators.network.feeder import Branch, Bus, Feeder

TABLES = {
    "baseMVA": 10.0,
    "bus": [
        [4, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [2, 1, 0.5, 0.25, 0.125, 2, 1, 1, 0, 0.4, 1, 1.1, 0.9],
        [70, 1, 0, 0, 0, 0, 1, 1, 0, 0.4, 1, 1.1, 0.9],
        [8, 4, 0, 0, 0, 0, 1, 1, 0, 0.4, 1, 1.1, 0.9],
    ],
    "gen": [[4, 0, 0, np.inf, -np.inf, 1.03, np.nan, 1, 0, 0]],
    "branch": [
        [4, 2, 0.25, 0.5, 0, 0, 0, 0, 0.975, 150, 1],
        [2, 70, 1, 2, 0.5, 0, 0, 0, 0, 0, 0],
        [2, 8, 1, 2, 0, 0, 0, 0, 0, 0, 1],
    ],
}
FEEDER = Feeder(
    (Bus(4, 20), Bus(2, 0.4, 500, 250, 125, 2000), Bus(70, 0.4), Bus(8, 0.4)),
    (
        Branch(4, 2, 0.025, 0.05, tap=0.975, shift_deg=150, is_transformer=True),
        Branch(2, 70, 0.1, 0.2, b_pu=5, closed=False),
        Branch(2, 8, 0.1, 0.2, closed=False),
    ),
    source_bus=4,
    source_v_pu=1.03,
)


def saved(tmp_path, variables):
    savemat(tmp_path / "case.mat", variables)
    return tmp_path / "case.mat"


def written(tmp_path, text):
    (tmp_path / "case.m").write_text(text, encoding="utf-8")
    return tmp_path / "case.m"


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_feeder(path, [])
    assert str(path) in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("variables", [{"mpc": TABLES, "baseMVA": 1}, {"grid": TABLES}, TABLES])
def test_a_mat_file_is_scaled_to_one_mva(tmp_path, variables):
    assert read_feeder(saved(tmp_path, variables), []) == FEEDER


@pytest.mark.parametrize(
    ("header", "prefix"), [("function s = f", "s."), ("", "mpc."), ("function [bus, gen] = f", "")]
)
def test_text_gives_the_same_feeder(tmp_path, header, prefix):
    lines = [header, f"{prefix}baseMVA = 10;"]
    for name in ("bus", "gen", "branch"):
        rows = "\n".join(", ".join(map(str, row)) for row in TABLES[name])
        lines.append(f"{prefix}{name} = [\n{rows}\n]")
    assert read_feeder(written(tmp_path, "\n".join(lines)), []) == FEEDER


def test_pandapowers_extra_fields_and_empty_tables(tmp_path):
    extras = {
        "version": "2",
        "bus": np.pad(TABLES["bus"], ((0, 0), (0, 5))),
        "branch": np.pad(TABLES["branch"], ((0, 0), (0, 11))).astype(complex),
        "branch_g": np.array([0.5, 0, 0]),
        "internal": {"Ybus": np.zeros(0), "gen_is": np.array([True])},
        **dict.fromkeys(("bus_dc", "branch_dc", "tcsc", "svc", "ssc", "vsc", "source_dc"), np.zeros((0, 11))),
    }
    notes = []
    feeder = read_feeder(saved(tmp_path, {"mpc": TABLES | extras}), notes)
    assert feeder.buses == FEEDER.buses
    assert feeder.branches[0] == Branch(
        4, 2, 0.025, 0.05, g_pu=5, tap=0.975, shift_deg=150, is_transformer=True
    )
    assert notes == []


def test_what_is_left_out_is_noted(tmp_path):
    bus = np.array(TABLES["bus"])
    bus[2, 2] = 0.1
    changes = {"bus": bus, "gen": [*TABLES["gen"], [2, 1, 0, 0, 0, 1, 1, 1, 0, 0]], "branch_g": np.ones(5)}
    notes = []
    read_feeder(saved(tmp_path, {"mpc": TABLES | changes}), notes)
    for note, words in zip(notes, ("iron losses", "ignored (bus 2)", "load at bus 70"), strict=True):
        assert words in note


def test_closing_statements_convert_the_units(tmp_path, case):
    closing = """
    [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
        VA, BASE_KV] = idx_bus;
    [~, ~, R, X] = idx_brch;
    volts = mpc.bus(1, BASE_KV) * 1e3;   % it's a comment; with [ in it
    mpc.branch(:, [R X]) = mpc.branch(:, [R, X]) / (volts^2 / (mpc.baseMVA * 1e6));
    mpc.bus(2:end, QD) = mpc.bus(2:end, PD) * tan(acos(0.8)); mpc.bus(3, PD) = 0;
    %{
    mpc.baseMVA = 1;
    %}
    mpc.bus_name = { 'a; %b'; 'it''s ]' };
    end
    """
    feeder = read_feeder(written(tmp_path, case + closing), [])
    assert astuple(feeder.branches[0])[2:4] == pytest.approx((4 / 0.16, 2 / 0.16))
    assert [(bus.load_kw, round(bus.load_kvar, 9)) for bus in feeder.buses] == [(0, 0), (10, 7.5), (0, 15)]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2, 1-2 +3]", [[-1, -1, 3]]),
        ("[1 (2) ...\n 3]", [[1, 2, 3]]),
        ("[1; 2]'", [[1, 2]]),
        ("-2^2 + 2^-1 + 2^3^2", [[60.5]]),
        ("1./[2 4] .* [1., .5]", [[0.5, 0.125]]),
        ("[12/sqrt(3) 1D2 1E-008 -Inf]", [[12 / math.sqrt(3), 100, 1e-8, -math.inf]]),
        ("[[1 2; 3 4]; 5:6]", [[1, 2], [3, 4], [5, 6]]),
    ],
)
def test_arithmetic_is_matlabs(tmp_path, source, expected):
    assert read_script(written(tmp_path, f"x = {source};"), ["x"])["x"].tolist() == expected


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("mpc = scale_load(2, mpc);", '"scale_load" is neither'),
        ("if 1, mpc.baseMVA = 1; end", 'starts with "if"'),
        ("for k = 1:3", 'starts with "for"'),
        ("disp(mpc.bus)", 'starts with "disp"'),
        ("mpc.bus(:, PD) = 0;", '"PD" is neither'),
        ("mpc.bus(4, 3) = 0;", "from 1 to 3"),
        ("mpc.bus(2, :) = [];", "differ in shape"),
        ("mpc.bus = mpc.bus * mpc.bus;", "element by element"),
        ("x = [1 2; 3 4; 5];", "has 1 values, but others have 2"),
        ("x = [1 2x];", '"2x" is not understood'),
        ("x = [1.2.3];", "is not understood"),
        ("x = 1:1e12;", "too long"),
        ("x = [1 2", "never closed"),
        pytest.param("x = " + "(" * 2000 + "1" + ")" * 2000, "nested too deeply", id="nested"),
    ],
)
def test_other_statements_are_refused_with_their_line(tmp_path, case, statement, cause):
    message = refusal(written(tmp_path, case + statement))
    assert "line 14: " in message
    assert cause in message


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("mpc.dcline = [1 5 1 10];", "dcline: DC lines cannot"),
        ("mpc.svc = [5 1];", "static var compensators cannot"),
        ("mpc.bus(3, 2) = 3;", "several sources (buses 1, 9)"),
        ("mpc.bus(1, 2) = 1;", "there is no source"),
        ("mpc.bus(3, 1) = 5;", "bus, rows 2, 3: the bus number is repeated"),
        ("mpc.bus(2, 3) = NaN;", "bus, row 2: Pd is not a usable number"),
        ("mpc.branch(2, 2) = 77;", "branch, row 2: the bus table has no bus 77"),
        ("mpc.branch(2, 2) = 5;", "both ends are at the same bus"),
        ("mpc.branch(1, 3:4) = 0;", "without impedance"),
        ("mpc.branch = mpc.branch(:, 1:5);", "has 5 columns"),
        ("mpc.gen(1, 6) = 400;", "voltage is 400 p.u."),
        ("mpc.baseMVA = 0;", "baseMVA"),
    ],
)
def test_what_a_feeder_cannot_hold_is_refused_by_name(tmp_path, case, statement, cause):
    assert cause in refusal(written(tmp_path, case + statement))


def test_unreadable_files(tmp_path):
    path = saved(tmp_path, {"mpc": TABLES})
    whole = path.read_bytes()
    for content, cause in [
        (whole[:300], "damaged"),
        (b"", "damaged"),
        (b"MATLAB 7.3 MAT-file", "version 7.3"),
    ]:
        path.write_bytes(content)
        assert cause in refusal(path)
    assert "several cases (a, b)" in refusal(saved(tmp_path, {"a": TABLES, "b": TABLES}))
    assert "real numbers" in refusal(saved(tmp_path, {"mpc": TABLES | {"bus": "text"}}))
    assert "not a feeder file" in refusal(tmp_path / "net.xlsx")


_PIECES = [*"[](){};,:'=+-*/^~ \n%", "1", "0", "end", "x", "mpc.bus", "sqrt", "idx_bus", "...", "[]", "x = "]


@settings(max_examples=200)
@given(
    pieces=st.lists(st.sampled_from(_PIECES), max_size=10), start=st.sampled_from(["", "x = ", "mpc.bus("])
)
def test_no_statement_ends_in_a_traceback(tmp_path_factory, pieces, start):
    path = written(tmp_path_factory.getbasetemp(), f"x = 2; mpc.bus = [1 2; 3 4];\n{start}{''.join(pieces)}")
    assert refusal(path)


def test_a_generator_of_reactive_power_alone_is_noted(street, case):
    path = street(case=case + "mpc.gen = [mpc.gen; 9 0 0.02 1 -1 1 1 1 1 0];").with_name("feeder.m")
    notes = []
    read_feeder(path, notes)
    assert "are ignored (bus 9)" in notes[0]
