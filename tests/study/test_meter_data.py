import pytest

from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.problems import InputError
from simulators.network.demand import Demand


@pytest.mark.parametrize(
    "text",
    [
        "time_s,5,9,9 kvar\n0,2,4,1\n600,4,8,3\n",
        "Timestamp;Bus 5 (kW);9.p_kw;9.q_kvar\n2024-06-01 12:00;2,0;4;1\n2024-06-01 12:10;4,0;8;3\n",
        "time_s,name,kw,kvar\n600,9,8,3\n0,5,2,\n0,9,4,1\n600,5,4,\n",
        "meter,time,p_kw,q_kvar\n5,2024-06-01T12:00Z,2,\n5,2024-06-01T12:10Z,4,\n"
        "9,2024-06-01T12:00Z,4,1\n9,2024-06-01T12:04Z,,\n9,2024-06-01T12:10Z,8,3\n",
    ],
)
def test_wide_and_long_files_give_the_same_loads(street, text):
    demand = Demand(load_scenario(street(load_kw=text)).setup)
    assert demand.kva_at(300) == pytest.approx([3 + 0.9j, 6 + 2j])


def test_a_load_without_data_keeps_its_power_with_a_note(street):
    scenario = load_scenario(street(load_kw="time_s,5\n0,2\n"))
    assert Demand(scenario.setup).kva_at(0).real == pytest.approx([2, 20])
    assert any("stay as the feeder gives them: 9" in note for note in scenario.notes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_s,5,shed\n0,1,1\n", 'the feeder has no load "shed"'),
        ("time_s,name,kw,phase\n0,5,1,a\n", 'column "phase" is not understood'),
        ("time_s,name,kw\n0,5,1\n0,5,2\n", "already has a reading at this time"),
        ("time_s,5,9 kvar\n0,1,1\n", "has kvar but no kW"),
        ("time_s,5 kWh\n0,1\n", 'column "5 kWh": this is an energy'),
        ("time_s,name,kwh\n0,5,1\n", 'column "kwh": this is an energy'),
    ],
)
def test_what_is_not_understood_is_refused(street, text, words):
    with pytest.raises(InputError, match=words):
        load_scenario(street(load_kw=text))


def test_clipped_sun_is_noted(street):
    toml, pv = "event = [{at_s = 0, pv_scale = %s}]", "time_s,sun\n0,0.2\n60,0.8\n"
    assert not load_scenario(street(toml % 1.2, pv=pv)).notes
    [note] = load_scenario(street(toml % 1.5, pv=pv)).notes
    assert "120% of an inverter's rating, and is clipped" in note


@pytest.mark.parametrize("by_load", [True, False])
@pytest.mark.parametrize(
    ("heading", "spelt"),
    [
        ("time", "{:02}:00".format),
        ("date,time", "2024-06-01,{:02}:00".format),
        ("time", lambda hour: f"{45444 + hour / 24:.9f}"),
    ],
    ids=["clock", "date-and-clock", "serial-date"],
)
def test_the_loads_of_a_long_file_share_one_day(street, heading, spelt, by_load):
    rows = [(name, hour) for hour in range(24) for name in (5, 9)]
    text = "".join(f"{name},{spelt(hour)},{hour}\n" for name, hour in (sorted(rows) if by_load else rows))
    demand = Demand(load_scenario(street(load_kw=f"name,{heading},kw\n{text}")).setup)
    assert [demand.kva_at(hour * 3600).real.round(3).tolist() for hour in (0, 12)] == [[0, 0], [12, 12]]


@pytest.mark.parametrize(
    ("hours", "is_noted"), [(range(3), True), (range(9, 24), True), (range(1, 23), False)]
)
def test_a_load_whose_data_cover_only_a_part_is_noted(street, hours, is_noted):
    text = "".join(f"{name},{hour},1\n" for name, own in ((5, range(24)), (9, hours)) for hour in own)
    notes = load_scenario(street(load_kw=f"name,time_h,kw\n{text}")).notes
    assert any(note.endswith("nearest reading holds: 9.") for note in notes) == is_noted
