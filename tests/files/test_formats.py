"""The sensitivity file and the log."""

import csv
import math
from datetime import UTC, datetime

import numpy as np
import pytest

from edge_ctrl.problems import InputError
from edge_ctrl.saving import write_output
from edge_ctrl.tables.log.reading import log_lines, read_log
from edge_ctrl.tables.sensitivity import Sensitivity, read_sensitivity, write_sensitivity
from tests.files.forms import ANY_TABLE

SENSITIVITY = """\
voltage,süd.p,süd.q,b.p,b.q
b,0.5,0.6,1.125,-0.8
m,0.9,1.5,1.1,1.2
süd,0.1,0.2,0.3,0.4
(uncertainty),0.01,0.02,0.03,0.04
"""
LOG = """\
time_s,süd.v_pu,süd.p_kw,süd.q_kvar,m.v_pu
0,1.012,1250.5,-1.5,0.99
5,0,,2.5,1.001
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.csv"


@pytest.mark.parametrize("form", ANY_TABLE)
def test_every_form_gives_the_same_sensitivity(path, form):
    path.write_bytes(ANY_TABLE[form](SENSITIVITY))
    found = read_sensitivity(path, ["süd", "b"], ["m"])
    assert found.matrix.tolist() == [[0.1, 0.3, 0.2, 0.4], [0.5, 1.125, 0.6, -0.8], [0.9, 1.1, 1.5, 1.2]]
    assert found.uncertainty.tolist() == [0.01, 0.03, 0.02, 0.04]


@pytest.mark.parametrize("form", ANY_TABLE)
def test_every_form_gives_the_same_log(path, form):
    path.write_bytes(ANY_TABLE[form](LOG))
    (block,) = read_log(path, ["süd"], ["m"])
    np.testing.assert_equal(
        np.column_stack([block.time_s, block.v_pu, block.p_kw, block.q_kvar]),
        [[0, 1.012, 0.99, 1250.5, -1.5], [5, math.nan, 1.001, math.nan, 2.5]],
    )


def test_a_site_may_use_part_of_a_sensitivity_from_a_data_frame(path):
    path.write_text(",a.p,a.q,b.p,b.q\na,1,2,3,4\nb,5,6,7,8\n")
    found = read_sensitivity(path, ["b"])
    assert (found.matrix.tolist(), found.uncertainty) == ([[7, 8]], None)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("b,1,2", 'has no row for "a"'),
        ("a,1,2\nA,1,2", 'row 3, column "voltage": "A" already has row 2'),
        ("a,1,", 'row 2, column "a.q": the cell is empty'),
        ("a,1,1e300", 'row 2, column "a.q": 1e\\+300 is beyond any feeder'),
        ("a,1,2\n(uncertainty),-1,0", 'row 3, column "a.p": a radius is negative'),
        ("a,0,0", "holds only zeros"),
    ],
)
def test_a_broken_sensitivity_is_refused(path, rows, message):
    path.write_text(f"voltage,a.p,a.q\n{rows}\n")
    with pytest.raises(InputError, match=message):
        read_sensitivity(path, ["a"])


def test_awkward_names_round_trip_and_never_become_formulas(path):
    names = ("=1+1", "+a", "-b", "@c", "'=d", 'say "e"', "f,g;h", "# i", "J", "j", "k.p")
    matrix = np.arange(1.0, 2 * len(names) ** 2 + 1).reshape(len(names), -1)
    write_sensitivity(path, Sensitivity(names, names, matrix, matrix[0]))
    assert not any(cell[0] in "=+-@" for row in csv.reader(path.read_text().splitlines()) for cell in row)
    found = read_sensitivity(path, names)
    np.testing.assert_equal([*found.matrix, found.uncertainty], [*matrix, matrix[0]])


def test_a_thousand_inverters_fit(path):
    names = [f"pv{number}" for number in range(1000)]
    header = ",".join(f"{name}.{quantity}" for name in names for quantity in "pq")
    path.write_text(f"voltage,{header}\n" + "".join(f"{name}{',1,2' * 1000}\n" for name in names))
    matrix = read_sensitivity(path, names).matrix
    assert (matrix.shape, matrix[999, 999], matrix[999, 1000]) == ((1000, 2000), 1, 2)


@pytest.mark.parametrize("time", [float, lambda seconds: datetime.fromtimestamp(1e9 + seconds, UTC)])
def test_a_written_log_reads_back(path, time):
    rows = [(time(0), [1.01, 0.99], [5.5], [math.nan]), (time(2.5), [math.nan, 1.0], [6.0], [-1.0])]
    write_output(path, log_lines(["=nan"], ["m"], rows))
    (block,) = read_log(path, ["=nan"], ["m"])
    np.testing.assert_equal(
        np.column_stack([block.time_s, block.v_pu, block.p_kw, block.q_kvar]),
        [[0, 1.01, 0.99, 5.5, math.nan], [2.5, math.nan, 1.0, 6.0, -1.0]],
    )


def test_a_log_in_volts_is_refused(path):
    path.write_text("time_s,a.v_pu,a.p_kw,a.q_kvar\n0,231.5,1,0\n")
    with pytest.raises(InputError, match=r'row 2, column "a.v_pu": 231.5 is not a voltage in p.u.'):
        list(read_log(path, ["a"]))


def test_a_long_log_comes_in_blocks_that_keep_count_of_rows_and_time(path):
    rows = "".join(f"{1717243200000 + 500 * row},1.01,5.5,1.5\n" for row in range(30_000))
    path.write_text(f"timestamp,a.v_pu,a.p_kw,a.q_kvar\n{rows}1717243200000,1.01,oops,1.5\n")
    blocks = read_log(path, ["a"])
    time_s = np.concatenate([next(blocks).time_s, next(blocks).time_s])
    assert (time_s == 0.5 * np.arange(len(time_s))).all()
    with pytest.raises(InputError, match="row 30002"):
        list(blocks)


def test_a_failed_write_leaves_the_old_file_whole(path):
    def lines():
        yield "half"
        raise OSError(28, "No space left on device")

    path.write_text("old")
    with pytest.raises(InputError, match="No space left"):
        write_output(path, lines())
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
