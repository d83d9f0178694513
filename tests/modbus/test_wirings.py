"""Meters and inverters on other wirings than four wires, and registers that hold no real value.

The registers follow makers' protocols and owners' reports, and do not come from the simulators.
"""

import asyncio
import json
import math
import struct

import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.devices.device_pool import DevicePool
from tests.modbus.images import Image, device_on, image_of
from tests.modbus.peer import serving
from tests.support.programs import in_process
from tests.support.virtual_time import in_virtual_time

LINES_V = (410, 412, 414)
FROM_LINES_V = pytest.approx([each / math.sqrt(3) for each in LINES_V])
AMPS = {"AphA": 20, "AphB": 60, "AphC": 22}
FOUR_WIRES = {"PhVphA": 240, "PhVphB": 240, "PhVphC": 240}
POWERS = {"WphA": -4000, "WphB": -5000, "WphC": -5000}


class Registers(dict):
    """Every address of the ranges can be read, and holds 0 until it is set."""

    def __init__(self, *ranges):
        super().__init__((address, 0) for each in ranges for address in each)

    def put(self, address, code, *values):
        data = struct.pack(f">{code * len(values)}", *values)
        self.update(enumerate(struct.unpack(f">{len(data) // 2}H", data), address))
        return self


def sdm(volts, amps, watts, total_w):
    registers = Registers(range(400)).put(0, "f", *volts, *amps, *watts)
    return registers.put(52, "f", total_w).put(70, "f", 50)


def three_wire_sdm():
    return sdm((0, 0, 0), (20, 60, 22), (0, 0, 0), -14000).put(200, "f", *LINES_V)


def three_wire_iem():
    registers = Registers(range(49, 69), range(2999, 3111)).put(49, "8s", b"iEM3255").put(3109, "f", 50)
    registers.put(2999, "f", 20, 60, 22).put(3019, "f", *LINES_V).put(3027, "f", *[math.nan] * 3)
    return registers.put(3053, "f", *[math.nan] * 3, -14)


def sunspec(model_id, values):
    return Image((1, {"Mn": "Acme"}), (model_id, values))


async def seen(registers, **keys):
    async with device_on(registers, **keys) as (_, device):
        return await device.connect(), await device.read()


async def command(name, registers, *arguments):
    async with serving({1: registers}) as peer:
        result = await asyncio.to_thread(in_process, name, peer.url, "--unit", "1", *arguments)
        assert not peer.writes
    return result.stdout


async def scanned(registers):
    (found,) = json.loads(await command("scan", registers, "--json"))
    return found


async def test_an_eastron_without_a_total_is_not_taken_for_idle():
    _, reading = await seen(sdm((241, 0, 0), (20, 0, 0), (-4800, 0, 0), 0), meter=True, register_map="sdm630")
    assert (reading.p_kw, reading.phase_p_kw) == (-4.8, (-4.8,))


@pytest.mark.parametrize(
    ("zeros", "amps", "phase_p_kw"),
    [(["W"], (20, 60, 22), (-4, -5, -5)), (POWERS, (20, 60, 22), ()), (AMPS, (), (-4, -5, -5))],
)
async def test_a_zero_that_other_values_contradict_is_no_value(zeros, amps, phase_p_kw):
    values = {**FOUR_WIRES, **AMPS, **POWERS, "W": -14000, **dict.fromkeys(zeros, 0)}
    _, reading = await seen(sunspec(213, values), meter=True)
    assert (reading.p_kw, reading.phase_currents_a, reading.phase_p_kw) == (-14, amps, phase_p_kw)


@pytest.mark.parametrize("watts", [(0, 0, 0), (-100, 100, 0), (-100, None, 100)])
async def test_true_zeros_stay(watts):
    values = {**FOUR_WIRES, **dict.fromkeys(AMPS, 0), **dict(zip(POWERS, watts, strict=True)), "W": 0}
    about, reading = await seen(sunspec(213, values), meter=True)
    assert (reading.p_kw, reading.phase_currents_a, about.warnings) == (0, (0, 0, 0), ())


@pytest.mark.parametrize(("name", "build"), [("sdm630", three_wire_sdm), ("iem3000", three_wire_iem)])
async def test_a_mapped_meter_on_three_wires_is_read_between_lines(name, build):
    found = await scanned(build())
    assert (found["register_map"], found["phase_voltages_v"]) == (name, FROM_LINES_V)
    assert (found["p_kw"], found["phase_currents_a"], found["phase_p_kw"]) == (-14, [20, 60, 22], [])


