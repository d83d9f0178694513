"""PV and load series as weather services, meters and inverters' own programs export them."""

import csv
import math
from datetime import datetime, timedelta

import numpy as np
import pytest

from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.problems import InputError
from tests.support.programs import in_process

INVERTER = "name,bus,rated_kw,q_max_kvar,pv\npv,{},100,0,sun\n"
HOUR_S = 3600
# Two days that do not follow each other, so that a time of day alone gives the wrong answer.
MOMENTS = [datetime(1998, 6, day, hour) for day in (13, 16) for hour in (6, 9, 12)]
LEGEND = "sun: share of the rating (W/Wp)\nInt: 1 means a filled gap\n\nA service (c) Us, 2001-2024\n"


@pytest.fixture
def read(street):
    """Gives the times, the sun and the notes."""

    def read(text):
        scenario = load_scenario(street(inverters=INVERTER.format(9), pv=text))
        series = scenario.setup.pv
        return series.times_s, [series.at(time_s)[0] for time_s in series.times_s], "\n".join(scenario.notes)

    return read


def sun_at(hour):
    return round(max(0.8 * math.sin((hour - 6) / 12 * math.pi), 0), 3)


def days_of_sun(cell, *, days=1, step_h=1.0, ahead_h=0):
    """`cell` is given the hours from the start and the sun. The clock may be that of another zone."""
    start, hours = datetime(2025, 6, 1), np.arange(0, 24 * days, step_h).tolist()
    rows = (f"{start + timedelta(hours=at)},{cell(at, sun_at(at + ahead_h))}\n" for at in hours)
    return "time,sun\n" + "".join(rows)


@pytest.mark.parametrize(
    ("name", "kwh"),
    [
        ("digit_time_a", 611),
        ("date_and_time_a", 2560),
        ("footer_a", None),
        ("typical_year_a", None),
        ("night_nan_a", None),
    ],
)
def test_a_study_finds_the_energy_of_the_plain_series(shared_dir, tmp_path, name, kwh):
    def available_kwh(file):
        cases = shared_dir / "cases"
        (tmp_path / "inverters.csv").write_text(INVERTER.format(2))
        files = f"feeder = '{cases / 'two_bus.m'}'\npv = '{cases / file}'\ninverters = 'inverters.csv'\n"
        (tmp_path / "day.toml").write_text(f"{files}[control]\nperiod_s = 60\n[compare.none]")
        result = in_process("study", tmp_path / "day.toml", "--out", tmp_path / "out")
        assert result.exit_code == 0, result.stderr
        [row] = csv.DictReader((tmp_path / "out" / "energy.csv").read_text().splitlines())
        return float(row["available_kwh"])

    found = available_kwh(f"{name}.csv")
    assert found == available_kwh(f"{name}.plain.csv") > 500
    assert found == pytest.approx(kwh or found, abs=0.5)


