import math
import os
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_ctrl.problems import InputError
from edge_ctrl.tables.reader import Limits, read_table
from tests.files.forms import ANY_TABLE

TABLE = "name,rated_kw,share\nSüd,1250.5,0.25\nb,-3.75,1.125\n"


@pytest.fixture
def read(tmp_path):
    def read(content, required=("x",), **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, required, **options)

    return read


@pytest.mark.parametrize("form", ANY_TABLE)
def test_every_form_gives_the_same_table(read, form):
    table = read(ANY_TABLE[form](TABLE), ["name", "rated_kw", "share"])
    assert [name.casefold() for name in table.texts("name")] == ["süd", "b"]
    assert table.matrix(["rated_kw", "share"]).tolist() == [[1250.5, 0.25], [-3.75, 1.125]]


def test_a_space_or_an_underscore_may_stand_for_a_hyphen(read):
    columns = ["feeder-end.v_pu", "pv-1.v_pu", "pv1-1.v_pu", "pv11.v_pu"]
    table = read("PV11.V Pu,Pv1 1.V Pu,pv_1.v_pu,Feeder End.V Pu\n4,3,2,1\n", columns)
    assert table.matrix(columns).tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("x,y\n1.234,1", 1.234),
        ("x;y\n1,234;1", 1.234),
        ("x;y\n1.234;0.5", 1.234),
        ("x\ty\n1,234\t0,5", 1.234),
        ("x;y\n1.234;2.000,5", 1234),
        ('x,y\n"1,234","2,000.5"', 1234),
        ("x;y\n1'234.5;1", 1234.5),
        ("x,y\n\uff11\uff12.5,1", 12.5),
    ],
)
def test_the_file_decides_what_a_mark_means(read, content, value):
    assert read(content).numbers("x").tolist() == [value]


@pytest.mark.parametrize("content", ["x;y\n1.234;1", "x;y\n1.234;0,5", 'x,y\n"1,234",0.5', "x\ty\n1,234\t1"])
def test_an_ambiguous_number_is_refused(read, content):
    with pytest.raises(InputError, match=r'row 2, column "x": "1.234" could mean 1234 or 1.234'):
        read(content).numbers("x")


@pytest.mark.parametrize(
    "cell", ["abc", "1_0", "inf", "nan", "1e999", "#DIV/0!", "(5)", "5-", "1.2.3", "5 W", ""]
)
def test_a_bad_cell_is_named_by_file_row_and_column(read, cell):
    with pytest.raises(InputError, match=r't\.csv: row 5, column "p_kw": '):
        read(f"Title\n\nx,p_kw\n1,2\n3,{cell}\n").numbers("p_kw")


def test_units_are_accepted_only_where_they_are_the_column_s_own(read):
    assert read("x,p_kw\n,kW\n1,5 kW\n").numbers("p_kw").tolist() == [5]
    with pytest.raises(InputError, match='"W" is not a number'):
        read("x,p_kw\n,W\n1,5\n").numbers("p_kw")


def test_cells_without_a_value_take_the_given_one(read):
    table = read("x,y\n,1\nNaN,1\nn/a,1\n-,1\n2,1\n")
    assert table.numbers("x", missing=7).tolist() == [7, 7, 7, 7, 2]
    assert math.isnan(table.numbers("x", missing=math.nan)[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows below its header"),
        ("xx,y\n1,2\n", 'row 1: the header has no column "x". Add it, or rename "xx"'),
        ("x,y,x\n1,2,3\n", 'columns 1 and 3 are both "x"'),
        ("x,y\n1,2\n3\n", "row 3: has 1 cells, but the header in row 1 has 2"),
        ("x,y\n1,5,2,5\n", "row 2: has 4 cells.*decimal commas"),
        ('x,y\n1,"a\n2,b\n', "row 2: a quote is never closed"),
        (b"PK\x03\x04\x14\x00\x06\x00 a spreadsheet's own format", "is not a text file"),
        ("x\n" + "1" * 2**20, "row 2: is longer than the limit"),
    ],
    ids=range(9),
)
def test_a_broken_table_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_problems_are_capped(read):
    with pytest.raises(InputError) as caught:
        read("x\n" + "bad\n" * 500).numbers("x")
    assert len(caught.value.problems) == 21


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (Limits(bytes=50), "larger than the limit"),
        (Limits(rows=10), "10 rows"),
        (Limits(columns=1), "2 columns"),
    ],
)
def test_a_limit_is_named_before_any_row_is_read(read, limits, message):
    with pytest.raises(InputError, match=message):
        read("x,y\nbroken\n" + "1,2\n" * 20, limits=limits)


