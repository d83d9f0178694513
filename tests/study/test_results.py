"""What a study says beyond the band: energy, loading, ten-minute means, hosting capacity and its report."""

import json
import re

import pytest

from tests.support.printing import printed_text
from tests.support.programs import in_process

SLOW = "duration_s = 1200\n[control]\nperiod_s = 10\n"
HEAD = '[[meter]]\nname = "head"\nbus = 1\nbranch = [1, 5]\n'


def results(*arguments):
    done = in_process("study", *arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def rated(case, mva):
    return case.replace("4  2  0  0 0 0", f"4  2  0  {mva} 0 0")


def grown(scale):
    return (
        f"name,bus,rated_kw,q_max_kvar\nnear,5,{40 * scale},{10 * scale}\nfar,9,{80 * scale},{20 * scale}\n"
    )


def test_energy_export_loading_and_the_worst_hit_inverter(street, case):
    none, optimum = results(
        street(SLOW + HEAD, rated(case, 0.08)), "--only", "none", "--only", "optimum"
    ).values()
    assert (none["available_kwh"], none["produced_kwh"]) == pytest.approx((40, 40))
    assert none["worst_inverter"] is None
    head = none["meters"]["head"]
    assert 80 < none["highest_export_kw"] < 120 - 30
    assert none["highest_export_kw"] == pytest.approx(head["export_kw"]["highest"])
    assert none["exported_kwh"] == pytest.approx(none["highest_export_kw"] / 3)
    line = none["loading_pct"]["line"]
    assert (line["name"], line["over_s"]) == ("1 to 5", 1200)
    assert line["highest"] == pytest.approx(100 * head["current_a"]["highest"] / (80 / 0.4 / 3**0.5))
    assert [each["limit"] for each in none["limits_broken"]] == ["overvoltage", "line"]
    assert optimum["worst_inverter"]["name"] == "far"
    assert optimum["worst_inverter"]["curtailed_kwh"] == pytest.approx(optimum["curtailed_kwh"])


def test_each_device_gets_a_ten_minute_verdict_in_volts(street):
    path = street("v_nominal_v = 230\n" + SLOW)
    none = results(path, "--only", "none")["none"]
    near, far = none["ten_minute_means"].values()
    assert (near["verdict"], near["blocks"], near["blocks_outside"]) == ("inside", 2, 0)
    assert (far["verdict"], far["blocks"], far["blocks_outside"]) == ("outside", 2, 2)
    assert far["highest_v"] == pytest.approx(230 * none["v_max_pu"])
    short = results(path, "--only", "none", "--duration", 590)["none"]
    assert (short["ten_minute_means"]["far"]["verdict"], short["highest_ten_minute_pu"]) == ("unknown", None)


def test_the_verdict_names_the_cheapest_controller_that_holds(street):
    tables = "[compare.none]\n[compare.ridge]\n[compare.wide]\nmargin_pu = 0.01\n[compare.optimum]"
    verdict = in_process("study", street("[control]\nmargin_pu = 0.002\n" + tables)).stdout.splitlines()[-1]
    assert verdict.startswith(
        "With no control, the feeder breaks its limits. ridge (edge-ctrl) holds every limit"
    )
    calm = in_process("study", street("event = [{at_s = 0, pv_scale = 0.2}]"), "--duration", 5)
    assert calm.stdout.endswith("The feeder holds every limit with no control.\n")


def test_a_guess_that_is_never_corrected_is_pointed_out(street):
    toml = 'initial_model = "none"\n[compare.none]\n[compare.ridge]\n[compare.lasso]\nlearn = true'
    assert re.findall(r"(\w+) has no model", in_process("study", street(toml), "--duration", 3).stdout) == [
        "ridge"
    ]


def test_a_band_for_means_lets_single_readings_pass(street):
    pv = "time_s,sun\n0,0.2\n500,0.2\n500,1\n700,1\n700,0.2\n"
    toml = f'{SLOW}[compare.none]\n[compare.mean]\nmethod = "none"\naverage_s = 600\nv_peak_pu = 1.09'
    each, mean = results(street(toml, pv=pv)).values()
    assert each["limits_broken"][0]["detail"] == "overvoltage (above 1.05 p.u. for 16.7 % of the time)"
    assert mean["limits_broken"] == []


def test_the_hosting_capacity_fits_and_a_little_more_does_not(street):
    found = results(street(SLOW), "--hosting-capacity")
    assert [each["limit"] for each in found.values()] == ["overvoltage"] * 2 + ["curtailment"] * 2
    none, curves, ridge, optimum = (each["scale"] for each in found.values())
    assert none < curves < ridge < optimum * 1.01
    assert found["none"]["rated_kw"] == pytest.approx(120 * none)
    for factor, fits in ((1, True), (1.011, False)):
        free = results(street(SLOW, inverters=grown(none * factor)), "--only", "none")["none"]
        best = results(street(SLOW, inverters=grown(optimum * factor)), "--only", "optimum")["optimum"]
        assert (free["v_max_pu"] <= 1.05, best["curtailed_pct"] <= 5) == (fits, fits)


@pytest.mark.parametrize(
    ("toml", "mva", "limit", "rated_kw"),
    [
        (f"{SLOW}{HEAD}export_max_kw = 10", 0, "export", 40),
        (f"{SLOW}{HEAD}current_max_a = 45", 0, "current", 61),
        (f"{SLOW}v_max_pu = 1.4", 0.15, "line", 197),
        (f"{SLOW}v_max_pu = 1.0\nv_min_pu = 0.999", 0, "undervoltage", 0),
        ("event = [{at_s = 0, pv_scale = 0.001}]\n" + SLOW, 0, None, 12000),
    ],
)
def test_the_hosting_capacity_names_what_stops_it(street, case, toml, mva, limit, rated_kw):
    none = results(street(toml, rated(case, mva)), "--hosting-capacity", "--only", "none")["none"]
    assert (none["limit"], none["rated_kw"]) == (limit, pytest.approx(rated_kw, rel=0.03))


def test_more_curtailment_hosts_more(street):
    usual, more = (
        results(street(SLOW), "--duration", 30, "--hosting-capacity", "--only", "optimum", *options)[
            "optimum"
        ]
        for options in ([], ["--max-curtailed", 30])
    )
    assert 28 < more["curtailed_pct"] <= 30
    assert more["scale"] > 1.3 * usual["scale"]


@pytest.mark.parametrize(
    "options", [["--max-curtailed", 3], ["--hosting-capacity", "--max-curtailed", "nan"]]
)
def test_a_bad_curtailment_is_refused(street, options):
    assert in_process("study", street(), *options).exit_code == 2


async def test_the_report_opens_with_its_conclusion_and_prints_whole_on_a4(street, case, tmp_path, browser):
    long_name = "a_roof_whose_name_goes_on_and_on_and_on_and_on_and_on_to_its_end"
    names = ["none", "ieee1547", "standard", "ridge", "lasso", "optimum", "one_more_" * 6 + "run"]
    toml = SLOW.replace("10", "60") + HEAD + "export_max_kw = 90\ncurrent_max_a = 150\nimport_max_kw = 50\n"
    toml += "".join(f"[compare.{name}]\n" for name in names)
    inverters = f"name,bus,rated_kw,q_max_kvar\nmain_10,5,40,10\n{long_name},9,80,20\n"
    path = street(toml, rated(case, 0.2), inverters=inverters)
    results(path, "--out", tmp_path / "out", "--hosting-capacity", "--duration", 600)
    await browser.open((tmp_path / "out" / "report.html").as_uri())
    assert (await browser.texts("h2"))[:2] == ["Conclusion", "Hosting capacity"]
    printed, cells = await printed_text(browser), await browser.texts("th, td")
    words = " ".join(printed.split())
    assert re.match(r"Study of \S+ Conclusion .* holds every limit.* Hosting capacity ", words)
    assert f"The rows standard, ridge, lasso and {names[-1]} are edge-ctrl." in words
    assert "The optimum is a bound and not a controller" in words
    assert words.count("main_10") >= 4
    unspaced = "".join(printed.split())
    cells = ["".join(cell.split()) for cell in cells]
    assert [cell for cell in set(cells) if unspaced.count(cell) < cells.count(cell)] == []
