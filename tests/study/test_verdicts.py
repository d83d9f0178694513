"""The verdicts of `study` must not claim more than the run has shown."""

import json

import pytest

from tests.support.programs import in_process

ON_THE_MEAN = "[control]\nperiod_s = 5\naverage_s = 600\n"


def none_of(path, *options):
    result = in_process("study", path, "--only", "none", "--json", *options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["none"]


def test_the_hosting_capacity_of_a_steady_feeder_does_not_depend_on_the_duration(street):
    path = street(ON_THE_MEAN)
    short, long = (none_of(path, "--hosting-capacity", "--duration", each)["rated_kw"] for each in (600, 700))
    assert short == pytest.approx(long, rel=0.02)


def test_a_short_run_that_is_never_in_the_band_does_not_hold_it(street):
    none = none_of(street(ON_THE_MEAN, pv="time_s,sun\n0,0.85\n"), "--duration", 590)
    assert (none["outside_pct"], [each["limit"] for each in none["limits_broken"]]) == (100, ["overvoltage"])


@pytest.fixture
def two_streets(street):
    """Two lines of 50 kVA from one source, each with 80 kW at its end. Takes the rows of their sun."""
    case = """function mpc = streets
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 0.4 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 0.4 1 1.1 0.9; 3 1 0 0 0 0 1 1 0 0.4 1 1.1 0.9];
mpc.gen = [1 0 0 1 -1 1 1 1 1 0];
mpc.branch = [1 2 0.01 0.01 0 0.05 0 0 0 0 1; 1 3 0.01 0.01 0 0.05 0 0 0 0 1];
"""
    inverters = "name,bus,rated_kw,q_max_kvar\neast,2,80,0\nwest,3,80,0\n"
    return lambda rows: street(
        "[control]\nperiod_s = 5\n", case, inverters=inverters, pv="time_s,east,west\n" + rows
    )


def test_an_overload_is_blamed_on_the_line_that_has_it(two_streets):
    # The east line has 160 % for 10 s, and is idle otherwise. The west one has 120 % throughout.
    none = none_of(two_streets("0,1,0.75\n12,1,0.75\n12,0,0.75\n"), "--duration", 1200)
    (broken,) = none["limits_broken"]
    assert "line 1 to 3 (a ten-minute mean of 120.0 %" in broken["detail"]


def test_lines_that_each_hold_their_rating_hold_it_together(two_streets):
    # Each line has 120 % for 40 of 1,200 s, which is 3.3 % of the time.
    rows = "0,0.75,0\n42,0.75,0\n42,0,0.75\n82,0,0.75\n82,0,0\n"
    assert none_of(two_streets(rows), "--duration", 1200)["limits_broken"] == []


def test_a_run_in_which_no_device_is_ever_supplied_gives_no_clean_bill(street):
    result = in_process("study", street("[[event]]\nat_s = 0\nopen_branch = [1, 5]\n"), "--only", "none")
    assert "holds every limit" not in result.stdout


def test_sun_that_an_inverter_is_too_small_for_does_not_stop_the_hosting_capacity(street):
    inverters = "name,bus,rated_kw,q_max_kvar,rated_kva\nfar,9,20,5,18\n"
    none = none_of(street(inverters=inverters), "--hosting-capacity", "--duration", 20)
    assert none["limit"] == "overvoltage"


def test_a_duration_beyond_the_series_draws_the_same_note_as_duration_s(street):
    path = street("[control]\nperiod_s = 10\n", pv="time_s,sun\n0,0\n100,1\n")
    assert "its last row holds" in in_process("study", path, "--only", "none", "--duration", 3600).stderr


def test_a_run_without_sun_gives_no_hosting_capacity(street):
    result = in_process("study", street(pv="time_s,sun\n0,0\n"), "--hosting-capacity", "--duration", 20)
    assert (result.exit_code, "no sun" in result.stderr) == (1, True)
