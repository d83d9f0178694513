import pytest

from edge_ctrl.lab.scenario.loading import load_scenario
from edge_ctrl.lab.study.plan import plan_runs
from edge_ctrl.problems import InputError
from simulators.plant.ieee1547 import Curves
from simulators.plant.setup import GridEvent, Inverter, Meter
from simulators.plant.simulation import Plant

HEADER = "name,bus,rated_kw,q_max_kvar"


def test_the_least_scenario_compares_the_configured_method_with_the_baselines(street):
    scenario = load_scenario(street('[control]\nmethod = "lasso"'))
    runs = plan_runs(scenario)
    assert [(run.name, run.comparison.method, run.duration_s) for run in runs] == [
        (name, name, 600) for name in ("none", "ieee1547", "lasso", "optimum")
    ]
    assert Plant(scenario.setup).true.p_kw.tolist() == [40, 80]
    assert scenario.notes == ()


def test_a_comparison_overrides_only_the_keys_that_it_gives(street):
    toml = """
    [control]
    method = "standard"
    period_s = 2
    v_min_pu = 1.06
    v_max_pu = 1.2
    [compare.slow]
    period_s = 10
    v_min_pu = 1.1
    [compare.lasso]
    [compare.curves]
    method = "ieee1547"
    volt_var = []
    volt_watt = [[1.04, 1], [1.05, 0]]
    """
    slow, lasso, curves = load_scenario(street(toml)).comparisons.values()
    assert (slow.method, slow.period_s, slow.v_min_pu, slow.v_max_pu) == ("standard", 10, 1.1, 1.2)
    assert (lasso.control().method, lasso.control().period_s) == ("lasso", 2)
    assert curves.curves() == Curves(volt_var=(), volt_watt=((1.04, 1), (1.05, 0)))


def test_optional_columns_meters_and_events(street):
    inverters = f"{HEADER},rated_kva,v_nominal_v,weight,colour\na,5,40,10,44,120,3,red\nb,9,80,20,,,,blue\n"
    toml = 'meter = [{name = "head", bus = 1}]\nevent = [{at_s = 5, open_branch = [9, 5], load_scale = 2}]'
    scenario = load_scenario(street(toml, inverters=inverters))
    assert scenario.setup.inverters == (
        Inverter("a", 5, 40, 10, 44, None, 120),
        Inverter("b", 9, 80, 20, None, None, 230.9),
    )
    assert scenario.site_keys == ({"weight": 3}, {})
    assert scenario.setup.meters == (Meter("head", 1, 230.9),)
    assert scenario.setup.events == (GridEvent(5, open_branch=(9, 5), load_scale=2),)
    assert scenario.linearised().voltage_names == ("a", "b", "head")
    assert 'not used: "colour"' in scenario.notes[0]


@pytest.mark.parametrize(
    "pv",
    [
        "time_s,sun\n0,0\n100,0.5\n",
        "time_s,far,near\n0,0,0\n100,0.5,0.5\n",
        "Roof data\nTime;Sun\n2024-06-01 12:00:00;0,0\n2024-06-01 12:01:40;0,5\n",
    ],
)
def test_the_sun_is_interpolated_and_sets_the_duration(street, pv):
    scenario = load_scenario(street(pv=pv))
    plant = Plant(scenario.setup)
    plant.advance(50)
    assert plant.true.p_available_kw.tolist() == [10, 20]
    assert plan_runs(scenario, ["none"])[0].duration_s == 100


@pytest.mark.parametrize("heading", ["9", "Bus 9", "9.0", "9.00E+00"])
def test_a_load_column_is_named_for_its_bus(street, heading):
    assert load_scenario(street(load=f"time_s,{heading}\n0,2\n")).setup.load.names == ("9",)


def test_a_series_that_ends_early_is_noted(street):
    [note] = load_scenario(street("duration_s = 500", pv="time_s,sun\n0,0\n100,0.5\n")).notes
    assert "ends at 100 s" in note


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"inverters": f"{HEADER}\na,6,1,1"}, 'inverters.csv: row 2, column "bus": the feeder has no bus 6'),
        ({"inverters": f"{HEADER}\na,5.5,1,1"}, "not a whole number"),
        ({"inverters": f"{HEADER}\na,5,1,1\nA,9,1,1"}, '"A" is also the name in row 2'),
        ({"inverters": f"{HEADER}\na,5,0,1"}, 'column "rated_kw": 0 is below'),
        ({"inverters": f"{HEADER},rated_kva\na,5,9,12,10"}, "above rated_kva"),
        ({"inverters": f"{HEADER},pv\na,5,1,1,sout", "pv": "time_s,south\n0,1"}, 'Did you mean "south"?'),
        ({"pv": "time_s,a,b\n0,1,1"}, 'which inverter "near" follows'),
        ({"pv": "time_s,sun\n0,85"}, "85 is above 1.5"),
        ({"pv": "time_s,sun\n5,1\n0,1"}, 'row 3, column "time_s": this time is earlier'),
        ({"pv": 'time_s,sun\n0,0.468\n"2,400",0.596'}, "could mean 2400"),
        ({"load": "time_s,6\n0,1"}, "the feeder has no bus 6"),
        ({"load": "time_s,5,bus 5\n0,1,1"}, "bus 5 has two columns"),
        ({"load": "time_s,all\n0,1"}, "no column is named for a bus"),
        ({"toml": "duration = 5"}, 'Did you mean "duration_s"?'),
        ({"toml": "event = [{at_s = 1}]"}, "nothing happens"),
        ({"toml": "event = [{at_s = 1, move_source_to_bus = 6}]"}, "event 1: the feeder has no bus 6"),
        ({"toml": 'meter = [{name = "far", bus = 5}]'}, "another device has this name"),
        ({"toml": "[compare.a]\nv_min_pu = 1.2"}, "[compare.a]: v_min_pu (1.2) is not below"),
        ({"toml": "[compare.a]\nvolt_watt = [[1, 1]]"}, 'no effect with method = "ridge"'),
        ({"toml": "[compare.ieee1547]\nvolt_watt = [[1.1, 0], [1, 1]]"}, "do not rise"),
        ({"toml": "[compare.ieee1547]\nvolt_var = [[253, -44]]"}, "out of range"),
    ],
)
def test_bad_input_names_its_place_and_cause(street, files, words):
    with pytest.raises(InputError) as caught:
        load_scenario(street(**files))
    assert words in str(caught.value)


def test_an_inverter_that_is_never_fed_is_refused(street, case):
    opened = case + "mpc.branch(2, 11) = 0;"
    with pytest.raises(InputError, match="no closed branch joins bus 9"):
        load_scenario(street(case=opened))
    assert load_scenario(street("event = [{at_s = 9, close_branch = [5, 9]}]", case=opened)).setup.events


def test_the_problems_of_all_files_come_at_once(street):
    with pytest.raises(InputError) as caught:
        load_scenario(street(case="x = ;", inverters="name\na", pv="sun\n1", load="time_s,5\n0,x"))
    assert {problem.source.stem for problem in caught.value.problems} == {"feeder", "inverters", "pv", "load"}