async def test_line_voltages_cost_a_meter_on_four_wires_no_request():
    registers = sdm([240] * 3, [1] * 3, [240] * 3, 720)
    async with device_on(registers, meter=True, register_map="sdm630") as (peer, device):
        await device.connect()
        peer.asked.clear()
        await device.read()
    assert len(peer.asked) == 1


@pytest.mark.parametrize(
    ("model_id", "names", "others"),
    [
        (203, "PhVphAB PhVphBC PhVphCA", {**AMPS, "A_SF": 0, "V_SF": 0}),
        (204, "PhVphAB PhVphBC PhVphCA", {**AMPS, "A_SF": 0, "V_SF": 0}),
        (213, "PPVphAB PPVphBC PPVphCA", AMPS),
        # One corner of this delta is earthed.
        (214, "PPVphAB PPVphBC PPVphCA", {**AMPS, "PhVphA": 410, "PhVphB": 0, "PhVphC": 412}),
        (701, "VL1L2 VL2L3 VL3L1", {"ACType": 2, "AL1": 20, "AL2": 60, "AL3": 22, "A_SF": 0, "V_SF": 0}),
    ],
)
async def test_sunspec_line_voltages_serve_without_their_mean(model_id, names, others):
    values = {**dict(zip(names.split(), LINES_V, strict=True)), **others}
    _, reading = await seen(sunspec(model_id, values), meter=True)
    assert (reading.phase_voltages_v, reading.phase_currents_a) == (FROM_LINES_V, (20, 60, 22))


async def test_one_mean_voltage_does_not_put_all_the_power_on_one_phase():
    _, reading = await seen(sunspec(213, {"PhV": 240, **POWERS}), meter=True)
    assert (reading.phase_voltages_v, reading.phase_p_kw) == ((240, 240, 240), (-4, -5, -5))


async def test_an_open_voltage_input_is_no_phase():
    umg = Registers(range(19000, 19052)).put(19000, "f", 241, 0.04, 0.06).put(19050, "f", 50)
    assert (await scanned(umg))["phase_voltages_v"] == [241]
    _, reading = await seen(image_of((1, 103), {103: {"PhVphA": 3, "PhVphC": 12}}))
    assert (reading.phases, reading.phase_voltages_v) == ("b", (231,))


@pytest.mark.parametrize(
    ("registers", "keys"),
    [
        (sdm((240, 0.3, 240), (20, 60, 22), (-4000, 0, -5000), -9000), {"register_map": "sdm630"}),
        (sunspec(213, {**FOUR_WIRES, **AMPS, **POWERS, "PhVphB": 0, "WphB": 0, "W": -9000}), {}),
    ],
)
async def test_a_meter_with_a_blown_fuse_gives_no_power_and_says_why(registers, keys):
    about, reading = await seen(registers, meter=True, **keys)
    assert (reading.phases, reading.p_kw, reading.phase_p_kw, reading.phase_currents_a) == (
        "ac",
        None,
        (),
        (),
    )
    assert [each[:44] for each in about.warnings] == ["Phase b carries current but shows no voltage"]


@pytest.mark.parametrize("blows_after_s", [0, 5])
@in_virtual_time
async def test_a_blown_fuse_is_logged_as_a_warning_once(tmp_path, caplog, blows_after_s):
    image, site = sunspec(213, {**FOUR_WIRES, **AMPS, **POWERS}), tmp_path / "site.toml"
    async with serving({1: image, 2: image_of()}) as peer:
        entry = f'url = "{peer.url}"\nv_nominal_v = 230\n'
        site.write_text(f'[[inverter]]\nname = "pv"\nunit = 2\n{entry}[[meter]]\nname = "head"\n{entry}')
        async with DevicePool(load_site(site), AlarmBoard()) as pool:
            for second in range(15):
                if second == blows_after_s:
                    image.put(213, PhVphB=0, WphB=0, W=-9000)
                await asyncio.sleep(1)
                await pool.read()
    assert [each.levelname for each in caplog.records if "fuses" in each.message] == ["WARNING"]


async def test_phases_that_do_not_add_up_to_the_total_draw_a_warning():
    about, _ = await seen(sunspec(213, {**FOUR_WIRES, **AMPS, **POWERS, "W": 14000}), meter=True)
    assert "do not add up" in about.warnings[0]


@pytest.mark.parametrize(("host", "positive"), [("SolarEdge ", "export"), ("Acme", None)])
async def test_a_meter_of_an_unknown_make_has_the_sign_of_its_host(host, positive):
    image = Image((1, {"Mn": host}), (103, {}), (1, {"Mn": "Other"}), (213, FOUR_WIRES))
    about, _ = await seen(image, meter=True, subdevice=2)
    assert (about.manufacturer, about.positive) == ("Other", positive)