@pytest.mark.parametrize(
    ("heading", "spelling"),
    [
        ("time", "%Y%m%d%H%M"),
        ("time", "%Y%m%d%H"),
        ("time", "%Y%m%d%H%M%S"),
        ("time", "%Y%m%d%H%M.0"),
        ("time", "%Y%m%d %H%M"),
        ("STATIONS_ID;MESS_DATUM", "   183;%Y%m%d%H%M"),
        ("MESS_DATUM", "%Y%m%d%H:%M"),
        ("Date;Time", "%Y-%m-%d;%H:%M"),
        ("Time;Date", "%I:%M %p;%m/%d/%Y"),
        ("date;time", "%Y%m%d;%H%M"),
        ("Date;Time", "%Y-%m-%d 00:00:00;%H:%M:%S"),
        ("Date;Hour", "%d.%m.%Y;%H"),
        ("Date;Hour;Minute", "%d.%m.%Y;%-H;%-M"),
        ("Month;Day;Hour", "%-m;%-d;%-H"),
        ("Year;Month;Day;Hour", "%Y.0;%-m.0;%-d.0;%-H.0"),
        ("Minute;Hour;Day;Month;Year", "%-M;%-H;%-d;%-m;%Y"),
        ("Year;Month;Day;Time", "%Y;%-m;%-d;%H:%M"),
        ("Date;Time", "%d.%m.%Y;%H:00 - %H:15"),
        ("time", "%Y-%m-%d %H:00-%H:15"),
        ("time", "%d.%m.%Y %H:00 - %d.%m.%Y %H:15"),
        ("time", "%Y-%m-%d %H:00-06:00"),
        ("Datum;Uhrzeit", "%d.%m.%Y;%H:%M"),
        ("Date;Klokke", "%d.%m.%Y;%H:%M"),
        ("Dato;Time", "%d.%m.%Y;%H:%M"),
        ("Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip)", "%d-%m-%Y;%H:%M:%S;%d-%m-%Y;23:59:00"),
        ("Date (MM/DD/YYYY);Time (HH:MM)", "%m/%d/%Y;%H:%M"),
        ("sep=;\nVersion 1|Tool X|Precision 3\n\n;SN: 1\n;Analog\ndd.MM.yyyy HH:mm:ss", "%d.%m.%Y %H:%M:%S"),
    ],
)
def test_every_spelling_of_date_and_time_gives_the_same_times(read, heading, spelling):
    times_s, _, _ = read(f"{heading};sun\n" + "".join(f"{each:{spelling}};0,5\n" for each in MOMENTS))
    assert times_s == [(each - MOMENTS[0]).total_seconds() for each in MOMENTS]


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("date,sun\n20240130,1\n20240131,1\n20240201,1", [0, 24, 48]),
        ("Date,Time,sun\n2024-06-01,06:00,1\n,07:00,1\n2024-06-03,06:00,1\n,07:00,1", [0, 1, 48, 49]),
        ("Date,Time,sun\n45444,06:00,1\n45446,06:00,1", [0, 48]),
        ("Date,Time,sun\n2024-06-01,23:00,1\n2024-06-01,00:00,1\n2024-06-02,01:00,1", [0, 1, 2]),
        ("Date (DD/MM/YYYY),Time,sun\n01/02/2024,06:00,1\n03/02/2024,06:00,1", [0, 48]),
        ('time,sun\n"202,406,010,600",1\n"202,406,010,700",1', [0, 1]),
        ("Hour,sun\n0,1\n1.5,1\n8759,1", [0, 1.5, 8759]),
        ("Time (min),sun\n0,1\n90,1", [0, 1.5]),
        ("Hour,Minute,sun\n6,0,1\n7,30,1", [0, 1.5]),
        ("Hour,sun\n0900,1\n1030,1", [0, 1.5]),
        ("Date,Hour,Minute,sun\n2024-06-01,6,0,1\n2024-06-01,6,30,1", [0, 0.5]),
        ("Month,Day,Hour,sun\n2,28,23,1\n3,1,0,1", [0, 1]),
        ("Month,Day,Hour,sun\n2,28,23,1\n2,29,0,1\n3,1,0,1", [0, 1, 25]),
        ("time,sun\n23:00-23:30,1\n23:30-00:00,1\n00:00-00:30,1", [0, 0.5, 1]),
        ("Date,sun\n45444.25,1\n45444.5,1", [0, 6]),
        # These were always read so.
        ("time_s,sun\n20240130,1\n20240131,1", [20240130 / HOUR_S, 20240131 / HOUR_S]),
        ("time,sun\n20240130,1\n20243730,1\n20247330,1", [at + 20240130 / HOUR_S for at in range(3)]),
        ("time,sun\n2024060112,1\n2024063712,1\n2024067312,1", [0, 1, 2]),
        ("date,sunrise,sun\n2024-06-01,05:10,1\n2024-06-02,05:09,1", [0, 24]),
        ("time,built,sun\n23:00,2020-01-01,1\n01:00,2020-01-01,1", [0, 2]),
        ("date,time,sun\n2024-06-01,2024-06-01 00:00,1\n2024-06-01,2024-06-01 01:00,1", [0, 1]),
    ],
)
def test_dates_are_told_from_numbers_and_from_other_columns(read, text, hours):
    assert read(text)[0] == pytest.approx([hour * HOUR_S for hour in hours], abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,sun\n202406010650,1\n202406010660,1", 'row 3, column "time": "202406010660" is not a time'),
        ("time,sun\n20240227,1\n20240228,1\n20240230,1", '"20240230" is not a time'),
        ("time,sun\n2.02406E+11,1\n2.02406E+11,1", "a date that a spreadsheet has rounded"),
        ("time,sun\n2406010600,1\n2406010610,1\n2406010620,1", "could be a date or a count of seconds"),
        ("date,sun\n2024-06-01,0\n2024-06-01,1\n2024-06-01,0", "no column gives their time of day"),
        ("Day,Hour,sun\n1,6,0\n1,7,1\n1,8,0", "no column gives their time of day"),
        ("Month,Day,Hour,sun\n6,1,6,0\n6,,7,1", 'row 3, column "Month and Day and Hour"'),
        ("Date,Time,sun\n2024-06-01,06:00,1\n2024-06-02,,1", 'row 3, column "Date and Time"'),
        ("Date,Time,sun\n01/02/2024,06:00,1\n03/02/2024,06:00,1", "the day or the month first"),
        ("Date,Time,sun\n27-10-2024,02:45,0\n27-10-2024,02:00,0", "If summer time ended here"),
    ],
)
def test_a_doubtful_time_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "footer",
    [
        f"\n{LEGEND}",
        LEGEND,
        ",\nLegend:,\nsun is a share,\n",
        "\nErläuterungen",
        "Exported: 2024-06-01 12:00",
    ],
)
def test_a_legend_below_the_data_is_passed_over_with_a_note(read, footer):
    times_s, sun, notes = read(f"time,sun\n20200601:0910,0.5\n20200601:1010,0.7\n{footer}")
    assert (times_s, sun) == ([0, HOUR_S], [0.5, 0.7])
    assert "taken as text below the table" in notes


