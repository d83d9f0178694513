"""pandapower's JSON files, against pandapower's own power flows."""

import copy
import json

import numpy as np
import pytest

from edge_ctrl.lab.scenario.feeder_file import read_feeder
from edge_ctrl.problems import InputError
from simulators.network.grid import Grid
from simulators.plant.setup import GridEvent, Inverter, Meter, PlantSetup
from tests.support.programs import in_process

# pandapower warns of its own use of pandas.
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::pandas")


@pytest.fixture(scope="module")
def pp():
    import pandapower

    return pandapower


@pytest.fixture(scope="module")
def village(pp):
    net = pp.create_empty_network(sn_mva=2)
    pp.create_buses(net, 2, 20, name=["Grid", "Pole"], index=[7, 3])
    pp.create_buses(net, 4, 0.4, name=["Busbar", "Pillar", "Inn", "Farm"], index=[10, 11, 12, 40])
    pp.create_ext_grid(net, 7, 1.02, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.35, "c0_nf_per_km": 0}
    for start, end, km, name in ((7, 3, 6, "mv"), (11, 12, 0.2, "lane"), (12, 40, 0.3, "track")):
        pp.create_line_from_parameters(net, start, end, km, 0.3, 0.09, 250, 0.2, name, **zero)
    pp.create_transformer_from_parameters(
        *(net, 3, 10, 0.25, 20, 0.41, 1.2, 4, 0.6, 0.3, 150),
        tap_side="hv",
        tap_neutral=0,
        tap_pos=1,
        tap_step_percent=2.5,
        tap_changer_type="Ratio",
        vector_group="Dyn",
        vk0_percent=4,
        vkr0_percent=1.2,
        mag0_percent=100,
        mag0_rx=0,
        si0_hv_partial=0.9,
    )
    pp.create_switch(net, 10, 11, "b")
    pp.create_load(net, 12, 0.03, 0.01, scaling=0.8, name="inn")
    pp.create_sgen(net, 40, 0.01)
    return net


@pytest.fixture
def net(village):
    return copy.deepcopy(village)


@pytest.fixture
def saved(pp, tmp_path):
    def save(net):
        pp.to_json(net, str(tmp_path / "net.json"))
        return tmp_path / "net.json"

    return save


def grid_of(path, net, *inverters, events=()):
    meters = tuple(Meter(str(bus), bus) for bus in net.bus.index)
    return Grid(PlantSetup(read_feeder(path, []), inverters, meters, events=events))


def open_cable(pp, net):
    cable = pp.create_line_from_parameters(net, 3, 7, 20, 0.2, 0.1, 300, 0.3, "tie")
    pp.create_switch(net, 7, cable, "l", closed=False, z_ohm=5)