def test_names_that_differ_only_in_a_gap_stay_apart(read):
    assert read("pv1_1,pv11\n1,2\n", ["pv11"]).matrix(["pv11", "pv1_1"]).tolist() == [[2, 1]]
    with pytest.raises(InputError, match='no column "a_b"'):
        read("ab,x\n1,2\n", ["ab", "a_b"])


def test_a_pipe_is_read_like_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_text, args=["x\n1\n2\n"])
    writer.start()
    assert read_table(pipe, ["x"]).numbers("x").tolist() == [1, 2]
    writer.join()


@pytest.mark.parametrize(
    "cells",
    [
        ["0", "90"],
        ["1717243170", "1717243260"],
        ["1717243170000", "1717243260000"],
        ["1717243170000000000", "1717243260000000000"],
        ["45444.499652778", "45444.500694444"],
        ["2024-06-01T11:59:30Z", "2024-06-01T14:01:00+02:00"],
        ["2024-06-01 11:59:30 UTC", "2024-06-01 17:31:00 +0530"],
        ["2024-06-01 11:59:30,500", "2024-06-01 12:01:00.5"],
        ["20240601T115930", "20240601T120100"],
        ["20240601115930", "20240601120100"],
        ["2024/06/01 11:59:30", "2024/6/1 12:01"],
        ["01.06.2024 23:59:30", "02.06.2024 00:01:00"],
        ["13/06/2024 11:59:30", "13/06/2024 12:01:00"],
        ["6/13/24 11:59:30 AM", "6/13/24 12:01:00 PM"],
        ["01/02/2024 11:59:30", "01/02/2024 12:01:00"],
        ["01/02/2024 23:59:30", "01/03/2024 00:01:00"],
        ["01/02/2024 23:59:30", "02/02/2024 00:01:00"],
        ["1 Jun 2024 11:59:30", "01-JUN-2024 12:01"],
        ["June 1, 2024 11:59:30", "Sat, 1 Jun 2024 12:01:00"],
        ["11:59:30", "12:01"],
        ["23:59:30", "00:01:00"],
    ],
    ids=lambda cells: cells[1],
)
def test_every_spelling_of_time_gives_seconds(read, cells):
    table = read("\n".join(["Time;x", *(f"{cell};0.5" for cell in cells)]))
    assert table.times("time").tolist() == pytest.approx([0, 90], abs=1e-3)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024 12:00", "03/02/2024 12:00"], "could have the day or the month first"),
        (["2024-06-01 12:00Z", "2024-06-01 13:00"], "has no time zone"),
        (["2024-06-01 12:00", "2024-06-31 12:00"], "is not a time"),
        (["2024-06-01 12:00", "Total"], "is not a time"),
    ],
)
def test_a_doubtful_time_is_refused(read, cells, message):
    with pytest.raises(InputError, match=f'row 3, column "x": .*{message}'):
        read("\n".join(["x", *cells])).times("x")


@given(
    st.binary(max_size=60)
    | st.text('x0129.,;\t"\n -+e:/TZ#', max_size=60).map(lambda t: f"x,y\n{t}".encode())
)
def test_no_content_gives_anything_but_numbers_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_bytes(content)
    for method in ("numbers", "times"):
        try:
            values = getattr(read_table(path, ["x"]), method)("x")
        except InputError:
            continue
        assert all(map(math.isfinite, values))