@pytest.mark.parametrize(
    "ending",
    [
        "20200601:1110",
        f"20200601:11\n\n{LEGEND}",
        f"20200601:1110,oops\n\n{LEGEND}",
        "\n20200601:1110;0.7",
        "\nerror: no time,0.7",
        "\nJun 1 2020 11:10",
        "oops,oops",
        f"\n{LEGEND}20200601:1110,0.7",
        f"\n{LEGEND}20200601:11",
    ],
)
def test_a_damaged_row_is_never_taken_for_a_footer(read, ending):
    with pytest.raises(InputError, match=r"pv\.csv: row \d"):
        read(f"time,sun\n20200601:0910,0.5\n20200601:1010,0.7\n{ending}")


@pytest.mark.parametrize(
    "years", [(2018, 2008, 2008, 2012), (1976, 1988, 1995, 2004), (2011, 2009, 2016, 2009)]
)
@pytest.mark.parametrize("source", ["pvgis", "tmy3"])
def test_the_months_of_a_typical_year_follow_each_other(read, source, years):
    rows = ["time(UTC),sun" if source == "pvgis" else "Date (MM/DD/YYYY),Time (HH:MM),sun"]
    for hours in range(8760):
        at = datetime(2019, 1, 1) + timedelta(hours=hours)
        at = at.replace(year=years[(at.month - 1) % 4])
        rows.append(f"{at:%Y%m%d:%H%M},0" if source == "pvgis" else f"{at:%m/%d/%Y},{at.hour + 1:02}:00,0")
    times_s, _, notes = read("\n".join(rows))
    assert times_s == [hours * HOUR_S for hours in range(8760)]
    assert "one typical year" in notes