CHANGES = {
    "as it is": lambda pp, net: None,
    "an open cable": open_cable,
    "a capacitor": lambda pp, net: pp.create_shunt(net, 12, -0.01, vn_kv=0.42, step=2, max_step=2),
    "a ward": lambda pp, net: pp.create_ward(net, 12, 0.01, 0.002, 0.005, 0.001),
    "a battery": lambda pp, net: pp.create_storage(net, 40, 0.02, 0.05),
    "a generator": lambda pp, net: pp.create_gen(net, 12, 0.02, 1.0),
    "an impedance": lambda pp, net: pp.create_impedance(net, 11, 40, 0.1, 0.05, 0.1),
    "a switch with an impedance": lambda pp, net: net.switch.update({"z_ohm": [0.06]}),
    "a load at the source": lambda pp, net: pp.create_load(net, 7, 0.5),
    "a load that sags": lambda pp, net: pp.create_load(
        net, 11, 0.05, const_z_p_percent=50, const_i_p_percent=20
    ),
    "a tap on the low side": lambda pp, net: net.trafo.update({"tap_side": ["lv"], "parallel": [2]}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_balanced_network_matches_runpp(pp, net, saved, change):
    CHANGES[change](pp, net)
    net.line = net.line.drop(columns=["r0_ohm_per_km", "x0_ohm_per_km"])
    pp.runpp(net, numba=False)
    grid, nothing = grid_of(saved(net), net), np.zeros(0)
    assert grid.read(nothing, nothing).phase_v_pu[:, 0] == pytest.approx(net.res_bus.vm_pu.values, abs=1e-6)
    assert grid.export_kw(nothing) == pytest.approx(-1e3 * net.res_ext_grid.p_mw.sum(), abs=0.01)
    for name, theirs in (
        ("line.lane", net.res_line.loading_percent[1]),
        ("trafo.0", net.res_trafo.loading_percent[0]),
    ):
        assert grid.loading_pct()[grid.feeder.find_branches(name)] == pytest.approx([theirs], rel=0.03)


def test_an_event_closes_an_open_cable(pp, net, saved):
    open_cable(pp, net)
    grid = grid_of(saved(net), net, events=(GridEvent(close_branch="line.tie"),))
    net.switch.closed = True
    pp.runpp(net, numba=False)
    assert grid.read(np.zeros(0), np.zeros(0)).phase_v_pu[:, 0] == pytest.approx(
        net.res_bus.vm_pu.values, abs=1e-6
    )


def test_a_roof_on_one_phase_matches_runpp_3ph(pp, net, saved):
    # runpp_3ph passes over a static generator without a type.
    net.sgen.type = "wye"
    pp.create_asymmetric_load(net, 12, p_a_mw=0.008, q_a_mvar=0.002, p_c_mw=0.003)
    pp.create_asymmetric_load(net, 40, p_b_mw=0.004, type="delta")
    grid = grid_of(saved(net), net, Inverter("roof", 40, 12, 4, phases="b"))
    pp.create_asymmetric_sgen(net, 40, p_b_mw=0.012, q_b_mvar=-0.003)
    pp.runpp_3ph(net, numba=False)
    theirs_pu = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].values
    assert np.ptp(theirs_pu[-1]) > 0.05
    assert grid.read(np.array([12.0]), np.array([-3.0])).phase_v_pu[1:] == pytest.approx(theirs_pu, abs=2e-5)


def test_a_switch_keeps_its_whole_impedance_on_a_feeder_with_phases(pp, net, saved):
    net.sgen.type, net.switch.z_ohm, notes = "wye", 0.06, []
    read_feeder(saved(net), notes)
    assert any("runpp_3ph gives it only a third" in note for note in notes)
    ours_pu = grid_of(saved(net), net).read(np.zeros(0), np.zeros(0)).phase_v_pu[:, 0]
    pp.runpp(net, numba=False)
    assert ours_pu == pytest.approx(net.res_bus.vm_pu.values, abs=1e-6)
    net.switch.z_ohm *= 3
    pp.runpp_3ph(net, numba=False)
    assert ours_pu == pytest.approx(net.res_bus_3ph.vm_a_pu.values, abs=1e-6)


def test_a_study_uses_the_networks_own_names(net, saved, tmp_path):
    saved(net)
    (tmp_path / "inverters.csv").write_text("name,bus,phases,rated_kw,q_max_kvar\nbarn,Farm,b,10,3\n")
    (tmp_path / "load_kw.csv").write_text("time_s,inn\n0,0\n")
    (tmp_path / "s.toml").write_text(
        'feeder = "net.json"\ninverters = "inverters.csv"\nload_kw = "load_kw.csv"\nduration_s = 2\n'
        'meter = [{name = "head", bus = "Pillar", branch = "line.lane"}]'
    )
    done = in_process("study", tmp_path / "s.toml", "--only", "none", "--json")
    none = json.loads(done.stdout)["none"]
    assert none["meters"]["head"]["export_kw"]["highest"] == pytest.approx(19, abs=0.5)
    assert none["loading_pct"]["line"]["name"] == "line.track"
    assert "sgen.0 keep the power that was saved" in done.stderr


def test_a_bus_without_a_name_of_its_own_goes_by_its_index(net, saved):
    net.bus.name = [None, "10", "twin", "Twin", 5, "Farm"]
    assert [bus.label for bus in read_feeder(saved(net), []).buses] == ["7", "10", "#10", "11", "5", "Farm"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda pp, net: pp.create_ext_grid(net, 3), "ext_grid: 2 external grids"),
        (lambda pp, net: pp.create_motor(net, 12, 0.01, 0.9), "motor 0: this kind of element cannot"),
        (lambda pp, net: net.line.update({"length_km": [0.0]}), "line 0: length_km is 0"),
        (lambda pp, net: net.load.update({"bus": [99]}), "load 0: the bus table has no bus 99"),
        (lambda pp, net: net.trafo.update({"vkr_percent": [9.0]}), "trafo 0: vkr_percent is above"),
        (lambda pp, net: net.load.pop("p_mw"), "load 0: p_mw is not a usable number"),
    ],
)
def test_a_network_that_cannot_be_simulated_is_refused(pp, net, saved, change, words):
    change(pp, net)
    with pytest.raises(InputError, match=words):
        read_feeder(saved(net), [])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"bus": ', "line 1: this is not JSON"),
        ("[1]", "is not a pandapower network"),
        ('{"_module": "os", "_class": "system", "_object": 5}', "is not a pandapower network"),
        ('{"_object": {"bus": {"_object": "[]"}}}', "bus: this table is damaged"),
    ],
)
def test_another_file_is_refused(tmp_path, text, words):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=words):
        read_feeder(tmp_path / "net.json", [])


def test_what_the_simulation_leaves_out_is_noted_by_name(pp, net, saved):
    pp.create_line(net, 11, 40, 0.2, "NAYY 4x150 SE", name="spare", in_service=False)
    pp.create_asymmetric_load(net, pp.create_bus(net, 0.4, "Barn"), p_a_mw=0.008)
    pp.set_user_pf_options(net, consider_line_temperature=True, numba=False)
    notes = []
    read_feeder(saved(net), notes)
    for words in ("data for line.spare,", "load at bus Barn", "not applied: consider_line_temperature."):
        assert any(words in note for note in notes)


def test_a_roof_on_one_phase_is_refused_with_the_branch_that_lacks_data(net, saved, tmp_path):
    net.trafo.vector_group = "YNd"
    saved(net)
    (tmp_path / "inverters.csv").write_text("name,bus,phases,rated_kw,q_max_kvar\nbarn,Farm,b,10,3\n")
    (tmp_path / "s.toml").write_text('feeder = "net.json"\ninverters = "inverters.csv"')
    assert "zero-sequence data for trafo.0." in in_process("study", tmp_path / "s.toml").stderr


def test_an_earthing_resistor_adds_its_drop_on_one_phase(net, saved):
    def rise_v():
        grid = grid_of(saved(net), net, Inverter("roof", 10, 1, 0, phases="b"))
        return 400 / 3**0.5 * grid.linearise(np.zeros(1), np.zeros(1)).phase_v_pu[0, 1, 0]

    solid_v = rise_v()
    net.trafo["rn_ohm"] = 0.5
    assert rise_v() - solid_v == pytest.approx(0.5 * 1000 / 235, rel=0.03)