async def test_a_scan_shows_what_a_limit_at_a_meter_rests_on():
    text = await command("scan", sunspec(213, {**FOUR_WIRES, **AMPS, **POWERS}))
    assert "20 / 60 / 22 A" in text
    assert "-4 / -5 / -5 kW" in text
    assert "assumed to be import" in text


async def test_a_single_phase_goodwe_has_no_other_phases_and_no_q():
    registers = Registers(range(35000, 35200)).put(35003, "16s", b"5010KHSB0001").put(35187, "H", 1)
    registers.put(35121, "H", 2429).put(35126, "H", 1788, 0xFFFF, 0xFFFF).put(35131, "H", 800)
    found = await scanned(registers.put(35137, "i", 8710).put(35141, "i", 0x7FFF_FFFF))
    assert (found["phase_voltages_v"], found["p_kw"], found["q_kvar"]) == ([242.9], 8.71, None)


async def test_a_goodwe_string_inverter_may_give_no_q():
    registers = Registers(range(30000, 30140)).put(30004, "16s", b"56000DTU0001").put(30118, "H", 2400)
    _, reading = await seen(registers.put(30135, "i", -1), register_map="goodwe-dt", unit=1)
    assert reading.q_kvar is None


@pytest.mark.parametrize(
    ("rated_w", "low", "high", "p_kw"),
    [
        (12000, 0xFF6A, 0, -0.15),
        (12000, 150, 0xFFFF, 0.15),
        (50000, 45000, 0, 45),
        (50000, 0, 0xFFFF, -65.536),
    ],
)
async def test_a_deyes_high_word_counts_only_where_its_rating_needs_it(rated_w, low, high, p_kw):
    registers = (
        Registers(range(700)).put(0, "H", 5).put(598, "H", 2400).put(636, "H", low).put(694, "H", high)
    )
    registers.put(20, "H", *reversed(divmod(10 * rated_w, 1 << 16)))
    about, reading = await seen(registers, register_map="deye-hybrid-3p")
    assert (reading.p_kw, about.warnings) == (p_kw, ())


async def test_a_sungrow_is_recognised_behind_a_dongle_with_a_finer_frequency():
    registers = Registers(range(4989, 5150)).put(4999, "H", 0x2434, 120, 1).put(5006, "H", 85, 1000)
    found = await scanned(registers.put(5018, "H", 2400).put(5035, "H", 5001).put(5147, "H", 5001))
    assert (found["register_map"], found["frequency_hz"]) == ("sungrow-sg", 50.01)


async def test_a_single_phase_huawei_gives_its_grid_voltage_and_not_its_halves():
    registers = Registers(range(30000, 30083), range(32066, 32090)).put(30000, "16s", b"SUN2000-5KTL-L1")
    registers.put(32066, "H", 2460, 0, 0, 1228, 1232, 0)
    _, reading = await seen(registers, register_map="huawei", connect_delay_s=0)
    assert reading.phase_voltages_v == (246,)


@pytest.mark.parametrize(("volts", "is_doubted"), [(405, True), (250, False)])
async def test_setup_doubts_a_nominal_voltage_that_a_device_is_far_from(tmp_path, volts, is_doubted):
    async with serving({1: sunspec(113, {"PhVphA": volts})}) as peer:
        arguments = ("setup", str(tmp_path / "site.toml"), peer.url, "--v-nominal", "230")
        result = await asyncio.to_thread(in_process, *arguments)
    assert (tmp_path / "site.toml").exists()
    assert ("far from its v_nominal_v" in " ".join(result.stdout.split())) == is_doubted


async def test_an_inverters_output_never_stands_in_for_its_silent_meter():
    about, reading = await seen(image_of((1, 103, 213)), meter=True)
    assert (about.positive, reading.p_kw, reading.phase_voltages_v) == (None, None, ())


@pytest.mark.parametrize(("volts", "kinds"), [(FOUR_WIRES, ["inverter", "meter"]), ({}, ["inverter"])])
async def test_a_meter_among_an_inverters_own_models_gets_an_entry(tmp_path, volts, kinds):
    image = image_of((1, 103, 120, 123, 213), {213: {**volts, "W": -2000}})
    found = json.loads(await command("scan", image, "--json"))
    assert [each["kind"] for each in found] == kinds
    assert all((each["p_kw"], each["rated_kw"], each["warnings"]) == (-2, None, []) for each in found[1:])
    (tmp_path / "site.toml").write_text("\n".join(each["site_entry"] for each in found))
    assert len(load_site(tmp_path / "site.toml").devices) == len(kinds)