@pytest.mark.parametrize(
    "days", [("2018-02-01", "2018-01-31"), ("2018-01-15", "2007-01-16"), ("2018-01-31", "2007-03-01")]
)
def test_rows_out_of_order_are_no_typical_year(read, days):
    with pytest.raises(InputError, match="earlier than the one above"):
        read("time,sun\n" + "".join(f"{day} 12:00,1\n" for day in days))


@pytest.mark.parametrize(
    "days", [("2018-12-31", "2019-01-01"), ("2018-01-10", "2018-02-25"), ("2018-01-10", "2019-02-10")]
)
def test_a_real_gap_keeps_its_length(read, days):
    times_s, _, notes = read("time,sun\n" + "".join(f"{day} 12:00,1\n" for day in days))
    first, last = map(datetime.fromisoformat, days)
    assert (times_s[-1], "typical" in notes) == ((last - first).total_seconds(), False)


@pytest.mark.parametrize("word", ["NaN", "", "unavailable", "-999"])
@pytest.mark.parametrize("options", [{}, {"days": 3, "step_h": 0.25}, {"days": 2, "ahead_h": 10}])
def test_no_value_at_night_is_no_sun(read, word, options):
    times_s, sun, notes = read(days_of_sun(lambda _, sun: sun or word, **options))
    assert (times_s, sun) == read(days_of_sun(lambda _, sun: sun, **options))[:2]
    assert "taken as no sun" in notes


@pytest.mark.parametrize(
    ("first_h", "last_h"),
    [(12, 12), (8, 8), (16, 16.5), (11, 23), (15, 30), (0, 9), (19, 53), (0, 72)],
    ids=["noon", "morning", "afternoon", "from-noon", "until-dawn", "late-start", "whole-day", "all"],
)
def test_a_gap_in_daylight_is_refused(read, first_h, last_h):
    text = days_of_sun(lambda at, sun: "" if first_h <= at <= last_h else sun or "", days=3, step_h=0.25)
    with pytest.raises(InputError, match=r'column "sun": there is no value.*the sun may have shone'):
        read(text)


def test_the_remains_of_an_inverter_s_row_are_no_footer(street):
    with pytest.raises(InputError, match="row 4: has 1 cells"):
        load_scenario(street(inverters=INVERTER.format(9) + "\nRoof north"))


def test_a_load_has_the_same_times_but_no_night(street):
    load = "Datum;Zeit;9\n13.06.2024;01:00;1\n15.06.2024;01:00;{}\n"
    scenario = load_scenario(street(load=load.format(2)))
    assert scenario.setup.load.times_s == [0, 48 * HOUR_S]
    assert not any("not used" in note for note in scenario.notes)
    with pytest.raises(InputError, match='row 3, column "9"'):
        load_scenario(street(load=load.format("NaN")))


def test_plain_numbers_without_a_unit_are_seconds_with_a_note(read):
    assert "taken as seconds, so the file covers 23 s" in read("time,sun\n0,0\n23,1")[2]
    assert not read("time_s,sun\n0,0\n23,1")[2]


@pytest.mark.parametrize(
    ("sun_at", "load_at", "is_noted"),
    [
        ("2024-06-01 06:00", "2024-06-01 00:00", True),
        ("2024-06-01 06:00Z", "2024-06-01 06:00+02:00", True),
        ("2024-06-01 06:00Z", "2024-06-01 08:00+02:00", False),
        ("2019-01-01 00:10", "2024-06-01 23:59", False),
    ],
)
def test_files_that_start_at_other_times_of_day_are_noted(street, sun_at, load_at, is_noted):
    scenario = load_scenario(street(pv=f"time,sun\n{sun_at},1", load_kw=f"name,time,kw\n5,{load_at},1"))
    assert any("out of step" in note for note in scenario.notes) == is_noted
